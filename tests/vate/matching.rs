//! Measures that count only some packets, and alerts on what cannot be a host.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::support::appliance::LOOPING;
use crate::support::traffic::{
    ACK, RST, SYN, between, fan_in, ip, nth, pcap, tcp, udp, udp_between,
};
use crate::support::{Scratch, error};

/// The manual's recipe under this heading.
fn recipe(heading: &str) -> &'static str {
    let (_, text) =
        include_str!("../../docs/counting.md").split_once(&format!("**{heading}.**")).unwrap();
    text.split("```").nth(1).unwrap().strip_prefix("toml").unwrap()
}

/// The hosts that reach 100, each after its measure. The sketch must agree with the exact count.
fn named(settings: &str, frames: &[Vec<u8>]) -> Vec<String> {
    let scratch = Scratch::new();
    scratch.write("a.toml", settings);
    scratch.write("a.pcap", pcap(frames.iter().map(|frame| (0, frame.clone()))));
    let line = "replay a.pcap -c a.toml --inside 192.0.2.0/24 --set sketch.pool_bits=20";
    let [exact, sketched] = ["--exact", ""].map(|engine| {
        let rows = scratch.rows(&format!("{line} {engine}")).into_iter();
        rows.map(|row| (format!("{} {}", row.measure, row.host), row.count))
            .collect::<BTreeMap<_, _>>()
    });
    assert!(exact.keys().eq(sketched.keys()));
    assert!(exact.iter().all(|(host, &count)| error(sketched[host], count) < 0.06));
    exact.into_keys().collect()
}

#[test]
fn requests_tell_scanners_from_servers_victims_and_backscatter() {
    let mut frames = Vec::new();
    for n in 1..=250 {
        let (ours, theirs, port) = (nth("192.0.2.0", n), nth("198.51.100.0", n), 30_000 + n as u16);
        let mut exchange = |client: IpAddr, server: IpAddr| {
            frames.push(udp_between((client, port), (server, 53), b""));
            frames.push(udp_between((server, 53), (client, port), b""));
        };
        exchange(theirs, ip("192.0.2.53"));
        exchange(ours, ip("203.0.113.53"));
        let (scanner, victim) = ((ip("203.0.113.9"), port), (ip("192.0.2.7"), n as u16));
        frames.extend([
            tcp(scanner, victim, SYN),
            tcp(victim, scanner, RST | ACK),
            tcp((ip("203.0.113.80"), 80), (ours, port), SYN | ACK),
            tcp((ip("192.0.2.66"), 40_000), (theirs, 22), SYN),
            tcp((ip("203.0.113.66"), 40_000), (ours, 22), SYN),
        ]);
    }
    let recipes = [recipe("Who scans us"), recipe("Which of ours scans")].concat();
    let scanners =
        ["our scanners 192.0.2.66", "port scanners 203.0.113.9", "scanners 203.0.113.66"];
    assert_eq!(named(&recipes, &frames), scanners);
    assert_eq!(named(&recipes.replace("match = \"requests\"", ""), &frames).len(), 8);
}

#[test]
fn the_recipes_pick_out_the_victims_of_reflection_and_of_a_syn_flood() {
    let from = |n: u32, port| (nth("198.18.0.0", n), port);
    let clients = (0..400).map(|n| tcp(from(n, 30_000), (ip("192.0.2.80"), 443), ACK));
    let reflectors =
        (0..300).map(|n| udp_between(from(n, 123), (ip("192.0.2.7"), 5000), &[0; 440]));
    let flood = (0..500).map(|n| tcp(from(n, 999), (ip("192.0.2.25"), 25), SYN));
    let frames: Vec<_> = clients.chain(reflectors).chain(flood).collect();
    let recipes = [recipe("A SYN flood"), recipe("Reflection"), "[[measure]]"].concat();
    let all = ["peers 192.0.2.25", "peers 192.0.2.7", "peers 192.0.2.80"];
    assert_eq!(
        named(&recipes, &frames),
        [&all[..], &["reflectors 192.0.2.7", "syn sources 192.0.2.25"]].concat()
    );
}

