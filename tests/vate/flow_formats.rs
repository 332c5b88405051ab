//! `vate replay --flows`: real devices' export against tshark, and each quirk on datagrams of our own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde_json::{Value, json};

use crate::alerts::events;
use crate::support::export::*;
use crate::support::traffic::{ip, nth, pcap, udp};
use crate::support::tshark::public_captures;
use crate::support::{Row, Scratch};

/// Prints the source and the destination of each record as tshark decodes it: the first pair that is not
/// all zeros, or that of the sampled header. Where there are counters for both directions, it prints those
/// directions that have any.
const PAIRS: &str = r#"
import re, subprocess, sys
import xml.etree.ElementTree as xml

kind = "sflow" if "sflow-" in sys.argv[1] else "cflow"
options = ["-2", "-n", "-o", "cflow.max_template_fields:0", "-d", f"udp.port==1-65535,{kind}", "-T", "pdml"]
tree = xml.fromstring(subprocess.run(["tshark", "-r", sys.argv[1], *options], capture_output=True, check=True).stdout)
for record in tree.iter("field"):
    if record.get("name") or not re.match(r"(Flow|pdu) \d|(Expanded f|F)low sample", record.get("show", "")):
        continue
    fields = [(field.get("name"), field.get("show"), field.get("showname", "")) for field in record.iter("field")]
    def values(pattern):
        return [show for name, show, _ in fields if re.fullmatch(pattern, name)]
    pairs = [*zip(values(r"cflow.srcaddr(v6)?"), values(r"cflow.dstaddr(v6)?")),
             *zip(values(r"ip(v6)?.src"), values(r"ip(v6)?.dst")),
             *zip(values(r"sflow_245.ipv._src"), values(r"sflow_245.ipv._dst"))]
    pairs = [pair for pair in pairs if set(pair) - {"0.0.0.0", "::"}]
    counters = [(int(show), "Reverse" in text or "responder" in name) for name, show, text in fields
                if re.fullmatch(r"cflow.(packets|octets|permanent_(packets|octets)|(initiator|responder)_(packets|octets))", name)]
    forward, reverse = (any(count for count, is_back in counters if is_back == back) for back in (False, True))
    for source, destination in pairs[:1]:
        if forward or not reverse:
            print(source, destination)
        if reverse:
            print(destination, source)
"#;

const BOTH_WAYS: &str = "--exact --min 1 --last --summary s.json --set measure=[{count='sources'},{count='destinations'}]";

type Counts = BTreeMap<(String, String), u64>;

fn by_measure_and_host(rows: &[Row]) -> Counts {
    rows.iter().map(|row| ((row.measure.clone(), row.host.clone()), row.count)).collect()
}

/// What [`BOTH_WAYS`] gives for these pairs, each of which is "SOURCE DESTINATION".
fn counts_of<'a>(pairs: impl IntoIterator<Item = &'a str>) -> Counts {
    let distinct: BTreeSet<Vec<IpAddr>> =
        pairs.into_iter().map(|pair| pair.split(' ').map(ip).collect()).collect();
    let mut counts = Counts::new();
    for pair in distinct {
        *counts.entry(("destinations".into(), pair[0].to_string())).or_default() += 1;
        *counts.entry(("sources".into(), pair[1].to_string())).or_default() += 1;
    }
    counts
}

