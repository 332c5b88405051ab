//! Flow export that could make a count or a name wrong without a word.

use serde_json::{Value, json};

use crate::alerts::events;
use crate::flow_formats::{assert_pairs, from_one_router, replay};
use crate::support::Scratch;
use crate::support::export::*;
use crate::support::traffic::{ACK, SYN, ip, nth, pcap, tcp};
use crate::support::tshark::public_captures;

/// The protocol, both ports, TCP's flags, and the packets.
const TRANSPORT: [(u32, u16); 5] = [(4, 1), (7, 2), (11, 2), (6, 1), (2, 1)];

/// A message with a record from each of so many peers to 10.0.0.1. Behind the addresses it has `fields`.
fn export(fields: &[(u32, u16)], first: &str, peers: u32, rest: &[u8]) -> Vec<u8> {
    let pairs = fan_in("10.0.0.1", first, peers);
    let records: Vec<u8> = pairs.chunks(8).flat_map(|pair| [pair, rest].concat()).collect();
    message(IPFIX, 0, &[template(IPFIX, 256, &[&PAIR, fields].concat()), set(256, &records)])
}

/// The host's count under one setting of the measure.
fn count(datagrams: &[Vec<u8>], setting: &str) -> u64 {
    let options = format!("--exact --last --min 1 --summary s.json --set measure.0.{setting}");
    replay(from_one_router(datagrams), &options).0.first().map_or(0, |row| row.count)
}

/// The vectors and the suspects of the alert that these frames raise.
fn findings(frames: Vec<(u64, Vec<u8>)>, above: u32) -> Value {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    let alert = format!("--set alert=[{{name='a',above={above},window=5}}]");
    let out = scratch.vate(&format!("replay --flows a.pcap --format jsonl {alert}")).ok().out;
    let evidence = &events(&out)[0]["evidence"];
    let all =
        ["vectors", "suspects"].map(|key| evidence[key].as_array().cloned().unwrap_or_default());
    all.concat().into()
}

#[test]
fn a_host_behind_nat_gets_what_was_translated_for_it() {
    let fields = [PAIR[0], PAIR[1], (226, 4), (27, 16), (28, 16), (282, 16)];
    let records = [
        "1.0.0.1 203.0.113.1 10.0.0.1 :: :: ::",
        "1.0.0.2 10.0.0.2 10.0.0.3 :: :: ::",
        "0.0.0.0 0.0.0.0 0.0.0.0 3fff::1 3fff::2 2001:db8::1",
    ];
    let sets = [template(IPFIX, 256, &fields), set(256, &addresses(&records.join(" ")))];
    let options = "--exact --last --min 1 --summary s.json --inside 10.0.0.0/8,2001:db8::/32";
    let (rows, _) = replay(from_one_router(&[message(IPFIX, 0, &sets)]), options);
    let mut hosts: Vec<&str> = rows.iter().map(|row| row.host.as_str()).collect();
    hosts.sort();
    assert_eq!(hosts, ["10.0.0.1", "10.0.0.2", "2001:db8::1"]);

    for capture in
        public_captures("flows").iter().filter(|path| path.ends_with("ipfix-mikrotik-nat.pcap"))
    {
        let line = format!(
            "replay --flows {} --exact --last --min 1 --inside 10.10.0.0/16 --set measure.0.count=sources",
            capture.display()
        );
        let rows = Scratch::new().rows(&line);
        let has = |host: &&str| rows.iter().any(|row| row.host == *host);
        assert!(rows.len() == 6 && ["10.10.8.197", "10.10.7.11", "10.10.6.11"].iter().all(has));
    }
}