/// A packet of any kind, from a source of its own.
fn any_packet(rng: &mut fastrand::Rng, n: u32) -> Vec<u8> {
    let is_v6 = rng.bool();
    let (from, to) = if is_v6 {
        (nth("3fff::", n), ip("2001:db8::7"))
    } else {
        (nth("1.0.0.0", n), ip("192.0.2.7"))
    };
    let mut port =
        || rng.choice([0, 53, 123, 1023, 1024, 1900, 2047, 2048, 40_000, 65_535]).unwrap();
    let ends = [(from, port()), (to, port())];
    let mut frame = Vec::new();
    match (rng.u8(..8), is_v6) {
        (0..3, _) => frame = tcp(ends[0], ends[1], rng.u8(..)),
        (3..6, _) => frame = udp_between(ends[0], ends[1], &vec![0; rng.usize(..600)]),
        (6, false) => between(from, to).icmpv4_echo_request(1, 1).write(&mut frame, b"").unwrap(),
        (_, false) => between(from, to).icmpv4_echo_reply(1, 1).write(&mut frame, b"").unwrap(),
        (6, true) => between(from, to).icmpv6_echo_request(1, 1).write(&mut frame, b"").unwrap(),
        (_, true) => between(from, to).icmpv6_echo_reply(1, 1).write(&mut frame, b"").unwrap(),
    }
    // It becomes a first fragment, or a later one.
    match (rng.u8(..10), is_v6) {
        (kind @ 0..2, false) => {
            frame[20..22].copy_from_slice(&[[0x20, 0], [0, 185]][usize::from(kind)])
        }
        (kind @ 0..2, true) => {
            let header = [frame[20], 0, 0, [1, 184][usize::from(kind)], 0, 0, 0, 1];
            frame.splice(54..54, header);
            frame[20] = 44;
            let length = frame.len() as u16 - 54;
            frame[18..20].copy_from_slice(&length.to_be_bytes());
        }
        _ => {}
    }
    frame.resize(frame.len().max(60), 0);
    frame
}

#[test]
fn every_kind_of_match_agrees_with_tshark_in_both_families_and_inside_a_tunnel() {
    let service = "(udp.srcport < 1024 || udp.srcport == 1900)";
    let fragment = "(ip.flags.mf == 1 || ip.frag_offset > 0 || ipv6.fraghdr)";
    let questions = [
        (
            "'requests'",
            format!(
                "(tcp.flags.syn == 1 && tcp.flags.ack == 0) || icmp.type == 8 || icmpv6.type == 128 || (udp && !{service})"
            ),
        ),
        (
            "'replies'",
            format!(
                "(tcp.flags.syn == 1 && tcp.flags.ack == 1) || tcp.flags.reset == 1 || icmp.type == 0 || icmpv6.type == 129 || {service}"
            ),
        ),
        (
            "{ protocol = 'udp', source_port = [53, 123, '1024-2047'] }",
            "udp.srcport in {53, 123, 1024..2047}".into(),
        ),
        ("{ destination_port = 0 }", "udp.dstport == 0 || tcp.dstport == 0".into()),
        (
            "{ flags = ['syn,ack', 'none'] }",
            "tcp.flags & 0x17 == 0x12 || (tcp && !(tcp.flags & 0x17))".into(),
        ),
        (
            "{ protocol = 'icmp' }",
            "ip.proto == 1 || ipv6.nxt == 58 || ipv6.fraghdr.nxt == 58".into(),
        ),
        ("{ fragment = true }", fragment.into()),
        (
            "[{ fragment = false, length = '100-400' }, { protocol = 6 }]",
            format!(
                "(!{fragment} && (ip.len in {{100..400}} || ipv6.plen in {{60..360}})) || ip.proto == 6 || ipv6.nxt == 6 || ipv6.fraghdr.nxt == 6"
            ),
        ),
    ];
    let scratch = Scratch::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let frames: Vec<_> = (0..3000).map(|n| any_packet(&mut rng, n)).collect();
    scratch.write("plain", pcap(frames.iter().map(|frame| (0, frame.clone()))));
    let in_vxlan = |frame: &Vec<u8>| {
        udp_between(
            (ip("9.0.0.1"), 53),
            (ip("9.0.0.2"), 4789),
            &[&[8, 0, 0, 0, 0, 0, 1, 0], &frame[..]].concat(),
        )
    };
    scratch.write("tunnel", pcap(frames.iter().map(|frame| (0, in_vxlan(frame)))));

    for (matching, filter) in questions {
        let options = "-n -o ip.defragment:FALSE -o ipv6.defragment:FALSE";
        let by_tshark =
            scratch.shell(&format!("tshark -r plain {options} -Y '{filter}'")).out.lines().count()
                as u64;
        scratch.write(
            "a.toml",
            format!(
                "network.inside = ['192.0.2.7', '2001:db8::7']\n[[measure]]\nmatch = {matching}"
            ),
        );
        for input in ["plain", "tunnel --set network.decapsulate=['vxlan']"] {
            let rows =
                scratch.rows(&format!("replay {input} -c a.toml --exact --min 1 --summary s.json"));
            assert_eq!(
                (rows.len(), rows.iter().map(|row| row.count).sum()),
                (2, by_tshark),
                "{matching}"
            );
            let summary = scratch.json("s.json");
            assert_eq!(
                [&summary["counted"], &summary["skipped"]["no_measure"]],
                [by_tshark, 3000 - by_tshark]
            );
        }
    }
}

