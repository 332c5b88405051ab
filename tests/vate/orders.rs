//! `vate release` and `vate limit`.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::evidence::reflection;
use crate::screens::{drawn, start_top, until_shown};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{nth, pcap};
use crate::support::{Running, Scratch, eventually, skip};

/// Half of the frames are a flood on 10.0.0.1, and half one on 10.0.0.2.
fn flooded(more: &str) -> Scratch {
    let scratch = Scratch::new();
    let frame =
        |n: u32| (0, reflection(nth("1.0.0.0", n), 123, ["10.0.0.1", "10.0.0.2"][n as usize % 2]));
    scratch.write("a.pcap", pcap((0..2000).map(frame)));
    scratch.write(
        "a.toml",
        format!("{LOOPING}window.slices = 5\nstate.file = 'state'\ngate.tries_mib = 4\n{more}"),
    );
    scratch
}

fn start(scratch: &Scratch) -> (Running, Http) {
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    vate.until_row(|_| true);
    (vate, http)
}

/// Waits until the ports drop this many halves of what they receive, for some slices on end.
#[track_caller]
fn until_dropping(http: &Http, halves: u64) {
    let totals =
        || ["received", "dropped"].map(|name| http.total(&format!("vate_port_{name}_total")));
    eventually("the share to be dropped", || {
        let before = totals();
        http.until_received(before[0] + 1_000_000);
        let after = totals();
        let share = (after[1] - before[1]) as f64 / (after[0] - before[0]) as f64;
        ((share - halves as f64 / 2.0).abs() < 0.1).then_some(())
    });
}

