//! Forwarding comes first: what an inline appliance does when anything but its ports fails.

use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::{ptrace, wait};

use crate::alerts::events_in;
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Scratch, error, eventually};

const SILENT: &str = "--set dpdk.ports=['net_null0,no-rx=1','net_null1,no-rx=1']";

/// A flood of 500 sources that goes on for ever, with an alert on it. What it sends is written.
fn flooded(more: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    let settings = LOOPING.replace("net_null1,no-rx=1", "net_pcap1,tx_pcap=/dev/null");
    let alert =
        "[[alert]]\nname = 'flood'\nabove = 400\nwindow = 3\nexec = ['tee', '-a', 'events']";
    scratch.write("a.toml", format!("{settings}{more}\n{alert}"));
    scratch
}

#[test]
fn a_busy_port_and_missing_folders_are_logged_and_tried_again_inline_but_stop_a_tap() {
    let scratch = flooded("");
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = squatter.local_addr().unwrap();
    let faults = [
        (format!("--set http.listen={address}"), "change http.listen"),
        ("--set state.file=later/state".into(), "its folder cannot be written to"),
        ("--summary later/s.json".into(), "cannot write later/s.json"),
    ];
    for (option, why) in &faults {
        scratch.vate(&format!("{RUN_FILE} --set dpdk.mode=tap {option}")).ends(1, why);
    }

    let options: Vec<&str> = faults.iter().map(|(option, _)| option.as_str()).collect();
    let mut vate = scratch.start(&format!("{RUN_FILE} {}", options.join(" ")));
    vate.until_row(|row| row.host == "10.0.0.1");
    faults.iter().for_each(|(_, why)| vate.until_logged(why));
    drop(squatter);
    let http = Http::of(&mut vate);
    assert_eq!(http.get("/healthz"), (200, "ok\n".into()));
    assert!(http.get("/healthz?verbose").1.contains("failed  state: state.file is later/state"));

    std::fs::create_dir(scratch.path("later")).unwrap();
    vate.until_logged("the state is saved in later/state again");
    assert!(http.get("/healthz?verbose").1.contains("ok      state: working"));
    vate.stop(Signal::SIGTERM).ok();
    assert!(scratch.json("later/s.json")["forwarded"].as_u64() > Some(0));
}

#[test]
fn a_state_file_that_comes_late_is_kept_and_its_alerts_end() {
    let scratch = flooded("state.file = 'disk/state'");
    scratch.shell("mkdir disk");
    let first = scratch.start(RUN_FILE);
    events_in(&scratch, "events", 1);
    first.stop(Signal::SIGTERM).ok();
    let saved = scratch.read("disk/state");

    scratch.shell("mv disk unmounted");
    let mut second = scratch.start(&format!("{RUN_FILE} {SILENT}"));
    second.until_logged("cannot be written to");
    scratch.shell("mv unmounted disk");
    assert_eq!(events_in(&scratch, "events", 2)[1]["state"], "end");
    assert!(scratch.read("disk/state.aside-1") == saved);
}

#[test]
fn frames_pass_before_the_restore_and_until_the_state_is_saved() {
    let scratch = flooded("state.file = 'state'");
    let mut vate = scratch.start(RUN_FILE);
    vate.until_row(|row| row.count > 480);
    let worker = vate.freeze_thread("engine");
    let http = Http::of(&mut vate);
    vate.signal(Signal::SIGTERM);
    eventually("frames to pass after the counts have ended", || {
        let counted = http.total("vate_port_forwarded_total");
        vate.until_written(1 << 20);
        (http.total("vate_port_forwarded_total") == counted).then_some(())
    });
    ptrace::detach(worker, None).unwrap();
    vate.wait().ok();

    // The other peers come once, during the restore, and wait in the buffers.
    scratch.write("b.pcap", pcap(fan_in(0, "10.0.0.1", "2.0.0.0", 500)));
    let once = "--set dpdk.ports=['net_pcap0,rx_pcap=b.pcap','net_null1,no-rx=1'] --summary s.json";
    let mut vate = scratch.start(&format!("{RUN_FILE} {once}"));
    vate.until_row(|row| error(row.count, 1000) < 0.05);
    let log = vate.stop(Signal::SIGTERM).ok().err;
    assert!(log.find("running inline").unwrap() < log.find("restored state").unwrap());
    assert_eq!(scratch.json("s.json")["counted"], 500);
}

