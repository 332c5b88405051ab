//! Thresholds, and where events go.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::appliance::{LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Scratch, eventually};

pub fn events(text: &str) -> Vec<Value> {
    let lines = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line.get("alert").is_some()).collect()
}

pub fn events_in(scratch: &Scratch, name: &str, count: usize) -> Vec<Value> {
    let text =
        || std::fs::read_to_string(scratch.path(name)).ok().filter(|text| text.ends_with('\n'));
    eventually("events", || Some(events(&text()?)).filter(|events| events.len() >= count))
}

#[test]
fn a_replay_shows_alerts_by_longest_prefix_below_min_and_calls_nobody() {
    let scratch = Scratch::new();
    let hovering = (0..12)
        .flat_map(|second| fan_in(second, "10.0.0.1", "1.0.0.0", [18, 23][second as usize % 2]));
    let frames = [
        fan_in(0, "10.0.0.53", "1.0.0.0", 60),
        fan_in(0, "10.9.0.1", "1.0.0.0", 60),
        hovering.collect(),
        fan_in(9999, "10.0.0.9", "1.0.0.0", 1),
    ];
    scratch.write("a.pcap", pcap(frames.concat()));
    let alert = "name = 'flood'\nwindow = 1\nexec = ['touch', 'called']\nabove = { '10.0.0.0/24' = 20, '10.0.0.53' = 80 }";
    scratch.write(
        "a.toml",
        format!("network.inside = ['10.0.0.0/8']\nwindow.slices = 2\n[[alert]]\n{alert}"),
    );
    let event = |second: &str, state: &str, count: u64| json!({"time": format!("2026-01-01T00:00:{second}Z"), "alert": "flood", "measure": "peers", "window": 1, "state": state, "host": "10.0.0.1", "count": count});
    for engine in ["", "--exact"] {
        let out =
            scratch.vate(&format!("replay a.pcap -c a.toml --format jsonl {engine}")).ok().out;
        let mut events = events(&out);
        for added in ["id", "threshold", "evidence"] {
            let values: Vec<_> = events
                .iter_mut()
                .map(|event| event.as_object_mut().unwrap().remove(added).unwrap())
                .collect();
            assert_eq!(values[0], values[1], "an end repeats its start's {added}");
        }
        for of_record in ["vectors", "peak", "limited", "seconds"] {
            events[1].as_object_mut().unwrap().remove(of_record).unwrap();
        }
        assert!(out.starts_with(r#"{"time":"2026-01-01T00:00:02Z","alert":"flood","measure":"peers","window":1,"state":"start","host":"10.0.0.1","count":23,"id":"#));
        assert_eq!(
            (events, out.lines().count()),
            (vec![event("02", "start", 23), event("15", "end", 0)], 2)
        );
    }
    assert!(
        scratch
            .vate("replay a.pcap -c a.toml")
            .ok()
            .out
            .contains("2026-01-01T00:00:02Z  flood  start  10.0.0.1     23")
    );
    assert!(!scratch.path("called").exists());
}

#[test]
fn a_wrong_alert_is_refused_with_the_way_out() {
    for (alert, expected) in [
        ("name='a'", "alert.0.above is missing"),
        ("above=1", "alert.0.name must have"),
        ("name='a',above=1,measure='x'", r#"it must be one of ["peers"]"#),
        ("name='a',above=1,window=301", "it must be from 1 to 300"),
        ("name='a',above={10.0.0.1=5}", "each prefix in quotes"),
        ("name='a',above=1,webhook='ftp://x'", "starts with http:// or https://"),
        ("name='a',above=1,times_usual=1", "it must be from 1.1 to 1000"),
        ("name='a',above=1,warm_up='1h'", "is set without times_usual"),
        ("name='a',above=1,hold=5", "a time with its unit"),
        ("name='a',above=1,limit=-1", "from 0 to 100000000"),
        ("name='a',above=1,webhook_format='slack'", "is set without a webhook"),
    ] {
        Scratch::new().vate(&format!("check --set alert=[{{{alert}}}]")).ends(2, expected);
    }
}

/// The second, the state and the host of each event of a replay of `a.pcap`.
fn course(scratch: &Scratch, alert: &str) -> Vec<String> {
    let out = scratch.vate(&format!("replay a.pcap --inside 10.0.0.0/8 --format jsonl --set alert=[{{name='a',above=100,{alert}}}]")).ok().out;
    let words = |event: &Value| {
        ["time", "state", "host"]
            .map(|key| event[key].as_str().unwrap().replace("2026-01-01T00:", ""))
            .join(" ")
    };
    events(&out).iter().map(words).collect()
}

#[test]
fn hold_keeps_a_pulsing_attack_to_one_alert() {
    let scratch = Scratch::new();
    let pulses = (0..300)
        .filter(|second| second % 30 < 2)
        .flat_map(|second| fan_in(second, "10.0.0.7", "1.0.0.0", 500));
    scratch.write("a.pcap", pcap(pulses.chain(fan_in(420, "10.0.0.8", "1.0.0.0", 1))));
    assert_eq!(course(&scratch, "window=10").len(), 20);
    assert_eq!(
        course(&scratch, "window=10,hold='1m'"),
        ["00:01Z start 10.0.0.7", "05:41Z end 10.0.0.7"]
    );
}

#[test]
fn times_usual_tells_a_host_that_grows_from_one_that_was_always_large() {
    let scratch = Scratch::new();
    let both = |second: u64| {
        let growing = 8 + second.saturating_sub(600) as u32 * 392 / 590;
        [
            fan_in(second, "10.0.0.53", "1.0.0.0", 450),
            fan_in(second, "10.0.0.7", "1.0.0.0", growing),
        ]
        .concat()
    };
    scratch.write("a.pcap", pcap((0..1200).step_by(10).flat_map(both)));
    assert_eq!(course(&scratch, "window=300").len(), 2);
    let learned = course(&scratch, "times_usual=5,warm_up='6m'");
    assert!(
        learned.len() == 1
            && learned[0].starts_with("12:")
            && learned[0].ends_with("start 10.0.0.7"),
        "{learned:?}"
    );
}

#[test]
fn usual_counts_and_the_warm_up_outlast_a_restart() {
    let scratch = Scratch::new();
    let alert = "[[alert]]\nname = 'a'\nabove = 100\nwindow = 3\ntimes_usual = 3\nwarm_up = '3s'\nexec = ['tee', '-a', 'events']";
    scratch.write("a.toml", format!("{LOOPING}state.file = 'state'\nwindow.slices = 3\n{alert}"));
    let usual = fan_in(0, "10.0.0.53", "1.0.0.0", 450);
    scratch.write("a.pcap", pcap(usual.clone()));
    let mut first = scratch.start(RUN_FILE);
    first.until("the warm-up's end", |so_far| (so_far.rows().len() > 35).then_some(()));
    first.stop(Signal::SIGTERM).ok();

    scratch.write("a.pcap", pcap([usual, fan_in(0, "10.0.0.7", "1.0.0.0", 400)].concat()));
    let mut second = scratch.start(RUN_FILE);
    events_in(&scratch, "events", 1);
    let before = second.so_far().rows().len();
    second.until("ten more slices", |so_far| (so_far.rows().len() > before + 20).then_some(()));
    second.stop(Signal::SIGTERM).ok();
    let events = events_in(&scratch, "events", 1);
    assert!(events.len() == 1 && events[0]["host"] == "10.0.0.7", "{events:?}");
}

/// Answers one request with this status, and gives its body.
fn answer(listener: &TcpListener, status: u16) -> Value {
    listener.set_nonblocking(true).unwrap();
    let mut stream = BufReader::new(eventually("a request", || listener.accept().ok()).0);
    let head: Vec<String> =
        stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    assert_eq!(head[0], "POST /hook/secret HTTP/1.1");
    let length = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let event = serde_json::from_reader(stream.by_ref().take(length.unwrap())).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").unwrap();
    event
}

#[test]
fn events_reach_a_program_and_webhooks_in_order_through_failures() {
    let scratch = Scratch::new();
    let [plain, behind_tls, silent] = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let port = |listener: &TcpListener| listener.local_addr().unwrap().port();
    scratch.certificate();
    let mut socat = std::process::Command::new("timeout");
    socat.args([
        "200",
        "socat",
        "-d",
        "-d",
        "OPENSSL-LISTEN:0,bind=127.0.0.1,fork,verify=0,cert=cert.pem,key=key.pem",
    ]);
    let mut socat = scratch.spawn(
        socat.arg(format!("TCP:127.0.0.1:{}", port(&behind_tls))).current_dir(scratch.path("")),
    );
    let tls = socat.until("its port", |log| {
        Some(log.err.split_once("listening on AF=2 ")?.1.lines().next()?.to_string())
    });

    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    let alert =
        |name: &str, target: String| format!("[[alert]]\nname = '{name}'\nabove = 300\n{target}\n");
    let alerts = [
        alert(
            "stuck",
            format!(
                "webhook = 'http://127.0.0.1:{}/hook/secret'\nexec = ['no-such-program']",
                port(&silent)
            ),
        ),
        alert("program", "exec = ['tee', '-a', 'a b;$HOME']".into()),
        alert("plain", format!("webhook = 'http://127.0.0.1:{}/hook/secret'", port(&plain))),
        alert("tls", format!("webhook = 'https://{tls}/hook/secret'")),
    ];
    let once = LOOPING.replace(",infinite_rx=1", "");
    scratch.write("a.toml", format!("{once}window.slices = 3\n{}", alerts.concat()));
    let mut vate = scratch.spawn(
        scratch.command(RUN_FILE).env("SSL_CERT_FILE", "cert.pem").env("NO_PROXY", "127.0.0.1"),
    );

    let states =
        |events: &[Value]| events.iter().map(|event| event["state"].clone()).collect::<Vec<_>>();
    assert_eq!(
        states(&[503, 200, 204].map(|status| answer(&plain, status))),
        ["start", "start", "end"]
    );
    assert_eq!(states(&[200, 200].map(|status| answer(&behind_tls, status))), ["start", "end"]);
    assert_eq!(states(&events_in(&scratch, "a b;$HOME", 2)), ["start", "end"]);
    vate.until_logged("no-such-program failed, and will be tried again: No such file");
    vate.until_logged(
        "the program no-such-program did not get the event of alert stuck for 10.0.0.1",
    );
    let outcome =
        vate.stop(Signal::SIGTERM).ends(0, "the webhook on 127.0.0.1 has not had all its events");
    assert!(
        outcome.err.contains("alert program: end for 10.0.0.1")
            && !outcome.err.contains("secret")
            && !outcome.rows().is_empty()
    );
    socat.stop(Signal::SIGTERM);
}
