//! What an alert tells of its course: its updates, and the record that it leaves.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::alerts::events;
use crate::evidence::reflection;
use crate::screens::drawn;
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, nth, pcap};
use crate::support::{Scratch, eventually};

/// Replays floods, each given as its seconds, its packets a second and its source port.
fn replay(floods: &[(std::ops::Range<u64>, u32, u16)], keys: &str) -> (Vec<Value>, Value) {
    let mut frames = fan_in(0, "10.0.0.9", "2.0.0.0", 1);
    for (seconds, packets, port) in floods {
        let first = format!("1.{}.0.0", port % 256);
        for second in seconds.clone() {
            frames.extend(
                (0..*packets).map(|n| (second, reflection(nth(&first, n), *port, "10.0.0.1"))),
            );
        }
    }
    frames.extend(fan_in(100, "10.0.0.9", "2.0.0.0", 1));
    frames.sort_by_key(|(second, _)| *second);
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    let options =
        "--exact --inside 10.0.0.0/8 --format jsonl --summary s.json --set gate.tries_mib=4";
    let alert = format!("alert=[{{name='a',above=500,window=3,{keys}}}]");
    (
        events(&scratch.vate(&format!("replay a.pcap {options} --set {alert}")).ok().out),
        scratch.json("s.json"),
    )
}

fn names(vectors: &Value) -> Vec<&str> {
    vectors.as_array().unwrap().iter().map(|vector| vector["name"].as_str().unwrap()).collect()
}

#[test]
fn an_end_has_the_peaks_and_all_vectors_and_still_the_evidence_of_its_start() {
    let (events, summary) =
        replay(&[(10..15, 650, 123), (15..16, 6050, 123), (16..40, 1000, 161)], "limit=0");
    let [start, end] = &events[..] else { panic!("{events:?}") };
    assert!(end["evidence"] == start["evidence"] && start["evidence"]["packets_per_second"] == 650);
    assert_eq!(
        end["peak"],
        json!({"count": 7050, "packets_per_second": 6050, "bits_per_second": 6050 * 468 * 8})
    );
    assert_eq!(names(&end["vectors"]), ["NTP reflection", "SNMP reflection"]);
    assert!(end["limited"] == summary["limited"] && end["limited"].as_u64() > Some(30_000));
    let time = |event: &Value| humantime::parse_rfc3339(event["time"].as_str().unwrap()).unwrap();
    assert_eq!(end["seconds"], time(end).duration_since(time(start)).unwrap().as_secs());
    assert!(["peak", "vectors", "limited", "seconds"].iter().all(|key| start.get(key).is_none()));
}

#[test]
fn updates_tell_of_changed_vectors_at_most_every_ten_seconds_and_only_if_asked_for() {
    let floods =
        [(10..50, 1000, 123), (15..50, 1000, 161), (17..50, 1000, 19), (19..50, 1000, 389)];
    let (events, _) = replay(&floods, "updates=true");
    let told = |event: &Value| {
        let [time, state] = ["time", "state"].map(|key| event[key].as_str().unwrap());
        format!("{} {state} {}", &time[17..19], names(&event["evidence"]["vectors"]).len())
    };
    assert_eq!(
        events.iter().map(told).collect::<Vec<_>>(),
        ["11 start 1", "16 update 2", "26 update 4", "55 end 1"]
    );
    assert!(events.iter().all(|event| event["id"] == events[0]["id"]));
    assert_eq!(replay(&floods, "updates=false").0.len(), 2);
}

#[test]
fn ended_alerts_outlast_kill_9_and_are_in_the_api_the_command_and_the_page() {
    const NAME: &str = "=<b>x</b>";
    let scratch = Scratch::new();
    let flood = |host: u32| {
        (0..100).map(move |n| {
            (0, reflection(nth("1.0.0.0", n), 123, &nth("10.0.0.1", host).to_string()))
        })
    };
    scratch.write("a.pcap", pcap((0..12).flat_map(flood)));
    let alert =
        format!("alert = [{{ name = '{NAME}', above = 50, exec = ['tee', '-a', 'events'] }}]");
    let settings = LOOPING.replace(",infinite_rx=1", "");
    scratch.write("a.toml", format!("{settings}window.slices = 5\nstate.file = 'state'\n{alert}"));
    let vate = scratch.start(RUN_FILE);
    let mut ends = crate::alerts::events_in(&scratch, "events", 24);
    ends.retain(|event| event["state"] == "end");
    ends.reverse();
    vate.stop(Signal::SIGKILL);

    let mut vate = scratch
        .start(&format!("{RUN_FILE} --set dpdk.ports=['net_null0,no-rx=1','net_null1,no-rx=1']"));
    let http = Http::of(&mut vate);
    eventually("the history", || (http.json("/api/v1/history") == json!(ends)).then_some(()));
    let listed =
        |options: &str| scratch.vate(&format!("alerts {} {options}", http.option())).ok().out;
    assert_eq!(events(&listed("--format jsonl")), ends);
    let table = listed("--top 3");
    assert!(table.lines().count() == 4 && table.matches("ended  10.0.0.").count() == 3, "{table}");
    let csv = listed("--format csv");
    assert!(
        csv.starts_with("state,host,alert,since,until,count,")
            && csv.matches(",'=<b>").count() == 12,
        "{csv}"
    );

    let page = drawn(&scratch, &format!("http://{}/", http.address));
    let ended =
        page.split("<tbody id=\"ended\">").nth(1).unwrap().split("</tbody>").next().unwrap();
    assert_eq!(ended.matches("<td>=&lt;b&gt;x&lt;/b&gt;</td>").count(), 10, "{ended}");
    assert!(ended.contains(ends[0]["host"].as_str().unwrap()) && !ended.contains("<b>"));
    assert!(page.contains("<button id=\"more\">"));
}
