//! The CUDA engine against the CPU's, on the stand-in driver of tests/stand_in.
//!
//! With `VATE_GPU=1`, the tests that need no fault to be staged run on the real driver.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use nix::sys::signal::Signal;

use crate::forwarding::{LOOPED, RUN, summary};
use crate::support::appliance::Http;
use crate::support::traffic::{fan_in, pcap};
use crate::support::tshark::public_captures;
use crate::support::{Outcome, Running, Scratch, error, eventually, skip};

static STAND_IN: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("stand_in");
    std::fs::create_dir_all(&folder).unwrap();
    let flags = "-std=c++17 -O2 -Wall -Wextra -Werror -fno-strict-aliasing -shared -fPIC -pthread \
        tests/stand_in/driver.cpp -o";
    // Renamed into place, since another run of the tests may be using the last one.
    let draft = folder.join(std::process::id().to_string());
    assert!(
        Command::new("g++").args(flags.split_whitespace()).arg(&draft).status().unwrap().success()
    );
    std::fs::rename(draft, folder.join("libcuda.so.1")).unwrap();
    folder
});

fn has_gpu() -> bool {
    std::env::var_os("VATE_GPU").is_some()
}

/// `fault` is a variable of the stand-in's, or empty.
fn on_stand_in(scratch: &Scratch, line: &str, fault: &str) -> Running {
    scratch
        .spawn(scratch.command(line).env("LD_LIBRARY_PATH", &*STAND_IN).envs(fault.split_once('=')))
}

/// Logs the pool's checksum at the end of each slice.
pub fn on_engine(scratch: &Scratch, line: &str, kind: &str) -> Running {
    let mut command = scratch.command(&format!("{line} --set engine.kind={kind}"));
    if !has_gpu() {
        command.env("LD_LIBRARY_PATH", &*STAND_IN);
    }
    scratch.spawn(command.env("VATE_LOG", "trace"))
}

fn pools(outcome: &Outcome) -> Vec<&str> {
    outcome
        .err
        .lines()
        .filter_map(|line| Some(line.split_once("the pool's checksum is ")?.1))
        .collect()
}

/// Gives the GPU's side.
pub fn engines_agree(scratch: &Scratch, replay: &str) -> Outcome {
    let line = format!("{replay} --format jsonl --summary s.json");
    let [cpu, cuda] = ["cpu", "cuda"].map(|kind| on_engine(scratch, &line, kind).wait().ok());
    assert_eq!(scratch.json("s.json")["engine"], "cuda");
    assert!(!pools(&cpu).is_empty() && pools(&cpu) == pools(&cuda), "the pools differ: {replay}");
    assert!(!cpu.out.is_empty() && cpu.out == cuda.out, "the rows differ: {replay}");
    cuda
}

#[test]
fn both_engines_agree_over_several_turns_of_the_clock() {
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 30000 --flood 400000 --scan 9000 --duration 40s -o a.pcap").ok();
    let replay = "replay a.pcap --inside 10.0.0.0/8 --set sketch.pool_bits=17 --set engine.batch=1000 --set engine.buffers=4";
    let outcome = engines_agree(
        &scratch,
        &format!("{replay} --set window.slices=5 --set report.windows=[1,3,5]"),
    );
    assert_eq!(pools(&outcome).len(), 40);
    assert!(has_gpu() || outcome.err.contains("up to 3 streams at once"), "copies overlap scans");
    assert!(
        has_gpu()
            || scratch.json("s.json")["latency"]["scan"]["p50"].as_u64().unwrap().abs_diff(125_000)
                < 1250
    );
    engines_agree(
        &scratch,
        &format!("{replay} --set window.slices=1 --set sketch.tags=false --set sketch.tiers=1"),
    );
    engines_agree(&scratch, &format!("{replay} --set window.slices=9 --set sketch.slots=333"));
}

#[test]
fn both_engines_agree_when_the_ages_outgrow_shared_memory() {
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 300 --flood 20000 --duration 3s -o a.pcap").ok();
    let windows = "--set window.slice=1ms --set window.slices=32767 --set report.windows=[1024,1025,2500,32767]";
    engines_agree(
        &scratch,
        &format!("replay a.pcap --last --inside 10.0.0.0/8 --set sketch.pool_bits=18 {windows}"),
    );
}

#[test]
fn both_engines_agree_on_the_sieve_the_cut_and_an_overfull_pool() {
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 300000 --duration 8s -o a.pcap").ok();
    for options in [
        "sketch.pool_bits=22",
        "sketch.pool_bits=22 --set report.max_hosts=50",
        "sketch.pool_bits=18",
    ] {
        engines_agree(
            &scratch,
            &format!("replay a.pcap --last --inside 10.0.0.0/8 --set {options}"),
        );
    }
}