#[test]
fn real_devices_give_the_pairs_that_tshark_sees() {
    let scratch = Scratch::new();
    scratch.write("pairs.py", PAIRS);
    for capture in public_captures("flows")
        .iter()
        .filter(|path| path.extension().is_some_and(|kind| kind == "pcap"))
    {
        let name = capture.file_stem().unwrap().to_str().unwrap();
        let mut pairs = scratch.shell(&format!("python3 pairs.py {}", capture.display())).out;
        let rows = scratch.rows(&format!(
            "replay --flows {} {BOTH_WAYS} --set window.slice=24h",
            capture.display()
        ));
        let exporter = &scratch.json("s.json")["flows"]["exporters"][0];
        let ours = by_measure_and_host(&rows);
        println!("{name}: {} pairs; {exporter}", pairs.lines().count());
        match name {
            // tshark stops after the first of its records.
            "v9-h3c" => {
                let has_first = counts_of(pairs.lines()).keys().all(|key| ours.contains_key(key));
                assert!(
                    has_first
                        && exporter["records"] == 16
                        && scratch.json("s.json")["counted"] == 16
                );
                continue;
            }
            // tshark misreads the control word of one frame.
            "ipfix-315-eompls" => pairs += "198.51.100.1 198.51.100.2",
            _ => {}
        }
        assert!(!pairs.is_empty());
        assert_eq!(ours, counts_of(pairs.lines()), "{name}");
        assert!(rows.iter().all(|row| row.partial == (name == "ipfix-netscaler-varlen")), "{name}");
    }
}

/// The rows, and what is known of the first exporter.
pub fn replay(frames: Vec<(u64, Vec<u8>)>, options: &str) -> (Vec<Row>, Value) {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    let rows = scratch.rows(&format!("replay --flows a.pcap {options}"));
    (rows, scratch.json("s.json")["flows"]["exporters"][0].take())
}

pub fn from_one_router(datagrams: &[Vec<u8>]) -> Vec<(u64, Vec<u8>)> {
    datagrams.iter().map(|datagram| (0, sent("192.0.2.1", 1000, datagram))).collect()
}

#[track_caller]
pub fn assert_pairs(frames: Vec<(u64, Vec<u8>)>, pairs: &[&str]) -> Value {
    let (rows, exporter) = replay(frames, BOTH_WAYS);
    assert_eq!(by_measure_and_host(&rows), counts_of(pairs.iter().copied()));
    let has_lost = !exporter["skipped"]["truncated_datagram"].is_null();
    assert!(rows.iter().all(|row| row.partial == has_lost));
    exporter
}

#[test]
fn templates_of_one_number_are_told_apart_and_the_newest_wins() {
    let backwards = [PAIR[1], PAIR[0]];
    let data = |last: u8| set(256, &addresses(&format!("10.0.0.{last} 1.0.0.{last}")));
    let datagrams = [
        ("192.0.2.1", 1000, message(V9, 1, &[template(V9, 256, &PAIR)])),
        ("192.0.2.1", 1000, message(V9, 2, &[template(V9, 256, &backwards)])),
        ("192.0.2.1", 1000, message(IPFIX, 1, &[template(IPFIX, 256, &backwards)])),
        ("192.0.2.1", 2000, message(V9, 1, &[template(V9, 256, &backwards)])),
        ("2001:db8::1", 1000, message(V9, 1, &[template(V9, 256, &backwards), data(1)])),
        ("192.0.2.1", 1000, message(V9, 1, &[data(2)])),
        ("192.0.2.1", 1000, message(V9, 2, &[data(3)])),
        ("192.0.2.1", 1000, message(IPFIX, 1, &[data(4)])),
        ("192.0.2.1", 3000, message(V9, 1, &[data(5)])),
        ("192.0.2.1", 1000, message(V9, 1, &[data(6), template(V9, 256, &backwards), data(7)])),
    ];
    let frames = datagrams
        .iter()
        .map(|(router, port, datagram)| (0, sent(router, *port, datagram)))
        .collect();
    let pairs = [
        "1.0.0.1 10.0.0.1",
        "10.0.0.2 1.0.0.2",
        "1.0.0.3 10.0.0.3",
        "1.0.0.4 10.0.0.4",
        "1.0.0.5 10.0.0.5",
        "10.0.0.6 1.0.0.6",
        "1.0.0.7 10.0.0.7",
    ];
    assert_eq!(assert_pairs(frames, &pairs)["templates"], 4);
}

