//! What a count means, and how `vate replay` prints it.

use crate::support::traffic::{fan_in, pcap};
use crate::support::{Row, Scratch, counts};

const HOST: &str = "192.0.2.7";
const SMALL: &str = "--inside 192.0.2.0/24,2001:db8::/32 --min 1 --set sketch.pool_bits=20";

fn over_time(rows: &[Row]) -> Vec<(&str, u64)> {
    rows.iter().map(|row| (&row.time[11..19], row.count)).collect()
}

#[test]
fn a_peer_leaves_the_count_after_exactly_k_slices() {
    let scratch = Scratch::new();
    let bursts = [(0, "1.0.0.0", 5), (1, "2.0.0.0", 2), (1, "1.0.0.0", 1), (6, "3.0.0.0", 1)];
    scratch.write(
        "a.pcap",
        pcap(bursts.into_iter().flat_map(|(second, first, n)| fan_in(second, HOST, first, n))),
    );
    for engine in ["", "--exact"] {
        let rows = scratch.rows(&format!("replay a.pcap {SMALL} --set window.slices=3 {engine}"));
        let expected =
            [("00:00:01", 5), ("00:00:02", 7), ("00:00:03", 7), ("00:00:04", 3), ("00:00:07", 1)];
        assert_eq!(over_time(&rows), expected);
    }
}

#[test]
fn a_late_packet_counts_in_the_current_slice_and_a_jump_costs_one_window() {
    let scratch = Scratch::new();
    let years = 50 * 365 * 86_400;
    let bursts = [(5, "1.0.0.0"), (0, "2.0.0.0"), (years, "3.0.0.0")];
    scratch.write(
        "a.pcap",
        pcap(bursts.into_iter().flat_map(|(second, first)| fan_in(second, HOST, first, 1))),
    );
    let rows =
        scratch.rows(&format!("replay a.pcap {SMALL} --set window.slices=2 --summary s.json"));
    assert_eq!(over_time(&rows), [("00:00:06", 2), ("00:00:07", 2), ("00:00:01", 1)]);
    assert!(scratch.json("s.json")["latency"]["preserve"]["count"].as_u64().unwrap() < 8);
}

#[test]
fn both_families_count_and_rows_come_by_falling_count() {
    let scratch = Scratch::new();
    let bursts = [
        fan_in(0, HOST, "1.0.0.0", 3),
        fan_in(1, "2001:db8::7", "2001:db9::", 9),
        fan_in(1, "192.0.2.8", "192.0.2.9", 1),
    ];
    scratch.write("a.pcap", pcap(bursts.concat()));
    let rows = scratch.rows(&format!("replay a.pcap {SMALL} --last"));
    let order: Vec<_> = rows.iter().map(|row| (row.host.as_str(), row.count)).collect();
    assert_eq!(order, [("2001:db8::7", 9), (HOST, 3), ("192.0.2.8", 1), ("192.0.2.9", 1)]);
    assert_eq!(counts(&scratch.rows(&format!("replay a.pcap {SMALL} --last --top 2"))).len(), 2);
}

#[test]
fn each_format_says_the_same() {
    let scratch = Scratch::new();
    scratch.write(
        "a.pcap",
        pcap([fan_in(0, HOST, "1.0.0.0", 1200), fan_in(3, HOST, "1.0.0.0", 1)].concat()),
    );
    let out = |options| {
        scratch
            .vate(&format!("replay a.pcap {SMALL} --exact --set window.slices=2 {options}"))
            .ok()
            .out
    };
    assert_eq!(
        out("--last --format jsonl"),
        "{\"time\":\"2026-01-01T00:00:04Z\",\"measure\":\"peers\",\"window\":2,\"host\":\"192.0.2.7\",\"count\":1,\"low\":1,\"high\":1,\"partial\":false}\n"
    );
    assert_eq!(
        out("--last --format csv"),
        "time,measure,window,host,count,low,high,partial\n2026-01-01T00:00:04Z,peers,2,192.0.2.7,1,1,1,false\n"
    );
    assert!(
        out("").contains("192.0.2.7  1,200  1,200 – 1,200  2026-01-01T00:00:01Z"),
        "{}",
        out("")
    );
}

#[test]
fn a_table_without_hosts_says_what_to_try() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, HOST, "1.0.0.0", 5)));
    assert!(
        scratch
            .vate("replay a.pcap")
            .ok()
            .out
            .contains("No host reached a count of 100. Try a lower --min")
    );
}

#[test]
fn the_summary_accounts_for_every_packet() {
    let scratch = Scratch::new();
    let odd = vec![(0, vec![0xAB; 60]), (0, vec![0; 5])];
    scratch.write(
        "a.pcap",
        pcap([fan_in(0, HOST, "1.0.0.0", 7), fan_in(0, "9.9.9.9", "1.0.0.0", 2), odd].concat()),
    );
    scratch
        .vate(&format!("replay a.pcap {SMALL} --summary s.json --set engine.kind=cpu"))
        .ends(0, "p99.9");
    let summary = scratch.json("s.json");
    assert_eq!([&summary["packets"], &summary["counted"], &summary["unmeasured"]], [11, 7, 0]);
    assert_eq!(
        summary["skipped"],
        serde_json::json!({"not_inside": 2, "not_ip": 1, "truncated": 1})
    );
    assert_eq!(summary["engine"], "cpu");
    for stage in ["queue", "scan", "estimate", "preserve", "report"] {
        assert_eq!(summary["latency"][stage]["count"], 1, "{stage}");
    }
}

#[test]
fn a_summary_on_stdout_follows_the_rows_in_a_file() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, HOST, "1.0.0.0", 500)));
    scratch.shell(&format!("$VATE replay a.pcap {SMALL} --format csv --summary /dev/stdout > out"));
    let out = String::from_utf8(scratch.read("out")).unwrap();
    let (rows, summary) = out.split_at(out.find('{').unwrap());
    assert!(rows.contains(HOST), "{out}");
    assert_eq!(serde_json::from_str::<serde_json::Value>(summary).unwrap()["counted"], 500);
}

#[test]
fn the_last_slices_table_has_counts_and_no_peaks_and_one_packet_is_singular() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, HOST, "1.0.0.0", 1)));
    let outcome = scratch.vate(&format!("replay a.pcap {SMALL} --last")).ends(0, "1 packet in ");
    assert!(
        outcome.out.starts_with("2026-01-01T00:00:01Z  peers over 5m\nHOST       COUNT"),
        "{}",
        outcome.out
    );
}