#[test]
fn what_is_whole_in_a_datagram_counts_and_the_rest_is_skipped() {
    let data = |n: u8| set(256, &addresses(&format!("10.0.0.1 1.0.0.{n}")));
    let more_scopes_than_fields = set(3, &[1, 1, 0, 1, 0, 5, 0, 1, 0, 4]);
    let datagrams = [
        message(IPFIX, 0, &[template(IPFIX, 256, &PAIR), more_scopes_than_fields, data(1)]),
        message(IPFIX, 0, &[set(257, &[1; 4])]),
        [message(IPFIX, 0, &[data(2)]), message(IPFIX, 0, &[data(3)]), b"junk".into()].concat(),
        [message(V9, 0, &[template(V9, 256, &PAIR), data(4)]), vec![1, 2, 3, 4, 5]].concat(),
        [message(V9, 0, &[data(5)]), vec![0, 1, 2, 3, 4]].concat(),
        [message(V9, 0, &[data(6)]), vec![0, 0, 0xAB, 0xCD]].concat(),
    ];
    let pairs = [1, 2, 3, 4, 5, 6].map(|n| format!("10.0.0.1 1.0.0.{n}"));
    let exporter = assert_pairs(from_one_router(&datagrams), &pairs.each_ref().map(String::as_str));
    assert_eq!(exporter["skipped"], json!({"bad_template": 2, "trailing_bytes": 4}));
}

#[test]
fn clients_that_completed_their_handshakes_are_no_attack_and_without_data_they_are_requests() {
    for (flags, requests) in [(0x1B, 0), (0x12, 300), (0x13, 300), (0x16, 300)] {
        let clients = export(&TRANSPORT, "2.0.0.0", 300, &[6, 0x9C, 0x40, 1, 0xBB, flags, 4]);
        assert_eq!(count(std::slice::from_ref(&clients), "match=requests"), requests);
        let name_server = export(&TRANSPORT, "3.0.0.0", 20, &[17, 0x9C, 0x40, 0, 53, 0, 1]);
        let mut frames: Vec<_> =
            (0..20).map(|second| (second, sent("192.0.2.1", 1, &name_server))).collect();
        frames.push((20, sent("192.0.2.1", 1, &clients)));
        assert_eq!(findings(frames, 200), json!([]), "flags {flags:#x}");
    }
    let reflection = export(&TRANSPORT, "2.0.0.0", 300, &[6, 1, 0xBB, 0x9C, 0x40, 0x12, 4]);
    assert_eq!(findings(from_one_router(&[reflection]), 200)[0]["name"], "SYN-ACK reflection");
    // One packet is no handshake, whatever its flags.
    for flags in [0x3F, 0x13, 0x1A] {
        let forged = export(&TRANSPORT, "2.0.0.0", 300, &[6, 0x9C, 0x40, 1, 0xBB, flags, 1]);
        assert_eq!(findings(from_one_router(&[forged]), 200)[0]["match"]["destination_port"], 443);
    }
}

#[test]
fn a_thinly_sampled_crowd_is_no_syn_flood_and_a_flood_still_is() {
    let thin = |seed: u64, [before, then]: [u8; 2]| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut frames = Vec::new();
        for second in 0..35 {
            let (samples, syns) = if second < 30 { (3, before) } else { (150, then) };
            for _ in 0..samples {
                let flags = if rng.u8(..100) < syns { SYN } else { ACK };
                let client = (nth("2.0.0.0", rng.u32(..1 << 20)), rng.u16(32768..));
                let header = sampled_header(&tcp(client, (ip("10.0.0.1"), 443), flags));
                let datagram = sflow("192.0.2.1", &[flow_sample(1000, &[header])]);
                frames.push((second, sent("192.0.2.1", 1, &datagram)));
            }
        }
        findings(frames, 200)
    };
    for seed in 0..10 {
        for percent in [10, 40] {
            assert_eq!(thin(seed, [percent; 2]), json!([]), "{percent} % with seed {seed}");
        }
        for percent in [[10, 90], [2, 40]] {
            assert_eq!(thin(seed, percent)[0]["name"], "SYN flood", "{percent:?} with seed {seed}");
        }
    }
}

