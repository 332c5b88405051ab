//! Holding an attack back in the appliance.

use nix::sys::ptrace;
use nix::sys::signal::Signal;

use crate::evidence::{ATTACK_AT, FAMILIES, clients, reflection};
use crate::forwarding::{RUN, summary};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::namespaces::Namespaces;
use crate::support::traffic::{nth, pcap};
use crate::support::{Scratch, eventually};

#[test]
fn a_replay_counts_what_a_limit_would_hold_back_and_spares_what_is_protected() {
    for family @ [host, _, first] in FAMILIES {
        let scratch = Scratch::new();
        let mut frames = clients(family, 100, 0..ATTACK_AT + 11);
        for second in ATTACK_AT..ATTACK_AT + 11 {
            frames.extend((0..1024).map(|n| (second, reflection(nth(first, n), 123, host))));
            frames.push((second, reflection(nth(first, 0), 123, &nth(host, 1).to_string())));
        }
        frames.sort_by_key(|(second, _)| *second);
        scratch.write("a.pcap", pcap(frames));
        let limited = |limit: u32, options: &str| {
            let alert = format!("alert=[{{name='a',above=500,window=10,limit={limit}}}]");
            scratch.vate(&format!("replay a.pcap --set sketch.pool_bits=22 --summary s.json --set {alert} {options}")).ok();
            let summary = scratch.json("s.json");
            assert!(summary["dropped"] == 0 && summary["counted"] == summary["packets"]);
            summary["limited"].as_u64().unwrap()
        };
        let quarter = format!(
            "--set network.protect=['{first}/{}']",
            if host.contains(':') { 120 } else { 24 }
        );
        assert_eq!(limited(0, ""), 10 * 1024);
        // A bucket starts with a tenth of a second's tokens.
        assert_eq!(limited(100, "--exact"), 10 * 1024 - 910);
        assert_eq!(limited(0, &quarter), 10 * 768);
        assert_eq!(limited(0, &format!("--set network.protect=['{host}']")), 0);
    }
}

#[test]
fn held_back_packets_are_dropped_inline_and_only_counted_on_a_tap_and_keep_the_alert_open() {
    let scratch = Scratch::new();
    let [host, _, first] = FAMILIES[0];
    let arp = [&[0xFF; 6][..], &[2; 6], &[0x08, 0x06], &[0; 46]].concat();
    scratch.write(
        "a.pcap",
        pcap((0..1000).map(|n| (0, reflection(nth(first, n), 123, host))).chain([(0, arp)])),
    );
    scratch.write(
        "a.toml",
        format!("{LOOPING}[[alert]]\nname = 'a'\nabove = 500\nwindow = 2\nlimit = 0"),
    );
    for mode in ["inline", "tap"] {
        let mut vate =
            scratch.start(&format!("{RUN_FILE} --summary s.json --set dpdk.mode={mode}"));
        let http = Http::of(&mut vate);
        vate.until("twenty slices", |so_far| (so_far.rows().len() > 20).then_some(()));
        eventually("most packets to be limited", || {
            let limited = http.total("vate_packets_limited_total");
            (3 * limited > 2 * http.total("vate_port_received_total")).then_some(())
        });
        let alert = &http.json("/api/v1/alerts")[0];
        assert!(
            alert["now"]["limited"].as_u64() > Some(0) && alert["now"]["limit"] == 0,
            "{alert}"
        );
        let log = vate.stop(Signal::SIGTERM).ok().err;
        assert!(
            log.matches("alert a: start").count() == 1 && !log.contains("alert a: end"),
            "{log}"
        );
        let [packets, forwarded, dropped, limited] = ["packets", "forwarded", "dropped", "limited"]
            .map(|key| scratch.json("s.json")[key].as_u64().unwrap());
        assert!(limited > packets / 2);
        match mode {
            "inline" => assert!(
                dropped == limited && packets == forwarded + dropped && forwarded > packets / 1001
            ),
            _ => assert_eq!(dropped, 0),
        }
    }
}