#[test]
fn the_pair_that_is_not_zero_counts_before_nat_and_behind_odd_fields() {
    // After NAT; of length 0; of variable length; another enterprise's; and an address of two bytes.
    let fields = [
        (225, 4),
        (1, 0),
        (82, 65535),
        (9 << 16 | 8, 4),
        (8, 2),
        (27, 16),
        (28, 16),
        PAIR[0],
        PAIR[1],
    ];
    let record = |name: &[u8], v6: &str, v4: &str| {
        [&addresses("9.9.9.9"), name, &[7; 6], &addresses(v6), &addresses(v4)].concat()
    };
    let records = [
        record(&[0], ":: ::", "10.0.0.1 1.0.0.1"),
        record(&[2, b'a', b'b'], "2001:db8::1 3fff::1", "0.0.0.0 0.0.0.0"),
        record(&[255, 0, 3, 1, 2, 3], "2001:db8::2 3fff::2", "10.0.0.2 1.0.0.2"),
        record(&[0], ":: ::", "0.0.0.0 0.0.0.0"),
        vec![0; 3],
    ];
    let padded = [
        message(V9, 0, &[template(V9, 300, &PAIR), set(300, &addresses("10.0.0.3 1.0.0.3"))]),
        vec![0; 1220],
    ]
    .concat();
    let datagrams =
        [message(IPFIX, 0, &[template(IPFIX, 256, &fields), set(256, &records.concat())]), padded];
    let pairs =
        ["10.0.0.1 1.0.0.1", "2001:db8::1 3fff::1", "2001:db8::2 3fff::2", "10.0.0.3 1.0.0.3"];
    assert_eq!(
        assert_pairs(from_one_router(&datagrams), &pairs)["skipped"],
        json!({"no_addresses": 1})
    );
}

#[test]
fn each_direction_counts_by_its_own_counter_and_an_event_counts_forward() {
    let records: Vec<u8> = [(1, 1, 1), (2, 0, 1), (3, 1, 0), (4, 0, 0)]
        .iter()
        .flat_map(|(n, forward, back)| {
            [addresses(&format!("10.0.0.{n} 1.0.0.{n}")), vec![*forward, *back]].concat()
        })
        .collect();
    let with = |version, forward, back| {
        from_one_router(&[message(
            version,
            0,
            &[
                template(version, 256, &[PAIR[0], PAIR[1], (forward, 1), (back, 1)]),
                set(256, &records),
            ],
        )])
    };
    let by_counter = [
        "10.0.0.1 1.0.0.1",
        "1.0.0.1 10.0.0.1",
        "1.0.0.2 10.0.0.2",
        "10.0.0.3 1.0.0.3",
        "10.0.0.4 1.0.0.4",
    ];
    assert_pairs(with(IPFIX, 2, REVERSE | 2), &by_counter);
    assert_pairs(with(V9, 231, 232), &by_counter);
    assert_pairs(
        with(V9, 1, 23),
        &["10.0.0.1 1.0.0.1", "10.0.0.2 1.0.0.2", "10.0.0.3 1.0.0.3", "10.0.0.4 1.0.0.4"],
    );
}

#[test]
fn a_sampled_header_goes_to_the_packet_parser_and_a_sample_is_one_packet() {
    let frame = |n: u32| udp(nth("1.0.0.0", n), ip("10.0.0.1"));
    let described = |n: u32| {
        tagged(
            3,
            &[words(&[40, 6]), addresses(&format!("1.0.0.{n} 10.0.0.1")), words(&[1, 2, 2, 0])]
                .concat(),
        )
    };
    let expanded = tagged(
        3,
        &[words(&[1, 0, 1, 1000, 0, 0, 0, 1, 0, 2, 1]), sampled_header(&frame(3))].concat(),
    );
    let not_ip = flow_sample(1000, &[sampled_header(&[0xFF; 60])]);
    let samples = [
        tagged(2, &[0; 12]),
        flow_sample(1000, &[described(9), sampled_header(&frame(1))]),
        flow_sample(200, &[described(2)]),
        expanded,
        not_ip,
    ];
    let section = [vec![frame(4).len() as u8], frame(4)].concat();
    let datagrams = [
        sflow("2001:db8::1", &samples),
        message(IPFIX, 0, &[template(IPFIX, 256, &[(315, 65535)]), set(256, &section)]),
    ];
    let pairs = ["1.0.0.1 10.0.0.1", "1.0.0.2 10.0.0.1", "1.0.0.3 10.0.0.1", "1.0.0.4 10.0.0.1"];
    let exporter = assert_pairs(from_one_router(&datagrams), &pairs);
    assert_eq!(
        (&exporter["sampling"], &exporter["skipped"]),
        (&json!([200, 1000]), &json!({"not_ip": 1}))
    );
}

