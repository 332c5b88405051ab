//! What a release has made or promised keeps working. The files of tests/fixtures/released are bytes
//! that the released binary wrote.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::Command;

use serde_json::Value;

use crate::support::appliance::{Http, RUN_FILE};
use crate::support::nats::{Cluster, flush, messages_in, parts, received};
use crate::support::{Row, Running, Scratch, error, eventually};

macro_rules! released {
    ($name:literal) => {
        &include_bytes!(concat!("../fixtures/released/", $name))[..]
    };
}

const SILENT: &str = "--set dpdk.ports=['net_null0,no-rx=1','net_null1,no-rx=1']";

fn with_its_traffic(scratch: &Scratch) {
    scratch.write("a.toml", released!("settings.toml"));
    scratch.vate("gen --mixed --hosts 150 --flood 1500 --duration 3s -o a.pcap").ok();
}

fn lines_of<T: serde::de::DeserializeOwned>(json_lines: &[u8]) -> Vec<T> {
    serde_json::Deserializer::from_slice(json_lines).into_iter().map(Result::unwrap).collect()
}

/// Without their time, and whether they are partial.
fn counts_of(rows: &[Row]) -> Vec<(&str, &str, [Option<u64>; 3])> {
    let mut counts = Vec::new();
    for row in rows {
        counts.push((&*row.measure, &*row.host, [Some(row.count), Some(row.low), row.high]));
    }
    counts
}

/// Runs at noon of a day in 2026. The fixtures' slices are days, and they were saved on 1 June.
fn run_on(scratch: &Scratch, day: &str, options: &str) -> Running {
    let mut command = Command::new("faketime");
    command.args(["-m", &format!("2026-{day} 12:00:00"), env!("CARGO_BIN_EXE_vate")]);
    command.args(format!("run -c a.toml --format jsonl {options}").split_whitespace());
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("TZ", "UTC");
    scratch.spawn(command.current_dir(scratch.path("")))
}

/// The records of a state file, each with its kind.
fn records(state: &[u8]) -> Vec<(u32, Vec<u8>)> {
    let all = zstd::decode_all(&state[12..]).unwrap();
    let mut rest = &all[..];
    let mut records = Vec::new();
    while !rest.is_empty() {
        let [kind, length] =
            [0, 4].map(|at| u32::from_le_bytes(rest[at..at + 4].try_into().unwrap()));
        records.push((kind, rest.split_off(..24 + length as usize).unwrap().to_vec()));
    }
    records
}

fn has_scattered_cells(scratch: &Scratch) -> bool {
    records(&scratch.read("state")).iter().any(|(kind, _)| *kind == 2)
}

#[test]
fn a_state_of_format_1_keeps_every_count_over_two_restarts_and_counts_no_peer_twice() {
    let scratch = Scratch::new();
    with_its_traffic(&scratch);
    scratch.write("state", released!("state"));
    let reported: Vec<Row> = lines_of(released!("rows.jsonl"));
    let asked_about: Vec<Row> = serde_json::from_slice(released!("query.json")).unwrap();
    for day in ["06-02", "06-30"] {
        let mut vate = run_on(&scratch, day, &format!("--duration 5s {SILENT}"));
        let http = Http::of(&mut vate);
        let answer: Vec<Row> = eventually("the first slice", || {
            let rows: Vec<Row> =
                serde_json::from_value(http.json("/api/v1/hosts/10.0.0.7")).unwrap();
            (!rows.is_empty()).then_some(rows)
        });
        assert_eq!(counts_of(&answer), counts_of(&asked_about));
        let rows = vate.wait().ends(0, "with 2 open alerts").rows();
        assert_eq!(counts_of(&rows), counts_of(&reported));
        assert!(has_scattered_cells(&scratch));
    }

    // The same peers come again on the window's last day. The next day only the new pool has them.
    for (day, options) in [("06-30", ""), ("07-01", SILENT)] {
        let rows = run_on(&scratch, day, &format!("--duration 1s {options}")).wait().ok().rows();
        assert_eq!(rows.len(), reported.len());
        for then in &reported {
            let now = rows.iter().find(|now| now.host == then.host).unwrap();
            assert!(error(now.count, then.count) < 0.05, "{now:?}");
        }
        assert_eq!(has_scattered_cells(&scratch), day == "06-30");
    }
}

/// The fixture has the same traffic and settings, but for a pool that is large enough for regions.
#[test]
fn a_state_of_format_2_opens_whole_and_may_hold_new_kinds_of_record() {
    let state = include_bytes!("../fixtures/state-2");
    let expected: Vec<Row> = lines_of(include_bytes!("../fixtures/state-2.jsonl"));
    let with_a_record_of = |kind: u32| {
        let mut records: Vec<Vec<u8>> =
            records(state).into_iter().map(|(_, bytes)| bytes).collect();
        let mut end = records.pop().unwrap();
        records
            .insert(1, [&kind.to_le_bytes()[..], &3u32.to_le_bytes(), &[0; 16], b"new"].concat());
        let before = records.concat();
        end[16..20].copy_from_slice(&crc32fast::hash(&before).to_le_bytes());
        [&state[..12], &zstd::encode_all(&[before, end].concat()[..], 1).unwrap()].concat()
    };
    let scratch = Scratch::new();
    with_its_traffic(&scratch);
    let open = |state: &[u8]| {
        scratch.write("state", state);
        run_on(&scratch, "06-02", &format!("--duration 100ms --set sketch.pool_bits=21 {SILENT}"))
            .wait()
    };
    for state in [state.to_vec(), with_a_record_of(1000)] {
        assert_eq!(
            counts_of(&open(&state).ends(0, "with 2 open alerts").rows()),
            counts_of(&expected)
        );
    }
    open(&with_a_record_of(1 << 31 | 1000)).ends(0, "needs a later vate");
}

