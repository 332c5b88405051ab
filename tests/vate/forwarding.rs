//! `vate run` on DPDK's virtual ports.

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::appliance::Http;
use crate::support::traffic::{fan_in, frames_of, ip, pcap, udp_between};
use crate::support::{Scratch, error, eventually};

/// Should the test itself be killed, the appliance still stops.
pub const RUN: &str = "run --duration 5m --format jsonl --summary s.json --set sketch.pool_bits=22 \
    --set engine.buffers=32 --set window.slice=100ms --inside 10.0.0.0/8 --set http.listen=127.0.0.1:0";
pub const LOOPED: &str =
    "--set dpdk.ports=['net_pcap0,rx_pcap=a.pcap,infinite_rx=1','net_null1,no-rx=1']";

/// Checks the sums that always hold, and gives the summary.
pub fn summary(scratch: &Scratch) -> Value {
    let summary = scratch.json("s.json");
    let number = |key: &str| summary[key].as_u64().unwrap();
    let skipped: u64 =
        summary["skipped"].as_object().unwrap().values().map(|n| n.as_u64().unwrap()).sum();
    assert_eq!(number("packets"), number("counted") + skipped + number("unmeasured"));
    assert!([0, number("packets")].contains(&(number("forwarded") + number("dropped"))));
    summary
}

fn odd_frames(host: &str) -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(host.len() as u64);
    let mut noise =
        |length| std::iter::repeat_with(|| rng.u8(..)).take(length).collect::<Vec<u8>>();
    let mut frames =
        vec![noise(1), noise(13), [&[0xFF; 12][..], &[8, 6], &noise(28)].concat(), noise(9000)];
    for (peer, length) in
        [0, 18, 1472, 2006, 2007, 4000, 8972, 15_000].repeat(40).into_iter().enumerate()
    {
        frames.push(udp_between(
            (ip(&format!("1.0.{}.{}", peer / 256, peer % 256)), 1),
            (ip(host), 2),
            &noise(length),
        ));
    }
    frames
}

#[test]
fn frames_leave_byte_for_byte_and_in_order_both_ways() {
    let scratch = Scratch::new();
    let (east, west) = (odd_frames("10.0.0.1"), odd_frames("10.0.0.22"));
    scratch.write("east.pcap", pcap(east.iter().map(|frame| (0, frame.clone()))));
    scratch.write("west.pcap", pcap(west.iter().map(|frame| (0, frame.clone()))));
    let ports = "dpdk.ports=['net_pcap0,rx_pcap=east.pcap,tx_pcap=0.pcap','net_pcap1,rx_pcap=west.pcap,tx_pcap=1.pcap']";
    let mut vate = scratch.start(&format!("{RUN} --set {ports}"));
    for host in ["10.0.0.1", "10.0.0.22"] {
        vate.until_row(|row| row.host == host && error(row.count, 320) < 0.04 && !row.partial);
    }
    eventually("every frame", || {
        (scratch.read("0.pcap").len() + scratch.read("1.pcap").len()
            == 2 * scratch.read("east.pcap").len())
        .then_some(())
    });
    vate.stop(Signal::SIGINT).ends(0, "forward");
    assert!(
        frames_of(&scratch.read("1.pcap")) == east && frames_of(&scratch.read("0.pcap")) == west
    );
    let summary = summary(&scratch);
    assert_eq!([&summary["forwarded"], &summary["counted"]], [648, 640]);
    assert_eq!(summary["latency"].as_object().unwrap().len(), 6);
}

#[test]
fn a_tap_polls_every_queue_of_every_port_and_a_signal_closes_the_last_slice() {
    let scratch = Scratch::new();
    for (name, first) in [("a", "1.0.0.0"), ("b", "2.0.0.0"), ("c", "3.0.0.0")] {
        scratch.write(name, pcap(fan_in(0, "10.0.0.1", first, 1000)));
    }
    let ports = "dpdk.ports=['net_pcap0,rx_pcap=a,rx_pcap=b','net_pcap1,rx_pcap=c,tx_pcap=sent','net_null2,no-rx=1']";
    let mut vate = scratch.start(&format!("{RUN} --set {ports} --set dpdk.mode=tap"));
    vate.until_row(|row| error(row.count, 3000) < 0.05);
    vate.stop(Signal::SIGTERM).ok();
    assert_eq!([&summary(&scratch)["packets"], &summary(&scratch)["forwarded"]], [3000, 0]);
    assert!(frames_of(&scratch.read("sent")).is_empty());

    let mut vate = scratch
        .start(&format!("{RUN} --set {ports} --set dpdk.mode=tap --set window.slice=1d --min 1"));
    Http::of(&mut vate).until_received(3000);
    assert_eq!(vate.stop(Signal::SIGTERM).ok().rows().last().unwrap().host, "10.0.0.1");
}