#[test]
fn a_count_from_sampled_export_is_the_peers_seen_and_has_no_upper_bound() {
    let pairs = fan_in("10.0.0.1", "1.0.0.0", 20);
    let with_options = |version, fields: &[(u32, u16)], values: &[u32]| {
        let options = [options_template(version, 257, fields), set(257, &words(values))];
        message(
            version,
            0,
            &[&options[..], &[template(version, 256, &PAIR), set(256, &pairs)]].concat(),
        )
    };
    let in_record = |element: u32, value: u32| {
        let records: Vec<u8> =
            pairs.chunks(8).flat_map(|pair| [pair, &words(&[value])].concat()).collect();
        message(V9, 0, &[template(V9, 256, &[PAIR[0], PAIR[1], (element, 4)]), set(256, &records)])
    };
    for (datagram, rates, is_sampled) in [
        (v5(1000, &pairs), json!([1000]), true),
        (v5(0x4000 | 100, &pairs), json!([100]), true),
        (v5(0, &pairs), json!([1]), false),
        (with_options(V9, &[(1, 4), (34, 4)], &[0, 512]), json!([512]), true),
        (with_options(IPFIX, &[(302, 4), (305, 4), (306, 4)], &[1, 1, 99]), json!([100]), true),
        (with_options(IPFIX, &[(302, 4), (305, 4), (306, 4)], &[1, 1, 0]), json!([1]), false),
        (
            with_options(IPFIX, &[(302, 4), (305, 4), (309, 4), (310, 4)], &[1, 1, 1, 256]),
            json!([256]),
            true,
        ),
        (with_options(V9, &[(2, 4), (34, 4)], &[1, 1000, 2, 1]), json!([1, 1000]), true),
        (in_record(34, 64), json!([64]), true),
        (in_record(48, 7), json!([]), true),
        (in_record(10, 7), json!([]), false),
    ] {
        // A second router has the same flows, and much later there is one that is not sampled.
        let frames = vec![
            (0, sent("192.0.2.1", 1, &datagram)),
            (0, sent("192.0.2.2", 1, &datagram)),
            (9, sent("192.0.2.3", 1, &v5(0, &pairs))),
        ];
        let (rows, exporter) =
            replay(frames, "--exact --min 20 --summary s.json --set window.slices=3");
        let highs: Vec<_> = rows.iter().map(|row| (row.count, row.high.is_none())).collect();
        assert_eq!(
            (&exporter["sampling"], highs),
            (&rates, vec![(20, is_sampled), (20, is_sampled), (20, is_sampled), (20, false)])
        );
    }
}