#[test]
fn zeros_from_an_exporter_that_keeps_no_ports_are_unknown() {
    let portless = |protocol: u8| export(&TRANSPORT, "2.0.0.0", 5, &[protocol, 0, 0, 0, 0, 0, 1]);
    let with_ports = export(&TRANSPORT, "3.0.0.0", 1, &[17, 0x9C, 0x40, 0, 53, 0, 1]);
    assert_eq!(count(&[portless(6)], "match={protocol='tcp'}"), 5);
    assert_eq!(count(&[portless(6)], "match={fragment=true}"), 0);
    assert_eq!(count(&[portless(1)], "match=replies"), 0);
    assert_eq!(count(&[with_ports, portless(6)], "match={fragment=true}"), 5);
}

#[test]
fn a_field_counts_without_the_one_that_usually_comes_with_it() {
    let pings = [export(&[(32, 2)], "2.0.0.0", 5, &[8, 0])];
    assert_eq!(["match={protocol='icmp'}", "match=requests"].map(|own| count(&pings, own)), [5, 5]);
    let ntp = export(&[(4, 1), (7, 2)], "2.0.0.0", 5, &[17, 0, 123]);
    assert_eq!(count(&[ntp], "match={source_port=123}"), 5);
    for element in [23, 352] {
        let bytes = export(&[(element, 4)], "2.0.0.0", 5, &words(&[1000]));
        assert_eq!(
            count(&[bytes], "count=bits_received --set measure.0.min=1 --set window.slices=1"),
            40_000
        );
    }
}

#[test]
fn each_sflow_agent_behind_a_relay_is_an_exporter() {
    let header = sampled_header(&tcp((ip("1.0.0.1"), 9), (ip("10.0.0.1"), 9), ACK));
    let datagram = |agent: &str, rate: u32, sequence: u32| {
        let mut datagram = sflow(agent, &[flow_sample(rate, std::slice::from_ref(&header))]);
        datagram[16..20].copy_from_slice(&sequence.to_be_bytes());
        datagram
    };
    let both = |n| [datagram("10.9.0.1", 100, n), datagram("10.9.0.2", 200, 7000 + n)];
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(from_one_router(&(0..50).flat_map(both).collect::<Vec<_>>())));
    scratch.vate("replay --flows a.pcap --summary s.json --set flows.exporters=['192.0.2.1']").ok();
    let told = |own: &Value| {
        json!([own["address"], own["datagrams"], own["sampling"], own["sequence_gaps"]])
    };
    let summary = scratch.json("s.json");
    let exporters: Value =
        summary["flows"]["exporters"].as_array().unwrap().iter().map(told).collect();
    assert_eq!(exporters, json!([["10.9.0.1", 50, [100], 0], ["10.9.0.2", 50, [200], 0]]));
}

#[test]
fn a_router_that_falls_silent_is_logged_and_makes_one_window_partial() {
    let flows = v5(0, &fan_in("10.0.0.1", "1.0.0.0", 20));
    for (gap, noticed_in) in [(1, 30), (4, 60)] {
        let mut frames = Vec::new();
        for second in 0..80 {
            frames.push((second, sent("192.0.2.1", 1, &flows)));
            if second <= 20 && second % gap == 0 {
                frames.push((second, sent("192.0.2.2", 1, &flows)));
            }
        }
        let scratch = Scratch::new();
        scratch.write("a.pcap", pcap(frames));
        let outcome = scratch
            .vate("replay --flows a.pcap --exact --min 5 --set window.slices=3 --format jsonl")
            .ok();
        let partial: Vec<u64> =
            (0..).zip(outcome.rows()).filter(|(_, row)| row.partial).map(|(n, _)| n).collect();
        assert_eq!(partial, [noticed_in, noticed_in + 1, noticed_in + 2]);
        assert_eq!(outcome.err.matches("exporter 192.0.2.2 has been silent").count(), 1);
    }
}

#[test]
fn a_router_whose_datagrams_can_no_longer_be_read_is_logged_with_the_reason() {
    let flows = v5(0, &fan_in("10.0.0.1", "1.0.0.0", 20));
    let datagram =
        |second| (second, sent("192.0.2.1", 1, if second < 5 { &flows } else { &flows[..50] }));
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap((0..20).map(datagram)));
    scratch
        .vate("replay --flows a.pcap")
        .ends(0, "nothing that counts for 10 s (10 truncated_datagram)");
}