fn listed(scratch: &Scratch, http: &Http) -> Vec<Value> {
    let out = scratch.vate(&format!("alerts --format jsonl {}", http.option())).ok().out;
    out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_release_lifts_a_limit_over_a_restart_until_its_time_is_over_or_a_limit_undoes_it() {
    let scratch = flooded("alert = [{ name = 'a', above = 500, limit = 0 }]");
    let (mut vate, http) = start(&scratch);
    until_dropping(&http, 2);
    assert!(
        scratch
            .vate("release -c a.toml 10.0.0.1")
            .ok()
            .out
            .starts_with("10.0.0.1 is released by hand until ")
    );
    until_dropping(&http, 1);
    vate.until_logged("10.0.0.1 is released by hand");
    vate.stop(Signal::SIGKILL);

    let (mut vate, http) = start(&scratch);
    until_dropping(&http, 1);
    let lines = listed(&scratch, &http);
    let [released, limited, order] = &lines[..] else { panic!("{lines:?}") };
    assert!(released["now"]["released"] == true && released["now"]["limit"].is_null());
    assert!(
        limited["now"]["limit"] == 0 && order["state"] == "release" && order["host"] == "10.0.0.1"
    );
    start_top(&scratch, &http, 120, "");
    until_shown(&scratch, &["10.0.0.1 is released by hand until"]);
    scratch.shell("tmux -S socket kill-server");
    assert!(
        drawn(&scratch, &format!("http://{}/", http.address))
            .contains("<li>10.0.0.1 is released by hand")
    );

    // A release is of a host, and not of the peers of others.
    scratch.vate("release -c a.toml 0.0.0.0/0").ok();
    assert_eq!(scratch.vate("limit -c a.toml 10.0.0.1").ok().err, "");
    until_dropping(&http, 1);
    scratch.vate("release -c a.toml 0.0.0.0/0 --for 0s").ok();
    until_dropping(&http, 2);
    scratch.vate("release -c a.toml 10.0.0.0/24 --for 4s").ok();
    until_dropping(&http, 0);
    vate.until_logged("the release by hand of 10.0.0.0/24 is over");
    until_dropping(&http, 2);
    assert!(listed(&scratch, &http).len() == 2 && !vate.so_far().err.contains("alert a: end"));
}

#[test]
fn a_limit_needs_no_alert_and_a_host_can_be_released_from_that_of_its_subnet() {
    let scratch = flooded("");
    let (vate, http) = start(&scratch);
    until_dropping(&http, 0);
    scratch
        .vate("limit -c a.toml 10.0.0.0/24 --limit 1k --for 10m")
        .ends(0, "no alert has a limit, so no peers");
    until_dropping(&http, 2);
    scratch.vate("release -c a.toml 10.0.0.2").ok();
    vate.stop(Signal::SIGTERM).ok();

    let (_vate, http) = start(&scratch);
    until_dropping(&http, 1);
    let table = scratch.vate(&format!("alerts {}", http.option())).ok().out;
    let starts: Vec<Vec<&str>> =
        table.lines().map(|line| line.split_whitespace().take(2).collect()).collect();
    assert_eq!(starts, [["STATE", "HOST"], ["limit", "10.0.0.0/24"], ["release", "10.0.0.2"]]);
    assert!(listed(&scratch, &http)[0]["gate"]["held"].as_u64() > Some(0));
}

#[test]
fn an_order_that_can_have_no_effect_gets_a_clear_error() {
    let scratch = flooded("network.protect = ['10.0.0.53']");
    scratch.vate("release 10.0.0.1").ends(2, "state.file is not set");
    scratch.vate("release -c a.toml 10.0.0.1").ends(1, "no appliance answers at state.socket");
    scratch.vate("limit -c a.toml 10.0.0.256").ends(2, "it must be an address or a prefix");
    scratch.vate("limit -c a.toml 10.0.0.1 --for soon").ends(2, "it must be a time with its unit");
    let (vate, _) = start(&scratch);
    scratch.vate("limit -c a.toml 192.0.2.1").ends(1, "192.0.2.1 is not in network.inside");
    scratch.vate("release -c a.toml 192.0.2.1").ends(1, "192.0.2.1 is not in network.inside");
    scratch.vate("limit -c a.toml 10.0.0.53").ends(1, "is in network.protect");
    vate.stop(Signal::SIGTERM).ok();

    let _vate = scratch
        .start(&format!("{RUN_FILE} --set dpdk.ports=[] --set flows.listen=['127.0.0.1:0']"));
    let refusal = || scratch.vate("limit -c a.toml 10.0.0.1").err;
    eventually("a refusal", || refusal().contains("this box has no ports").then_some(()));
}

#[test]
fn only_the_owner_gives_orders_and_clients_that_are_stuck_hold_up_nobody() {
    let scratch = flooded("");
    let (_vate, http) = start(&scratch);
    let socket = scratch.path("state.socket");
    let mut stuck: Vec<UnixStream> =
        (0..200).map(|_| eventually("the socket", || UnixStream::connect(&socket).ok())).collect();
    stuck[0].write_all(b"{\"host\":").unwrap();
    stuck[1].write_all(b"nonsense\n").unwrap();
    scratch.vate("release -c a.toml 10.0.0.1").ok();
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    if scratch.shell("id -u").out != "0\n" {
        return skip("namespaces", "another user's order needs root to try");
    }
    let as_another = "chmod 755 .; cp $VATE vate; setpriv --reuid 65534 ./vate release -c a.toml 10.0.0.2 2>&1 || true";
    assert!(scratch.shell(as_another).out.contains("only the appliance's own user may open"));
    scratch.shell("chmod 666 state.socket");
    assert!(
        scratch.shell(as_another).out.contains("only the appliance's own user may give orders")
    );
    eventually("the one order", || (listed(&scratch, &http).len() == 1).then_some(()));
}

#[test]
fn a_limit_by_hand_makes_a_dry_run_real() {
    let scratch = flooded("alert = [{ name = 'a', above = 500, limit = 0, dry_run = true }]");
    let (_vate, http) = start(&scratch);
    until_dropping(&http, 0);
    scratch.vate("limit -c a.toml 10.0.0.1").ok();
    until_dropping(&http, 1);
    let is_dry = |line: &Value| line["now"]["dry_run"] == true;
    eventually("one dry run", || {
        (listed(&scratch, &http).iter().map(is_dry).eq([false, true, false])).then_some(())
    });
}

#[test]
fn a_dry_run_lowers_no_real_limit_and_neither_does_an_order_raise_one() {
    let real = "{ name = 'a', above = 500, limit = '100M' }";
    let scratch = flooded(&format!(
        "alert = [{real}, {{ name = 'b', above = 500, limit = 0, dry_run = true }}]"
    ));
    let (vate, http) = start(&scratch);
    eventually("the gates", || http.json("/api/v1/alerts")[3]["now"].get("gate").map(drop));
    until_dropping(&http, 0);
    vate.stop(Signal::SIGTERM).ok();

    let scratch = flooded("alert = [{ name = 'a', above = 500, limit = 0 }]");
    let (_vate, http) = start(&scratch);
    until_dropping(&http, 2);
    scratch.vate("limit -c a.toml 10.0.0.1 --limit 1M").ends(0, "has the lower limit of 0");
}

#[test]
fn an_alert_without_a_limit_counts_what_an_order_holds_back_and_a_tap_says_that_it_only_counts() {
    let scratch = flooded("alert = [{ name = 'a', above = 500 }]");
    let mut vate = scratch.start(&format!("{RUN_FILE} --set dpdk.mode=tap"));
    let http = Http::of(&mut vate);
    vate.until_logged("alert a: start");
    scratch.vate("limit -c a.toml 10.0.0.1").ends(0, "on a tap, so the limit only counts");
    let limited = || listed(&scratch, &http)[0]["now"]["limited"].as_u64().unwrap();
    let so_far = eventually("packets over the limit", || Some(limited()).filter(|&all| all > 0));
    scratch.vate("release -c a.toml 10.0.0.1").ok();
    eventually("the gate to go", || {
        listed(&scratch, &http)[0]["now"]["gate"].is_null().then_some(())
    });
    assert!(limited() >= so_far);
}