#[test]
fn a_capture_of_100_000_packets_loops_without_huge_pages() {
    let scratch = Scratch::new();
    scratch.vate("gen --flood 100000 -o a.pcap").ok();
    let mut vate = scratch.start(&format!("{RUN} {LOOPED}"));
    vate.until("ten reports", |outcome| (outcome.rows().len() >= 10).then_some(()));
    assert!(error(vate.stop(Signal::SIGINT).ok().rows().last().unwrap().count, 100_000) < 0.06);
    assert!(summary(&scratch)["forwarded"].as_u64().unwrap() > 200_000);
}

#[test]
fn a_looped_capture_of_long_frames_gets_the_memory_that_it_needs() {
    let scratch = Scratch::new();
    let frame = udp_between((ip("1.0.0.1"), 1), (ip("10.0.0.1"), 2), &[7; 2000]);
    scratch.write("a.pcap", pcap(vec![(0, frame); 60_000]));
    let memif = format!(
        "net_memif1,role=server,socket-abstract=no,socket={}",
        scratch.path("memif").display()
    );
    for partner in ["net_null1,no-rx=1", &memif] {
        let ports = format!("dpdk.ports=['net_pcap0,rx_pcap=a.pcap,infinite_rx=1','{partner}']");
        scratch
            .start(&format!("{RUN} --min 1 --set {ports}"))
            .until_row(|row| row.host == "10.0.0.1");
    }
}

#[test]
fn rss_queues_are_shared_among_lcores() {
    let scratch = Scratch::new();
    let cpus: Vec<_> =
        core_affinity::get_core_ids().unwrap().iter().take(2).map(|core| core.id).collect();
    let lcores = format!("{cpus:?}").replace(' ', "");
    let options = format!(
        "--set dpdk.ports=['net_null0','net_null1'] --set dpdk.queues=4 --set dpdk.lcores={lcores}"
    );
    scratch.vate(&format!("{} {options}", RUN.replace("5m", "1s"))).ok();
    let ports = summary(&scratch)["ports"].as_array().unwrap().clone();
    assert_eq!(ports.len(), 2);
    assert!(ports.iter().all(|port| port["forwarded"].as_u64() > Some(0)));
}

#[test]
fn frames_that_a_port_refuses_are_freed_and_counted() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 1000)));
    // With nobody at its other end, a memif port takes no frame.
    let memif = format!(
        "net_memif1,role=server,socket-abstract=no,socket={}",
        scratch.path("memif").display()
    );
    let ports = format!("dpdk.ports=['net_pcap0,rx_pcap=a.pcap,infinite_rx=1','{memif}']");
    let mut vate = scratch.start(&format!("{RUN} --set {ports}"));
    vate.until("ten reports", |outcome| (outcome.rows().len() >= 10).then_some(()));
    vate.stop(Signal::SIGINT).ok();
    assert!(
        summary(&scratch)["dropped"].as_u64().unwrap() > 100_000,
        "far more than there are mbufs"
    );
}

#[test]
fn a_port_that_cannot_open_is_named() {
    let scratch = Scratch::new();
    scratch
        .vate(&format!("{RUN} {LOOPED}"))
        .ends(1, "port net_pcap0 cannot read a.pcap: No such file");
    scratch
        .vate(&format!("{RUN} --set dpdk.ports=['net_null0','net_null1,bad=1']"))
        .ends(1, "cannot open port net_null1");
}

#[test]
fn with_the_engine_stalled_forwarding_goes_on_and_reports_are_partial() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 1000)));
    let ports =
        "dpdk.ports=['net_pcap0,rx_pcap=a.pcap,infinite_rx=1','net_pcap1,tx_pcap=/dev/null']";
    let mut vate = scratch.start(&format!("{RUN} --set {ports} --set engine.batch=1024"));
    vate.until_row(|_| true);

    let worker = vate.freeze_thread("engine");
    // Twenty times the frames that the buffers hold.
    vate.until_written(20 * 32 * 1024 * 58);
    ptrace::detach(worker, None).unwrap();

    assert!(vate.stop(Signal::SIGINT).ends(0, "partial").rows().last().unwrap().partial);
    let summary = summary(&scratch);
    assert!(summary["unmeasured"].as_u64() > Some(500_000) && summary["dropped"] == 0);
}