/// Sends 5,000 datagrams a second from port 123 of 2,000 addresses, each with the time at which it left.
const FLOOD: &str = r#"
import socket, struct, time
raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
sent = open("flood-sent", "w", buffering=1)
for n in range(600_000):
    stamp = b"%.3f\n" % time.time()
    ip = struct.pack("!BBHIBBHI4s", 0x45, 0, 0, 0, 64, 17, 0, 0xC6120000 + n % 2000, socket.inet_aton("192.0.2.2"))
    raw.sendto(ip + struct.pack("!HHHH", 123, 9001, 8 + len(stamp), 0) + stamp, ("192.0.2.2", 0))
    sent.write(stamp.decode())
    if n % 50 == 49:
        time.sleep(0.01)
"#;

#[test]
fn a_transfer_runs_on_through_a_flood_that_is_held_back_until_the_engine_stalls() {
    let Some(net) = Namespaces::new() else { return };
    net.scratch.write("flood.py", FLOOD);
    net.shell("box", "head -c 8M /dev/urandom > sent");
    net.shell("b", "sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.wire.rp_filter=0");
    let alert = "alert=[{name='a',above=500,window=5,limit=20,exec=['tee','-a','events']}]";
    let mut vate = net.vate(&format!(
        "{RUN} --set dpdk.ports=['a','b'] --inside 192.0.2.2 --set window.slice=500ms --set {alert}"
    ));
    vate.until_logged("running inline on 2 ports");
    let _sink = net.begin("b", "exec socat -u UDP-RECV:9001,rcvbuf=4000000 CREATE:flood-passed");
    let server = net.begin("b", "socat -u TCP-LISTEN:9000 CREATE:received");
    let slowly = "for part in {0..31}; do dd if=sent bs=256K skip=$part count=1 status=none; sleep 0.25; done";
    let client = net.begin(
        "a",
        &format!("{{ {slowly}; }} | socat -u - TCP:192.0.2.2:9000,retry=100,interval=0.1"),
    );
    let received = || net.scratch.path("received").metadata().map_or(0, |file| file.len());
    eventually("the transfer to be under way", || (received() > 1 << 20).then_some(()));
    let flood = net.begin("a", "exec python3 flood.py");
    let start = &crate::alerts::events_in(&net.scratch, "events", 1)[0];
    client.wait().ok();
    server.wait().ok();
    assert!(net.scratch.read("received") == net.scratch.read("sent"));

    let since = |file: &str, from: f64| {
        let text = String::from_utf8(net.scratch.read(file)).unwrap();
        text.lines().filter(|stamp| stamp.parse::<f64>().is_ok_and(|stamp| stamp >= from)).count()
    };
    let seconds = |time: std::time::SystemTime| {
        time.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs_f64()
    };
    let next_slice =
        seconds(humantime::parse_rfc3339(start["time"].as_str().unwrap()).unwrap()) + 0.5;
    let [passed, sent] = ["flood-passed", "flood-sent"].map(|file| since(file, next_slice));
    println!("{passed} of {sent} passed");
    assert!(passed > 0 && 20 * passed < sent, "{passed} of {sent} passed");

    let engine = vate.freeze_thread("engine");
    let stalled = seconds(std::time::SystemTime::now());
    eventually("the limit to lapse", || (since("flood-passed", stalled) > 5000).then_some(()));
    ptrace::detach(engine, None).unwrap();
    flood.stop(Signal::SIGTERM);
    vate.stop(Signal::SIGTERM).ok();
    assert!(summary(&net.scratch)["limited"].as_u64() > Some(sent as u64 / 2));
}

#[test]
fn the_demo_names_a_flood_and_holds_it_back_while_the_clients_pass() {
    let scratch = Scratch::new();
    scratch.write("a.toml", include_str!("../../conf/demo.toml"));
    scratch.shell("mkfifo sent passed");
    let mut demo = scratch.start("demo sent passed");
    let ports = "dpdk.ports=['net_pcap0,rx_pcap=sent','net_pcap1,tx_pcap=passed']";
    let vate = scratch.start(&format!("{RUN_FILE} --set http.listen='' --set {ports}"));
    demo.until_logged(
        "got 100 % of the 4,000 packets of its clients, a SYN from 100 % of the 200 new clients, \
        and 0 % of the 50,000 packets",
    );
    vate.stop(Signal::SIGTERM).ends(0, "% NTP reflection (udp, source port 123)");
    demo.wait().ok();
}
