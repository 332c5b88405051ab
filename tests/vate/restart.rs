//! SIGHUP, and the state file.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use crate::alerts::events_in;
use crate::cuda::{on_engine, through_capture};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Row, Scratch, error, eventually, let_pass};

const ALERT: &str = "[[alert]]\nname = 'flood'\nabove = 400\nexec = ['tee', '-a', 'events']\n";

#[test]
fn a_reload_keeps_the_window_and_the_open_alerts_or_changes_nothing() {
    let scratch = Scratch::new();
    scratch.write(
        "a.pcap",
        pcap(
            [
                fan_in(0, "10.0.0.1", "1.0.0.0", 500),
                fan_in(0, "10.0.0.2", "2.0.0.0", 30),
                fan_in(0, "192.0.2.1", "2.0.0.0", 90),
            ]
            .concat(),
        ),
    );
    scratch.write("a.toml", format!("{LOOPING}window.slices = 3000\n{ALERT}"));
    let systemd = UnixDatagram::bind(scratch.path("notify")).unwrap();
    let mut vate =
        scratch.spawn(scratch.command(RUN_FILE).env("NOTIFY_SOCKET", scratch.path("notify")));
    events_in(&scratch, "events", 1);
    let mut reload = |text: String, expected| {
        scratch.write("a.toml", text);
        vate.signal(Signal::SIGHUP);
        vate.until_logged(expected);
    };
    reload(format!("{LOOPING}report.min = 1\n[oops"), "changes nothing: a.toml:9");
    reload(
        format!("{LOOPING}report.min = 1\nsketch.slots = 64\n{ALERT}"),
        "a change to sketch.slots, window.slices needs a restart",
    );
    let wider = LOOPING.replace("/8\"", "/8\", \"192.0.2.1\"")
        + "window.slices = 3000\nreport.min = 20\nnetwork.ignore = ['1.0.0.0/8']\n";
    reload(format!("{wider}{ALERT}"), "reloaded");

    let newcomer = vate.until_row(|row| row.host == "192.0.2.1");
    vate.until_row(|row| row.host == "10.0.0.2");
    // Its peers are ignored now, so it can only be counted from the window that was kept.
    let kept = vate
        .until_row(|row| row.host == "10.0.0.1" && row.time.get(..19) > newcomer.time.get(..19));
    assert!(error(kept.count, 500) < 0.1 && events_in(&scratch, "events", 1).len() == 1);

    scratch.write("a.toml", wider);
    vate.signal(Signal::SIGHUP);
    let end = events_in(&scratch, "events", 2).remove(1);
    assert_eq!(end["state"], "end", "an alert that is removed is ended");
    assert!(error(end["count"].as_u64().unwrap(), 500) < 0.1, "with the count that it had");
    let mut message = [0; 64];
    for expected in ["READY=1", "RELOADING=1", "READY=1"] {
        systemd.recv(&mut message).unwrap();
        assert!(message.starts_with(expected.as_bytes()));
    }
}

/// One that sees its capture once, and keeps its state.
fn with_state(more: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "a.pcap",
        pcap(
            [fan_in(0, "10.0.0.1", "1.0.0.0", 500), fan_in(0, "2001:db8::1", "3fff::", 200)]
                .concat(),
        ),
    );
    let settings = LOOPING.replace(",infinite_rx=1", "").replace("/8\"", "/8\", \"2001:db8::/32\"");
    scratch.write("a.toml", format!("{settings}state.file = 'state'\n{more}\n{ALERT}"));
    scratch
}

const SILENT: &str = "--set dpdk.ports=['net_null0,no-rx=1','net_null1,no-rx=1']";

fn of_host(rows: Vec<Row>, host: &str) -> Vec<Row> {
    rows.into_iter().filter(|row| row.host == host).collect()
}