#[test]
fn a_second_process_leaves_the_state_file_and_its_alerts_alone() {
    let scratch = flooded("state.file = 'state'");
    let first = scratch.start(RUN_FILE);
    eventually("a save", || scratch.path("state").exists().then_some(()));
    let saved = scratch.read("state");

    let in_use = format!("is in use by process {}", first.pid());
    let second = format!("run -c a.toml --duration 3s {SILENT} --set state.every=1ms");
    scratch.vate(&second).ends(0, &in_use);
    scratch.vate(&format!("{second} --set dpdk.mode=tap")).ends(1, &in_use);
    scratch
        .vate("collect -c a.toml --set cluster.edges=['a'] --set cluster.url=127.0.0.1:1")
        .ends(1, &in_use);
    assert!(scratch.read("state") == saved && events_in(&scratch, "events", 1).len() == 1);
}

#[test]
fn a_pause_is_loss_and_ends_no_alert() {
    let scratch = flooded("report.windows = [3]");
    let mut vate = scratch.start(RUN_FILE);
    events_in(&scratch, "events", 1);
    vate.signal(Signal::SIGSTOP);
    crate::support::let_pass(Duration::from_secs(3));
    let before = vate.so_far().rows().len();
    vate.signal(Signal::SIGCONT);
    vate.until_logged("the ports were not polled for ");
    vate.until("a partial row, and then whole ones", |so_far| {
        let rows = so_far.rows().split_off(before);
        (rows.iter().any(|row| row.partial) && !rows.last()?.partial).then_some(())
    });
    vate.stop(Signal::SIGTERM).ok();
    assert_eq!(events_in(&scratch, "events", 1).len(), 1);
}

#[test]
fn a_stopped_lcore_fails_the_probe_starves_the_watchdog_and_cannot_hold_up_the_exit() {
    let scratch = flooded("state.file = 'state'");
    let systemd = UnixDatagram::bind(scratch.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let is_fed = || {
        let mut message = [0; 64];
        systemd.recv(&mut message).is_ok() && message.starts_with(b"WATCHDOG=1")
    };
    let mut command = scratch.command(RUN_FILE);
    let mut vate = scratch.spawn(
        command.env("NOTIFY_SOCKET", scratch.path("notify")).env("WATCHDOG_USEC", "1000000"),
    );
    let http = Http::of(&mut vate);
    eventually("the watchdog to be fed", || is_fed().then_some(()));
    vate.until_logged("alert flood: start");

    let lcore = vate.freeze_thread("worker");
    eventually("503", || {
        (http.get("/healthz") == (503, "an lcore has stopped\n".into())).then_some(())
    });
    eventually("the watchdog to starve", || (!is_fed()).then_some(()));
    ptrace::detach(lcore, None).unwrap();
    eventually("200", || (http.get("/healthz").0 == 200 && is_fed()).then_some(()));
    assert_eq!(events_in(&scratch, "events", 1).len(), 1, "no alert ends for that");

    let lcore = vate.freeze_thread("worker");
    std::fs::remove_file(scratch.path("state")).unwrap();
    drop(systemd);
    vate.signal(Signal::SIGTERM);
    wait::waitpid(lcore, Some(wait::WaitPidFlag::__WALL)).unwrap();
    vate.wait().ends(1, "an lcore is stuck");
    assert!(scratch.path("state").exists());
}

#[test]
fn an_alerts_program_inherits_no_descriptor_of_dpdks() {
    let scratch = flooded("");
    let lister = "alert.0.exec=['find','/proc/self/fd','-fprintf','held','%l\\n']";
    let _vate = scratch.start(&format!("{RUN_FILE} --set {lister}"));
    let held = eventually("the list", || {
        std::fs::read_to_string(scratch.path("held")).ok().filter(|held| held.contains("pipe:"))
    });
    assert!(
        !["a.pcap", "/dev/null", "memfd", "anon_inode"].iter().any(|own| held.contains(own)),
        "{held}"
    );
}

#[test]
fn the_units_reload_fails_when_it_is_refused_and_the_journal_gets_levels() {
    let scratch = flooded("");
    let in_unit = |line: &str| {
        let mut command = scratch.command(line);
        command.env("RUNTIME_DIRECTORY", scratch.path(""));
        command
    };
    let journal = std::fs::File::create(scratch.path("journal")).unwrap();
    let stream = journal.metadata().map(|file| format!("{}:{}", file.dev(), file.ino())).unwrap();
    let mut check = scratch.command("check --set state.file=/");
    check.env("JOURNAL_STREAM", &stream).stderr(journal).status().unwrap();
    assert!(scratch.read("journal").starts_with(b"<3>error: "));

    let mut vate = scratch.spawn(in_unit(RUN_FILE).env("JOURNAL_STREAM", &stream));
    vate.until_logged("running inline");
    let reload = || scratch.spawn(&mut in_unit(&format!("reload {}", vate.pid()))).wait();
    reload().ok();
    scratch.shell("sed -i 's/pool_bits = 20/pool_bits = 21/' a.toml");
    reload().ends(1, "a change to sketch.pool_bits needs a restart");
    assert!(!vate.so_far().err.contains("<3>"), "its own log does not go to the journal");
}