#[test]
fn data_waits_a_window_for_its_template_and_windows_are_partial_while_they_lack_it() {
    let at = |second, sets: &[Vec<u8>]| (second, sent("192.0.2.1", 1, &message(V9, 0, sets)));
    let known = [template(V9, 300, &PAIR), set(300, &fan_in("10.0.0.1", "1.0.0.0", 10))];
    let early = set(256, &fan_in("10.0.0.1", "2.0.0.0", 30));
    let course = |template_at: u64| {
        let mut frames: Vec<_> = (0..9).map(|second| at(second, &known)).collect();
        frames.extend([
            at(0, std::slice::from_ref(&early)),
            at(template_at, &[template(V9, 256, &PAIR)]),
        ]);
        frames.sort_by_key(|(second, _)| *second);
        let (rows, exporter) =
            replay(frames, "--exact --min 10 --summary s.json --set window.slices=4");
        let words: Vec<_> = rows
            .iter()
            .map(|row| format!("{}{}", row.count, if row.partial { "?" } else { "" }))
            .collect();
        (words.join(" "), exporter["skipped"].clone())
    };
    assert_eq!(course(2), ("10? 10? 40 40 40 40 10 10 10".into(), json!({})));
    assert_eq!(course(8), ("10? 10? 10? 10? 10? 10? 10? 10 10".into(), json!({"no_template": 1})));

    // Half a minute's data at once is no flood in a window of ten seconds.
    let scratch = Scratch::new();
    let slowly = (0..30)
        .map(|second| at(second, &[set(256, &fan_in("10.0.0.1", &format!("2.0.{second}.0"), 5))]));
    scratch.write("a.pcap", pcap(slowly.chain([at(30, &[template(V9, 256, &PAIR)])])));
    let out = scratch
        .vate("replay --flows a.pcap --format jsonl --set alert=[{name='a',above=100,window=10}]")
        .ok()
        .out;
    assert!(out.contains("10.0.0.1") && events(&out).is_empty(), "{out}");

    // A few late records keep no alert from starting.
    let flood = [template(V9, 256, &PAIR), set(256, &fan_in("10.0.0.1", "1.0.0.0", 500))];
    scratch.write("a.pcap", pcap([at(0, &[early]), at(30, &flood)]));
    let out = scratch
        .vate("replay --flows a.pcap --format jsonl --set alert=[{name='a',above=100,window=10}]")
        .ok()
        .out;
    assert_eq!(events(&out).len(), 1);
}

#[test]
fn a_bad_datagram_is_counted_by_its_reason_and_harms_no_other() {
    let good = |n: u8| message(IPFIX, 0, &[set(256, &addresses(&format!("10.0.0.1 1.0.0.{n}")))]);
    let redefined = message(V9, 0, &[template(V9, 300, &[PAIR[1], PAIR[0]]), set(300, &[1; 8])]);
    let datagrams = [
        message(IPFIX, 0, &[template(IPFIX, 256, &PAIR), template(IPFIX, 257, &[(1, 0)])]),
        message(V9, 0, &[template(V9, 300, &PAIR)]),
        good(1),
        good(2)[..25].into(),
        redefined[..redefined.len() - 1].into(),
        v5(0, &[1; 16])[..100].into(),
        message(IPFIX, 0, &[vec![1, 0, 0, 2, 9, 9, 9, 9]]),
        [sflow(
            "192.0.2.1",
            &[
                flow_sample(1, &[sampled_header(&udp(ip("9.9.9.9"), ip("8.8.8.8")))]),
                words(&[1, 9999]),
            ],
        )]
        .concat(),
        message(IPFIX, 0, &[set(2, &[vec![0; 60_000], vec![1; 4]].concat())]),
        message(V9, 0, &[set(300, &addresses("10.0.0.1 1.0.0.3"))]),
    ];
    let exporter =
        assert_pairs(from_one_router(&datagrams), &["10.0.0.1 1.0.0.1", "10.0.0.1 1.0.0.3"]);
    assert_eq!(
        exporter["skipped"],
        json!({"bad_template": 2, "truncated_datagram": 4, "malformed_datagram": 1})
    );
}