#[test]
fn a_restart_on_either_engine_keeps_the_counts_and_starts_no_alert_again() {
    let scratch = with_state("window.slices = 1000");
    let mut first = on_engine(&scratch, RUN_FILE, "cpu");
    first.until_row(|row| row.host == "2001:db8::1");
    let before = first.stop(Signal::SIGTERM).ok().rows();
    assert_eq!(scratch.path("state").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for kind in ["cuda", "cpu"] {
        let mut vate = on_engine(&scratch, &format!("{RUN_FILE} {SILENT}"), kind);
        let http = Http::of(&mut vate);
        for before in &before[before.len() - 2..] {
            let after = vate.until_row(|row| row.host == before.host);
            assert!(
                after.count == before.count && after.partial && !before.partial,
                "{kind}: {after:?}"
            );
        }
        let open = &http.json("/api/v1/alerts")[0];
        let start = &events_in(&scratch, "events", 1)[0];
        for (field, value) in start.as_object().unwrap() {
            assert!(field == "evidence" || open[field] == *value, "{field}: {open}");
        }
        assert_eq!(open["evidence"]["peers"], start["evidence"]["peers"]);
        vate.stop(Signal::SIGINT).ends(0, "restored state");
    }
    assert_eq!(events_in(&scratch, "events", 1).len(), 1);
}

#[test]
fn an_alert_that_starts_just_before_a_crash_still_ends_though_it_is_removed() {
    let scratch = with_state("state.every = '1h'");
    let vate = scratch.start(RUN_FILE);
    eventually("a save", || scratch.path("state").exists().then_some(()));
    vate.stop(Signal::SIGKILL);
    let _vate = scratch.start(&format!("{RUN_FILE} {SILENT} --set alert=[]"));
    assert_eq!(events_in(&scratch, "events", 2)[1]["state"], "end");
}

#[test]
fn an_alert_still_ends_after_a_restart_with_other_settings() {
    let scratch = with_state("window.slices = 1000");
    let vate = scratch.start(RUN_FILE);
    events_in(&scratch, "events", 1);
    vate.stop(Signal::SIGTERM).ok();
    let vate = scratch.start(&format!("{RUN_FILE} {SILENT} --set sketch.pool_bits=21"));
    assert_eq!(events_in(&scratch, "events", 2)[1]["state"], "end");
    vate.stop(Signal::SIGTERM).ends(0, "set aside");
}

#[test]
fn a_restored_peer_leaves_when_it_would_have_without_the_restart() {
    let scratch = with_state("window.slices = 100");
    let mut first = scratch.start(RUN_FILE);
    first.until_row(|row| row.host == "10.0.0.1" && row.count > 480);
    let arrived = of_host(first.stop(Signal::SIGTERM).ok().rows(), "10.0.0.1").remove(0);
    let_pass(std::time::Duration::from_millis(700));
    let second = scratch.start(&format!("{RUN_FILE} {SILENT}"));
    assert_eq!(events_in(&scratch, "events", 2)[1]["state"], "end");
    let left = of_host(second.stop(Signal::SIGTERM).ok().rows(), "10.0.0.1").pop().unwrap();
    let [arrived, left] = [arrived, left].map(|row| humantime::parse_rfc3339(&row.time).unwrap());
    // Its packets may have straddled two slices.
    assert!((9900..=10_000).contains(&left.duration_since(arrived).unwrap().as_millis()));
}

#[test]
fn both_engines_save_the_same_pool_byte_for_byte() {
    let saved = ["cpu", "cuda"].map(|kind| {
        let scratch = with_state("sketch.seed = 7");
        scratch.vate("gen --hosts 2000 --flood 70000 -o a.pcap").ok();
        // An alert's evidence depends on how fast the lcore was.
        let run = "run -c a.toml --duration 3m --set window.slice=1d --set alert=[]";
        through_capture(&scratch, run, kind, "a.pcap");
        zstd::decode_all(&scratch.read("state")[12..]).unwrap()
    });
    assert!(saved[0].len() > 2 << 20 && saved[0] == saved[1]);
}

#[test]
fn kill_9_at_any_moment_leaves_a_good_state() {
    let scratch = with_state("state.every = '1ms'\nwindow.slices = 3000");
    let mut first = scratch.start(RUN_FILE);
    first.until_row(|row| row.host == "10.0.0.1" && row.count > 480);
    first.stop(Signal::SIGTERM).ok();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10 {
        let saved = || scratch.path("state").metadata().unwrap().modified().unwrap();
        let (before, mut vate) = (saved(), scratch.start(&format!("{RUN_FILE} {SILENT}")));
        assert!(error(vate.until_row(|row| row.host == "10.0.0.1").count, 500) < 0.05);
        eventually("a save", || (saved() > before).then_some(()));
        let_pass(std::time::Duration::from_micros(rng.u64(..30_000)));
        assert!(!vate.stop(Signal::SIGKILL).err.contains("set aside"));
    }
}

#[test]
fn a_damaged_or_foreign_state_is_set_aside_and_never_overwritten() {
    let scratch = with_state("sketch.seed = 7");
    let run = |options: &str| scratch.vate(&format!("run -c a.toml --duration 100ms {options}"));
    run("").ok();
    let good = scratch.read("state");
    let changed = |at: usize| [&good[..at], &[good[at] ^ 3], &good[at + 1..]].concat();
    let cases = [
        (good[..good.len() - 1].to_vec(), "", "it is damaged"),
        (changed(good.len() / 2), "", "it is damaged"),
        ([&good[..], b"x"].concat(), "", "it is damaged"),
        (Vec::new(), "", "not a state file"),
        (changed(9), "", "it has format 770"),
        (good.clone(), "--set sketch.pool_bits=21", "sketch.pool_bits is 21 here and 20 there"),
        (good.clone(), "--set sketch.seed=8", "sketch.seed differs"),
    ];
    for (number, (bytes, options, why)) in (1..).zip(&cases) {
        scratch.write("state", bytes);
        assert!(
            run(options)
                .ends(0, why)
                .err
                .contains(&format!("state is set aside as state.aside-{number}"))
        );
    }
    assert!(
        (1..)
            .zip(&cases)
            .all(|(number, case)| scratch.read(&format!("state.aside-{number}")) == case.0)
    );
    run("--set state.file=nowhere/state --set dpdk.mode=tap")
        .ends(1, "its folder cannot be written to");
    scratch.vate("check --set state.file=nowhere/state").ends(0, "; run: mkdir -p nowhere");
}

/// Saved by format 1, with slices of a day and a window of 89 years, so that it does not age out.
/// Its two hosts had 500 and 200 peers.
#[test]
fn the_fixture_of_format_1_opens_whole() {
    let scratch = with_state("window.slices = 32767");
    scratch.write("state", include_bytes!("../fixtures/state-1"));
    let options =
        format!("--set window.slice=1d --set sketch.pool_bits=16 --format jsonl {SILENT}");
    let outcome = scratch
        .vate(&format!("run -c a.toml --duration 100ms {options}"))
        .ends(0, "with 1 open alert\n");
    let counts: Vec<_> =
        outcome.rows().into_iter().take(2).map(|row| (row.host, row.count)).collect();
    assert_eq!(counts, [("10.0.0.1".into(), 505), ("2001:db8::1".into(), 195)]);
}