#[test]
fn both_engines_agree_on_a_pool_of_2_to_the_32_cells() {
    let memory = std::fs::read_to_string("/proc/meminfo").unwrap();
    let total_kib: u64 = memory.split_whitespace().nth(1).unwrap().parse().unwrap();
    if total_kib < 22 << 20 {
        return skip("memory", "its pools need 16 GiB beside the other tests");
    }
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 3000 --flood 200000 --duration 2s -o a.pcap").ok();
    engines_agree(&scratch, "replay a.pcap --inside 10.0.0.0/8 --set sketch.pool_bits=32");
}

/// Runs an appliance on one kind of engine until it has received every frame of `capture`.
pub fn through_capture(scratch: &Scratch, line: &str, kind: &str, capture: &str) -> Outcome {
    let frames = scratch.shell(&format!("capinfos -cMrT {capture} | cut -f 2")).out;
    let mut vate = on_engine(scratch, line, kind);
    Http::of(&mut vate).until_received(frames.trim().parse().unwrap());
    vate.stop(Signal::SIGTERM).ok()
}

/// With slices of a day, all of a capture falls in one, however fast it is read.
fn run_agrees(scratch: &Scratch, capture: &str) {
    let ports = format!("--set dpdk.ports=['net_pcap0,rx_pcap={capture}','net_null1,no-rx=1']");
    let line = format!(
        "run --duration 3m --format jsonl --set http.listen=127.0.0.1:0 --set window.slice=1d --set sketch.seed=7 --set sketch.pool_bits=20 --set engine.buffers=32 {ports}"
    );
    let [cpu, cuda] = ["cpu", "cuda"].map(|kind| through_capture(scratch, &line, kind, capture));
    assert!(
        !cpu.rows().is_empty() && cpu.rows() == cuda.rows() && pools(&cpu) == pools(&cuda),
        "{capture}"
    );
}

#[test]
fn both_engines_agree_through_run() {
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 2000 --flood 70000 -o a.pcap").ok();
    run_agrees(&scratch, "a.pcap");
}

#[test]
fn both_engines_agree_on_public_captures() {
    for capture in public_captures("traces").iter().map(|path| path.to_str().unwrap()) {
        let scratch = Scratch::new();
        engines_agree(
            &scratch,
            &format!("replay {capture} --min 20 --set sketch.pool_bits=18 --set window.slices=10"),
        );
        if !capture.ends_with(".erf") {
            run_agrees(&scratch, capture);
        }
    }
}

const REPLAY: &str =
    "replay a.pcap --inside 10.0.0.0/8 --format jsonl --summary s.json --set sketch.pool_bits=20";

fn steady_capture() -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "a.pcap",
        pcap((0..12).flat_map(|second| fan_in(second, "10.0.0.1", "1.0.0.0", 500))),
    );
    scratch
}

#[test]
fn without_a_driver_auto_takes_the_cpu_and_cuda_is_refused() {
    let scratch = steady_capture();
    if !scratch.vate(REPLAY).ok().err.contains("no NVIDIA driver") {
        return skip("no-gpu", "this machine has a driver");
    }
    assert_eq!(scratch.json("s.json")["engine"], "cpu");
    scratch
        .vate(&format!("{REPLAY} --set engine.kind=cuda"))
        .ends(1, "no NVIDIA driver is installed (libcuda.so.1");
}

#[test]
fn a_gpu_that_will_not_do_is_named_with_its_cause() {
    let scratch = steady_capture();
    on_stand_in(&scratch, &format!("{REPLAY} --set engine.device=1"), "")
        .wait()
        .ends(0, "engine: cuda, on Stand-in 1");
    for (options, fault, cause) in [
        ("", "STAND_IN_MEMORY=1000000", "has 976.56 KiB free; lower sketch.pool_bits"),
        ("--set engine.device=2", "", "engine.device is 2, but the driver has 2 devices"),
        (
            "",
            "STAND_IN_FAIL=cuInit:1",
            "cuInit failed: an illegal memory access was encountered (CUDA error 700)",
        ),
        ("", "STAND_IN_FAIL=cuModuleLoadDataEx:2", "cuModuleLoadDataEx failed"),
        ("", "STAND_IN_FAIL=cuMemHostRegister_v2:3", "cuMemHostRegister_v2 failed"),
    ] {
        on_stand_in(&scratch, &format!("{REPLAY} {options} --set engine.kind=cuda"), fault)
            .wait()
            .ends(1, cause);
        let rows = on_stand_in(&scratch, &format!("{REPLAY} {options}"), fault)
            .wait()
            .ends(0, cause)
            .rows();
        assert!(
            rows.len() == 12
                && rows.iter().all(|row| !row.partial)
                && scratch.json("s.json")["engine"] == "cpu"
        );
    }
}