#[test]
fn a_replay_reassembles_fragments_heeds_the_exporters_and_says_when_the_flag_is_wrong() {
    let scratch = Scratch::new();
    let whole = sent("192.0.2.1", 1, &v5(0, &fan_in("10.0.0.1", "1.0.0.0", 30)));
    let fragment = |range: std::ops::Range<usize>, more: u16| {
        let mut frame = [&whole[..34], &whole[34..][range.clone()]].concat();
        frame[16..18].copy_from_slice(&(20 + range.len() as u16).to_be_bytes());
        frame[20..22].copy_from_slice(&(more << 13 | (range.start as u16 / 8)).to_be_bytes());
        (0, frame)
    };
    let other = (0, sent("192.0.2.200", 1, &v5(0, &fan_in("10.0.0.1", "2.0.0.0", 5))));
    scratch.write(
        "a.pcap",
        pcap([fragment(800..whole.len() - 34, 0), other.clone(), fragment(0..800, 1)]),
    );
    let count = |options: &str| {
        scratch.rows(&format!("replay --flows a.pcap --exact --min 5 {options}"))[0].count
    };
    assert_eq!((count(""), count("--set flows.exporters=['192.0.2.0/28']")), (35, 30));

    scratch.write("a.pcap", pcap([(0, whole.clone()), fragment(0..800, 1)]));
    assert!(scratch.rows("replay --flows a.pcap --min 5")[0].partial);

    scratch.write("b.pcap", pcap([other]));
    scratch.vate("replay b.pcap").ends(0, "replay it with --flows");
    scratch.write("c.pcap", pcap([(0, udp(ip("1.0.0.1"), ip("10.0.0.1")))]));
    assert!(!scratch.vate("replay c.pcap").ok().err.contains("--flows"));
    scratch.vate("replay --flows c.pcap").ends(1, "leave out --flows");
}

#[test]
fn a_match_and_the_evidence_work_on_records() {
    let fields = [PAIR[0], PAIR[1], (4, 1), (7, 2), (11, 2), (6, 1), (2, 1), (1, 2)];
    let records = |first: &str, peers: u32, rest: [u8; 9]| {
        let pairs = fan_in("10.0.0.1", first, peers);
        let records: Vec<u8> = pairs.chunks(8).flat_map(|pair| [pair, &rest].concat()).collect();
        sent(
            "192.0.2.1",
            1,
            &message(IPFIX, 0, &[template(IPFIX, 256, &fields), set(256, &records)]),
        )
    };
    let conversations = records("2.0.0.0", 300, [6, 0x9C, 0x40, 1, 0xBB, 0x1B, 10, 0x10, 0]);
    let mut frames: Vec<_> = (0..20).map(|second| (second, conversations.clone())).collect();
    frames.push((20, records("3.0.0.0", 900, [17, 0, 123, 0, 80, 0, 2, 0x03, 0xA8])));
    frames.push((20, records("4.0.0.0", 150, [6, 0x9C, 0x40, 0, 22, 0x02, 1, 0, 40])));
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    for (matching, count) in
        [("requests", 150), ("replies", 900), ("{length=468}", 900), ("{flags='ack'}", 300)]
    {
        assert_eq!(
            scratch.rows(&format!(
                "replay --flows a.pcap --exact --last --set measure.0.match={matching}"
            ))[0]
                .count,
            count
        );
    }
    let out = scratch
        .vate("replay --flows a.pcap --format jsonl --set alert=[{name='a',above=600,window=5}]")
        .ok()
        .out;
    let evidence = &events(&out)[0]["evidence"];
    let names: Vec<_> =
        evidence["vectors"].as_array().unwrap().iter().map(|vector| &vector["name"]).collect();
    assert_eq!(
        (names, &evidence["packets_per_second"]),
        (vec![&json!("NTP reflection"), &json!("SYN flood")], &json!(1950))
    );
}

#[test]
fn of_ports_for_each_protocol_those_that_are_set_count() {
    let fields = [PAIR[0], PAIR[1], (4, 4), (180, 2), (181, 2), (182, 2), (183, 2)];
    let records = [
        addresses("1.0.0.1 10.0.0.1"),
        words(&[6, 0, 9 << 16 | 443]),
        addresses("1.0.0.2 10.0.0.1"),
        words(&[17, 9 << 16 | 443, 0]),
    ];
    let frames = from_one_router(&[message(
        IPFIX,
        0,
        &[template(IPFIX, 256, &fields), set(256, &records.concat())],
    )]);
    let (rows, _) = replay(
        frames,
        "--exact --min 2 --summary s.json --set measure.0.match={destination_port=443}",
    );
    assert_eq!(rows[0].count, 2);
}