#[test]
fn a_state_file_is_for_one_match_however_that_is_spelled() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    scratch.write("a.toml", format!("{LOOPING}state.file = 'state'"));
    let run = |matching: &str| {
        scratch.vate(&format!("run -c a.toml --duration 200ms --set measure.0.match={matching}"))
    };
    run("{protocol='udp',destination_port=[53,54]}").ok();
    run("{destination_port='53-54',protocol=17}").ends(0, "restored state");
    run("requests").ends(0, "matching requests here and");
}

#[test]
fn what_cannot_be_a_host_has_rows_but_alerts_only_if_its_own_range_is_named() {
    let scratch = Scratch::new();
    let groups = [
        "224.0.0.251",
        "239.255.255.250",
        "255.255.255.255",
        "0.0.0.0",
        "192.0.2.7",
        "ff02::fb",
        "::",
    ];
    let sender = |group: IpAddr, n| nth(if group.is_ipv4() { "198.18.0.1" } else { "3fff::1" }, n);
    let frames = groups
        .map(ip)
        .into_iter()
        .flat_map(|group| (0..150).map(move |n| (0, udp(sender(group, n), group))));
    scratch.write("a.pcap", pcap(frames));
    let alerted = |above: &str, more: &str| {
        let line = format!(
            "replay a.pcap --exact --format jsonl --set alert=[{{name='a',above={above}}}] {more}"
        );
        let out = scratch.vate(&line).ok().out;
        let (events, rows): (Vec<_>, Vec<_>) =
            out.lines().partition(|line| line.contains("\"state\""));
        assert_eq!(rows.len(), groups.len());
        let host = |event: &str| {
            serde_json::from_str::<serde_json::Value>(event).unwrap()["host"]
                .as_str()
                .unwrap()
                .to_string()
        };
        events.into_iter().map(host).collect::<Vec<_>>()
    };
    assert_eq!(alerted("100", ""), ["192.0.2.7"]);
    assert_eq!(alerted("{'128.0.0.0/1'=100,'::/0'=100}", ""), ["192.0.2.7"]);
    assert_eq!(alerted("100", "--set measure.0.host_prefix={v4=24,v6=64}"), ["192.0.2.0/24"]);
    let named = "{'239.0.0.0/8'=100,'255.255.255.255'=100,'ff00::/8'=100}";
    assert_eq!(alerted(named, ""), ["239.255.255.250", "255.255.255.255", "ff02::fb"]);
}