/// A server, and the options with which the released edge sent its messages.
fn cluster() -> (Cluster, String) {
    let cluster = Cluster::new("", "");
    with_its_traffic(&cluster.scratch);
    let url = format!("nats://127.0.0.1:{}", cluster.port);
    let options = "-c a.toml --format jsonl --set window.slice=1s --set cluster.partitions=2";
    (cluster, format!("{options} --set cluster.url={url}"))
}

#[test]
fn a_released_edge_feeds_this_collector() {
    let (cluster, options) = cluster();
    let scratch = &cluster.scratch;
    let mut collector =
        scratch.start(&format!("collect --drain {options} --set cluster.edges=['a']"));
    collector.until_logged("collecting partitions");
    let mut client = cluster.client();
    client.get_mut().write_all(released!("messages.nats")).unwrap();
    flush(&mut client);
    let one_box = scratch.vate(&format!("replay a.pcap {options} --set alert=[]")).ok().rows();
    assert!(one_box.len() > 10 && collector.wait().ok().rows() == one_box);
}

#[test]
fn this_edge_sends_what_a_released_edge_sent() {
    let (cluster, options) = cluster();
    let mut client = cluster.client();
    client.get_mut().write_all(b"SUB vate.> 1\r\n").unwrap();
    flush(&mut client);
    cluster.scratch.vate(&format!("replay a.pcap {options} --set cluster.edge=a")).ok();
    // The run and the time of sending differ, and the order within a message means nothing.
    let essence = |messages: Vec<(String, Vec<u8>)>| -> BTreeSet<_> {
        let set =
            |bytes: &[u8], size| bytes.chunks(size).map(<[u8]>::to_vec).collect::<BTreeSet<_>>();
        let essence = |(subject, message): (String, Vec<u8>)| {
            let (header, items, samples) = parts(&message);
            (
                subject,
                [&header[..16], &header[24..40], &header[48..]].concat(),
                set(items, 8),
                set(samples, 24),
            )
        };
        messages.into_iter().map(essence).collect()
    };
    let released = essence(messages_in(&mut released!("messages.nats")));
    assert!(released.len() == 6 && essence(received(&mut client)) == released);
}

/// Panics unless `now` has every field of `then`, with a value of the same type.
#[track_caller]
fn assert_has_the_fields(now: &Value, then: &Value) {
    assert_eq!(std::mem::discriminant(now), std::mem::discriminant(then), "{now} was {then}");
    match then {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, then)| assert_has_the_fields(&now[key], then))
        }
        Value::Array(all) => assert_has_the_fields(&now[0], &all[0]),
        _ => {}
    }
}

#[test]
fn the_released_routes_fields_and_metrics_are_all_there() {
    let scratch = Scratch::new();
    with_its_traffic(&scratch);
    let fast = "--set window.slice=100ms --set window.slices=3000 --set report.windows=[30,3000]";
    let looped = "--set dpdk.ports=['net_pcap0,rx_pcap=a.pcap,infinite_rx=1','net_null1,no-rx=1']";
    let mut vate = scratch.start(&format!("{RUN_FILE} {fast} {looped} --summary s.json"));
    let http = Http::of(&mut vate);
    vate.until_logged("alert flood: start");
    eventually("every stage", || http.json("/api/v1/latency").get("forward").map(drop));
    for line in lines_of::<Value>(released!("api.jsonl")) {
        assert_has_the_fields(&http.json(line["route"].as_str().unwrap()), &line["answer"]);
    }
    let metrics = http.get("/metrics").1;
    for series in str::from_utf8(released!("metrics.txt")).unwrap().lines() {
        assert!(metrics.lines().any(|line| line.starts_with(series)), "{series}");
    }
    vate.stop(nix::sys::signal::Signal::SIGTERM).ok();
    assert_has_the_fields(&scratch.json("s.json"), &lines_of(released!("summary.json"))[0]);
}

#[test]
fn the_configuration_that_the_release_printed_is_read_and_printed_with_the_same_values() {
    fn assert_contains(now: &toml::Value, then: &toml::Value) {
        match then {
            toml::Value::Table(keys) => {
                keys.iter().for_each(|(key, then)| assert_contains(&now[key], then))
            }
            toml::Value::Array(all) if all.first().is_some_and(toml::Value::is_table) => {
                all.iter().enumerate().for_each(|(index, then)| assert_contains(&now[index], then));
            }
            _ => assert_eq!(now, then),
        }
    }
    let scratch = Scratch::new();
    with_its_traffic(&scratch);
    scratch.write("printed.toml", released!("check.toml"));
    let printed = toml::from_slice(released!("check.toml")).unwrap();
    // The second shows that the defaults are the same too.
    for options in ["-c printed.toml", "-c a.toml --set cluster.edge=a"] {
        assert_contains(
            &toml::from_str(&scratch.vate(&format!("check {options}")).ok().out).unwrap(),
            &printed,
        );
    }
}