#[test]
fn after_a_failure_in_any_call_the_cpu_takes_over_and_one_window_is_partial() {
    let scratch = steady_capture();
    let launches = (9..13).map(|nth| format!("cuLaunchKernel:{nth}"));
    let others =
        ["cuMemcpyHtoDAsync_v2:3", "cuEventSynchronize:9", "cuMemcpyDtoH_v2:5", "cuEventRecord:20"];
    for call in launches.chain(others.map(String::from)) {
        let vate = on_stand_in(
            &scratch,
            &format!("{REPLAY} --set window.slices=4"),
            &format!("STAND_IN_FAIL={call}"),
        );
        let rows = vate.wait().ends(0, "the CPU takes over").rows();
        let partial: Vec<_> =
            rows.iter().filter(|row| row.partial).map(|row| &row.time[17..19]).collect();
        assert_eq!(partial, ["04", "05", "06"], "{call}");
        assert!(rows.iter().all(|row| error(row.count, 500) < 0.05) && rows.len() >= 11);
    }
}

#[test]
fn a_gpu_that_fails_in_mid_run_never_stops_forwarding() {
    for (kind, status) in [("auto", 0), ("cuda", 1)] {
        let scratch = steady_capture();
        let line = format!("{RUN} {LOOPED} --set engine.kind={kind} --set window.slices=5");
        let mut vate = on_stand_in(&scratch, &line, "STAND_IN_FAIL_ON=broken");
        vate.until_row(|_| true);
        scratch.write("broken", "");
        vate.until_logged("illegal memory access");
        if kind == "auto" {
            let before = vate.so_far().rows().len();
            vate.until("a partial row", |outcome| {
                outcome.rows()[before..].iter().any(|row| row.partial).then_some(())
            });
        }
        let http = Http::of(&mut vate);
        let went_on = http.total("vate_port_forwarded_total") + 1_000_000;
        http.until_received(went_on);
        vate.stop(Signal::SIGTERM).ends(status, "");
        let summary = summary(&scratch);
        assert!(summary["forwarded"].as_u64().unwrap() >= went_on && summary["dropped"] == 0);
        assert_eq!(summary["engine"], if kind == "auto" { "cpu" } else { "cuda" });
    }
}

#[test]
fn a_gpu_that_hangs_in_any_call_is_one_that_failed() {
    let scratch = steady_capture();
    let calls = ["cuEventSynchronize:9", "cuMemcpyDtoH_v2:5", "cuMemcpyHtoDAsync_v2:3"];
    // With two buffers, the source goes on only if it gets back the one that the GPU had.
    let replay = format!("{REPLAY} --set window.slices=4 --set engine.buffers=2");
    for vate in calls.map(|call| on_stand_in(&scratch, &replay, &format!("STAND_IN_HANG={call}"))) {
        let rows = vate.wait().ends(0, "empty window: the GPU has not answered in 5 s").rows();
        assert!(rows.iter().any(|row| row.partial) && !rows.last().unwrap().partial);
        assert!(rows.iter().all(|row| error(row.count, 500) < 0.05) && rows.len() >= 11);
    }
}

#[test]
fn a_gpu_that_cannot_start_keeps_no_link_down() {
    let scratch = steady_capture();
    let line = format!("{RUN} {LOOPED} --set engine.kind=cuda");
    let tap = format!("{line} --set dpdk.mode=tap");
    on_stand_in(&scratch, &tap, "STAND_IN_MEMORY=1000").wait().ends(1, "lower sketch.pool_bits");

    let mut vate = on_stand_in(&scratch, &line, "STAND_IN_MEMORY=1000");
    let http = Http::of(&mut vate);
    eventually("frames", || (http.json("/ui/overview")["totals"]["forwarded"] != 0).then_some(()));
    let (status, health) = http.get("/healthz?verbose");
    assert!(status == 503 && health.contains("lower sketch.pool_bits"), "{health}");
    vate.stop(Signal::SIGTERM).ends(1, "until the engine can start");
    assert!(summary(&scratch)["forwarded"].as_u64() > Some(0));
}
