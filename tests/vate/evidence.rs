//! What an alert says of its attack, with tcpdump as the judge of its filter.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::alerts::events;
use crate::support::traffic::{ACK, RST, SYN, between, ip, nth, pcap, tcp, udp_between};
use crate::support::tshark::public_captures;
use crate::support::{Scratch, error};

pub type Frames = Vec<(u64, Vec<u8>)>;

/// A host, the first of its clients, and the first of its attackers.
pub const FAMILIES: [[&str; 3]; 2] =
    [["10.10.10.10", "100.64.0.0", "1.0.0.0"], ["2001:db8::7", "3fff:1::", "3fff:2::"]];
pub const ATTACK_AT: u64 = 30;

/// Three in four hold conversations with the web server, and the others ask its name server.
pub fn clients([host, first, _]: [&str; 3], count: u32, seconds: std::ops::Range<u64>) -> Frames {
    let frames_of = |second: u64, n: u32| {
        let client = (nth(first, n), 30_000 + n as u16);
        if n % 4 == 3 {
            let server = (ip(host), 53);
            return vec![
                udp_between(client, server, &[0; 30]),
                udp_between(server, client, &[0; 90]),
            ];
        }
        let server = (ip(host), 443);
        let mut frames = Vec::new();
        if (second + u64::from(n)).is_multiple_of(20) {
            // A real SYN has options.
            let mut syn = Vec::new();
            between(client.0, server.0)
                .tcp(client.1, 443, 1, 1024)
                .syn()
                .write(&mut syn, &[0; 20])
                .unwrap();
            frames.extend([syn, tcp(server, client, SYN | ACK)]);
        }
        frames.extend([tcp(client, server, ACK), tcp(server, client, ACK)]);
        frames
    };
    let of_second = |second| {
        (0..count).flat_map(move |n| frames_of(second, n)).map(move |frame| (second, frame))
    };
    seconds.flat_map(of_second).collect()
}

pub fn reflection(from: IpAddr, port: u16, host: &str) -> Vec<u8> {
    udp_between((from, port), (ip(host), 5000), &[0; 440])
}

/// Writes `a.pcap`, and gives the events of a replay with this alert.
fn replay(scratch: &Scratch, mut frames: Frames, alert: &str, options: &str) -> Vec<Value> {
    frames.sort_by_key(|(second, _)| *second);
    scratch.write("a.pcap", pcap(frames));
    replay_files(scratch, "a.pcap", alert, options)
}

fn replay_files(scratch: &Scratch, files: &str, alert: &str, options: &str) -> Vec<Value> {
    let inside = "--inside 10.10.10.0/24,2001:db8::/32 --set sketch.pool_bits=22 --format jsonl";
    events(
        &scratch
            .vate(&format!("replay {files} {inside} --set alert=[{{name='a',{alert}}}] {options}"))
            .ok()
            .out,
    )
}

/// The share of a capture's packets that tcpdump takes with the event's filter.
fn matched(scratch: &Scratch, file: &str, event: &Value) -> f64 {
    scratch
        .write("filter", event["evidence"]["filter"].as_str().unwrap_or_else(|| panic!("{event}")));
    let count = |options: &str| {
        let out = scratch.shell(&format!("tcpdump --count -r - {options} < {file}")).out;
        out.split(' ').next().unwrap().parse::<f64>().unwrap()
    };
    count("\"$(cat filter)\"") / count("")
}

fn names(event: &Value) -> Vec<&str> {
    let vectors = event["evidence"]["vectors"].as_array().unwrap();
    let mut names: Vec<&str> =
        vectors.iter().map(|vector| vector["name"].as_str().unwrap_or("")).collect();
    names.sort();
    names
}

#[test]
fn the_filter_takes_each_public_attack_and_spares_the_hosts_clients() {
    for capture in public_captures("traces") {
        let (expected, only, client_count, above): (&[&str], _, _, _) =
            match capture.file_stem().unwrap().to_str().unwrap() {
                "ddos-synflood-spoofed" => (&["SYN flood"], "", 1000, 2000),
                "ddos-snmp-reflection" => (&["SNMP reflection"], "", 1000, 2000),
                "ddos-dns-reflection-fragmented" => (
                    &["DNS reflection", "fragments"],
                    "udp and (src port 53 or ip[6:2] & 0x1fff != 0)",
                    12,
                    24,
                ),
                _ => continue,
            };
        let scratch = Scratch::new();
        scratch.write("clients.pcap", pcap(clients(FAMILIES[0], client_count, 0..60)));
        scratch.shell(&format!(
            "tcpdump -r - -w - '{only}' < {} > only.pcap
            first=$(capinfos -TSar only.pcap | cut -f2 | cut -d. -f1)
            editcap -F pcap -t $((1767225600 + {ATTACK_AT} - first)) only.pcap attack.pcap",
            capture.display()
        ));
        for window in [10, 300] {
            let start = &replay_files(
                &scratch,
                "clients.pcap attack.pcap",
                &format!("above={above},window={window}"),
                "",
            )[0];
            let shares = ["attack.pcap", "clients.pcap"].map(|file| matched(&scratch, file, start));
            println!("{}, window {window}: {shares:?}", capture.display());
            assert!(
                names(start) == expected && shares[0] >= 0.8 && shares[1] <= 0.02,
                "{shares:?} {start}"
            );
        }
    }
}

/// The two fragments of a datagram from port 53.
fn fragments(from: IpAddr, host: &str) -> [Vec<u8>; 2] {
    let whole = udp_between((from, 53), (ip(host), 4444), &[7; 1000]);
    [[0x20, 0x00], [0x00, 0x7E]].map(|flags_and_offset: [u8; 2]| {
        let mut frame = whole.clone();
        if from.is_ipv4() {
            frame[20..22].copy_from_slice(&flags_and_offset);
        } else {
            let [high, low] = if flags_and_offset[0] == 0 { 1008u16 } else { 1 }.to_be_bytes();
            frame.splice(
                54..62,
                [17, 0, high, low, 0, 0, 0, 1].into_iter().chain(whole[54..62].iter().copied()),
            );
            frame.truncate(whole.len());
            frame[20] = 44;
        }
        if flags_and_offset[0] == 0 {
            let payload = if from.is_ipv4() { 34 } else { 62 };
            frame[payload..].fill(7);
        }
        frame
    })
}

#[test]
fn so_it_does_for_scans_and_mixed_vectors_in_both_families() {
    for family @ [host, _, first] in FAMILIES {
        let own = (ip(host), 40_000);
        let port = |n: u32| 1024 + (n * 7919 % 60_000) as u16;
        let mixed = |n: u32| match n % 4 {
            0 => vec![reflection(nth(first, n), 123, host)],
            1 => vec![tcp((nth(first, n), port(n)), (ip(host), 443), SYN)],
            2 => fragments(nth(first, n), host).into(),
            _ => vec![udp_between((nth(first, n), port(n)), (ip(host), 53), &[0; 1200])],
        };
        let ping = |n: u32| {
            let mut frame = Vec::new();
            match between(nth(first, n), ip(host)) {
                packet if ip(host).is_ipv4() => {
                    packet.icmpv4_echo_request(1, 1).write(&mut frame, &[0; 900])
                }
                packet => packet.icmpv6_echo_request(1, 1).write(&mut frame, &[0; 900]),
            }
            .unwrap();
            vec![frame]
        };
        type Attack<'a> = &'a dyn Fn(u32) -> Vec<Vec<u8>>;
        let attacks: [(Attack, &str, &[&str]); 4] = [
            (&|n| vec![tcp(own, (nth(first, n), 22), SYN)], "peers", &["scan of port 22"]),
            (&|n| vec![tcp((own.0, port(n)), (ip(first), n as u16), SYN)], "ports", &["port scan"]),
            (&ping, "sources", &["ICMP flood"]),
            (&mixed, "peers", &["DNS reflection", "SYN flood", "UDP flood", "fragments"]),
        ];
        let scratch = Scratch::new();
        let ordinary = clients(family, 1000, 0..ATTACK_AT + 5);
        scratch.write("clients.pcap", pcap(ordinary));
        for (attack, count, expected) in attacks {
            // It takes four seconds to pass the threshold.
            let frames = (0..2000).flat_map(|n| {
                attack(n).into_iter().map(move |frame| (ATTACK_AT + u64::from(n) / 400, frame))
            });
            scratch.write("attack.pcap", pcap(frames));
            let start = &replay_files(
                &scratch,
                "clients.pcap attack.pcap",
                "above=2400,window=10",
                &format!("--set measure.0.count={count}"),
            )[0];
            let shares = ["attack.pcap", "clients.pcap"].map(|file| matched(&scratch, file, start));
            let has_names = expected.iter().all(|name| names(start).contains(name));
            assert!(has_names && shares[0] >= 0.95 && shares[1] == 0.0, "{shares:?} {start}");
        }
    }
}

#[test]
fn the_start_has_the_vector_the_rates_some_peers_and_a_pcap_though_the_packets_have_stopped() {
    let scratch = Scratch::new();
    let [host, _, first] = FAMILIES[0];
    let flood = (0..3000).map(|n| (0, reflection(nth(first, n), 123, host)));
    let downloads =
        (0..40_000).map(|n| (0, tcp((nth("2.0.0.0", n % 20), 443), (ip(host), 40_000), ACK)));
    let much_later = (9, reflection(ip(first), 123, "10.10.10.11"));
    let frames = flood.chain(downloads).chain([much_later]).collect();
    let start = &replay(&scratch, frames, "above=500", "--last --set evidence.folder=found")[0];
    let evidence = &start["evidence"];
    let vector = &evidence["vectors"][0];
    assert_eq!(
        (names(start), &vector["match"]),
        (vec!["NTP reflection"], &json!({"protocol": "udp", "source_port": 123}))
    );
    assert!(vector["share"].as_f64() > Some(0.95) && start["threshold"] == 500);
    assert_eq!(evidence["filter"], "dst host 10.10.10.10 and udp src port 123");
    assert_eq!(evidence["packets_per_second"], 43_000);
    assert_eq!(evidence["bits_per_second"], 8 * (3000 * 468 + 40_000 * 40));
    let peers = evidence["peers"].as_array().unwrap();
    assert!(
        peers.len() == 8 && peers.iter().all(|peer| peer.as_str().unwrap().starts_with("1.0."))
    );
    assert!(matched(&scratch, evidence["pcap"].as_str().unwrap(), start) > 0.95);
    let table = scratch.vate("replay a.pcap --set alert=[{name='a',above=500}]").ok().out;
    assert!(table.contains("% NTP reflection (udp, source port 123)"), "{table}");
}

#[test]
fn more_of_what_the_host_had_before_is_no_vector() {
    let family = FAMILIES[0];
    for (window, before) in [(10, 0..ATTACK_AT), (300, 0..ATTACK_AT), (10, 0..0)] {
        let scratch = Scratch::new();
        let frames =
            [clients(family, 1000, before), clients(family, 4000, ATTACK_AT..ATTACK_AT + 5)];
        let alert = format!("above=2000,window={window}");
        let start = &replay(&scratch, frames.concat(), &alert, "")[0];
        assert!(names(start).is_empty() && start["evidence"]["filter"].is_null(), "{start}");
    }
}

#[test]
fn a_slow_scan_is_named_and_its_answers_are_not_taken_for_the_attack() {
    let [host, _, first] = FAMILIES[0];
    let probe = |n: u32| {
        let (own, target) = ((ip(host), 40_000), (nth(first, n), 22));
        [tcp(own, target, SYN), tcp(target, own, RST | ACK)].map(|frame| (u64::from(n / 10), frame))
    };
    let start = &replay(&Scratch::new(), (0..1500).flat_map(probe).collect(), "above=1000", "")[0];
    assert_eq!(
        (names(start), &start["evidence"]["host_is"]),
        (vec!["scan of port 22"], &json!("source"))
    );
}

#[test]
fn a_resolver_keeps_its_answers_and_a_measures_match_keeps_the_vector_within_it() {
    let scratch = Scratch::new();
    let [host, servers, first] = FAMILIES[0];
    let answer =
        |from, bytes: u32| udp_between((from, 53), (ip(host), 5000), &vec![0; bytes as usize]);
    let usual: Frames = (0..35)
        .flat_map(|second| (0..500).map(move |n| (second, answer(nth(servers, n), 60 + n % 300))))
        .collect();
    scratch.write("usual.pcap", pcap(usual));
    scratch.write(
        "attack.pcap",
        pcap((0..3000).map(|n| (ATTACK_AT, answer(nth(first, n), 1100 + n % 300)))),
    );
    for options in ["", "--set measure.0.match={length='1000-1500'}"] {
        let start =
            &replay_files(&scratch, "usual.pcap attack.pcap", "above=1000,window=10", options)[0];
        let shares = ["attack.pcap", "usual.pcap"].map(|file| matched(&scratch, file, start));
        assert_eq!((names(start), shares), (vec!["DNS reflection"], [1.0, 0.0]), "{start}");
    }
}

#[test]
fn the_limit_follows_an_attack_that_changes_and_the_end_repeats_the_start() {
    let scratch = Scratch::new();
    let family @ [host, _, first] = FAMILIES[0];
    let wave = |seconds: std::ops::Range<u64>, port: u16, sources: u32| {
        seconds.flat_map(move |second| {
            (0..sources).map(move |n| {
                (second, reflection(nth(first, u32::from(port) << 16 | n), port, host))
            })
        })
    };
    let mut frames = clients(family, 200, 0..120);
    frames.extend(wave(30..33, 123, 30_000).chain(wave(33..53, 389, 1500)).chain(wave(
        90..92,
        389,
        1500,
    )));
    let events = replay(&scratch, frames, "above=1000,window=10,limit=0", "--summary s.json");
    let named: Vec<_> = events.iter().map(|event| names(event).concat()).collect();
    assert_eq!(named, ["NTP reflection", "NTP reflection", "CLDAP reflection", "CLDAP reflection"]);

    // Only the first second of each alert passes. The gate needs no vector for the second wave.
    assert_eq!(scratch.json("s.json")["limited"], 2 * 30_000 + 21 * 1500);
    assert!(error(events[2]["evidence"]["packets_per_second"].as_u64().unwrap(), 1900) < 0.05);
}

#[test]
fn ordinary_traffic_that_is_only_like_an_attack_is_no_vector() {
    let family @ [host, first, strangers] = FAMILIES[0];
    let server = (ip(host), 443);
    let sized = |from: IpAddr, bytes: usize| udp_between((from, 40_000), server, &vec![0; bytes]);
    let at_attack = |frames: &dyn Fn(IpAddr) -> Vec<Vec<u8>>| -> Frames {
        (0..3000).flat_map(|n| frames(nth(strangers, n))).map(|frame| (ATTACK_AT, frame)).collect()
    };
    let handshakes =
        at_attack(&|from| [SYN, ACK].map(|flags| tcp((from, 40_000), server, flags)).into());
    let other_host = vec![(0, reflection(ip(first), 123, "10.10.10.11"))];
    let long_then_short = (0..ATTACK_AT).flat_map(|second| {
        (0..1000).map(move |n| (second, sized(nth(first, n), if second == 0 { 1200 } else { 50 })))
    });
    let full_segment = |n: u32| {
        let mut frame = Vec::new();
        between(nth(strangers, n), server.0)
            .tcp(30_000 + n as u16, 443, 1, 1024)
            .ack(1)
            .write(&mut frame, &[0; 1400])
            .unwrap();
        (ATTACK_AT, frame)
    };
    for frames in [
        [other_host, handshakes],
        [long_then_short.collect(), at_attack(&|from| vec![sized(from, 50)])],
        [clients(family, 1000, 0..ATTACK_AT), (0..3000).map(full_segment).collect()],
    ] {
        let start = &replay(&Scratch::new(), frames.concat(), "above=2000,window=10", "")[0];
        assert!(names(start).is_empty(), "{start}");
    }
}

#[test]
fn neither_a_probe_nor_a_slow_rise_nor_random_ports_hide_an_attack() {
    let family @ [host, _, first] = FAMILIES[0];
    let wave = |second: u64, sources: u32| {
        (0..sources).map(move |n| (second, reflection(nth(first, n), 123, host)))
    };
    let to_random_port = |n: u32| {
        (
            70,
            udp_between(
                (nth(first, n), 2000 + n as u16),
                (ip(host), 1024 + (n * 7919 % 60_000) as u16),
                &[0; 30],
            ),
        )
    };
    let scratch = Scratch::new();
    scratch.write("clients.pcap", pcap(clients(family, 1000, 0..71)));
    let attacks: [(Frames, &str); 3] = [
        (wave(35, 300).chain(wave(70, 3000)).collect(), "NTP reflection"),
        (
            (45..71).flat_map(|second| wave(second, 50 * (second as u32 - 44))).collect(),
            "NTP reflection",
        ),
        ((0..3000).map(to_random_port).collect(), "UDP flood"),
    ];
    for (attack, name) in attacks {
        scratch.write("attack.pcap", pcap(attack));
        let start =
            &replay_files(&scratch, "clients.pcap attack.pcap", "above=2000,window=10", "")[0];
        let shares = ["attack.pcap", "clients.pcap"].map(|file| matched(&scratch, file, start));
        assert!(
            names(start) == [name] && shares[0] > 0.95 && shares[1] == 0.0,
            "{shares:?} {start}"
        );
    }
}

#[test]
fn a_flood_like_the_customers_is_a_suspect_and_neither_it_nor_its_answers_are_vectors() {
    let family @ [host, _, first] = FAMILIES[0];
    let (web, dns) = ((ip(host), 443), (ip(host), 53));
    type Exchange<'a> = &'a dyn Fn((IpAddr, u16)) -> [Vec<u8>; 2];
    let floods: [(Exchange, &str); 2] = [
        (&|from| [tcp(from, web, ACK), tcp(web, from, RST)], "ACK flood"),
        (&|from| [udp_between(from, dns, &[0; 30]), udp_between(dns, from, &[0; 90])], "DNS flood"),
    ];
    for (exchange, name) in floods {
        let mut frames = clients(family, 1000, 0..ATTACK_AT + 1);
        let flood = (0..5000).flat_map(|n| exchange((nth(first, n), 30_000 + n as u16)));
        frames.extend(flood.map(|frame| (ATTACK_AT, frame)));
        let start = &replay(&Scratch::new(), frames, "above=2000,window=10", "")[0];
        let evidence = &start["evidence"];
        assert!(names(start).is_empty() && evidence["filter"].is_null(), "{start}");
        assert!(
            evidence["suspects"][0]["name"] == name && evidence["host_is"] == "destination",
            "{start}"
        );
    }
}

#[test]
fn neither_a_crowd_nor_a_new_service_nor_what_the_host_has_asked_for_is_named() {
    let family @ [host, _, first] = FAMILIES[0];
    let (web, game) = ((ip(host), 443), (ip(host), 7777));
    let peers = || (0..4000).map(|n| (nth(first, n), 30_000 + n as u16));
    let crowd = peers().flat_map(|from| {
        let flags = if from.1 % 3 == 0 { &[SYN][..] } else { &[SYN, ACK] };
        flags.iter().map(move |&flags| tcp(from, web, flags))
    });
    let players = peers().flat_map(|from| {
        [(from, game), (game, from), (from, game)].map(|(from, to)| udp_between(from, to, &[0; 99]))
    });
    let lookups = peers().flat_map(|(server, port)| {
        let ends = [(ip(host), port), (server, 53)];
        [udp_between(ends[0], ends[1], &[0; 30]), udp_between(ends[1], ends[0], &[0; 90])]
    });
    let mail = peers().flat_map(|(server, port)| {
        let (own, far) = ((ip(host), port), (server, 25));
        [tcp(own, far, SYN), tcp(far, own, SYN | ACK), tcp(own, far, ACK), tcp(far, own, ACK)]
    });
    for (new, counts) in [
        (crowd.collect::<Vec<_>>(), &["peers", "sources"][..]),
        (players.collect(), &["peers", "sources", "destinations"]),
        (lookups.collect(), &["sources"]),
        (mail.collect(), &["sources"]),
    ] {
        let mut frames = clients(family, 1000, 0..ATTACK_AT + 1);
        frames.extend(new.into_iter().map(|frame| (ATTACK_AT, frame)));
        for count in counts {
            let options = format!("--set measure.0.count={count}");
            let start =
                &replay(&Scratch::new(), frames.clone(), "above=2000,window=10", &options)[0];
            assert!(
                names(start).is_empty() && start["evidence"]["suspects"] == json!([]),
                "{start}"
            );
            assert_eq!(start["evidence"]["host_is"], "destination");
        }
    }
}

#[test]
fn the_filter_takes_an_attack_of_any_protocol_with_ports() {
    const OTHERS_WITH_PORTS: [u8; 3] = [33, 132, 136];
    let scratch = Scratch::new();
    for [host, _, attackers] in FAMILIES {
        for protocol in OTHERS_WITH_PORTS {
            let frame = |n: u32, port: u16| {
                let mut frame =
                    udp_between((nth(attackers, n), port), (ip(host), 5000 + n as u16), &[0; 40]);
                frame[if ip(host).is_ipv4() { 23 } else { 20 }] = protocol;
                (0, frame)
            };
            let flood = |port| (0..600).map(|n| frame(n, port)).collect::<Frames>();
            let event = &replay(&scratch, flood(123), "above=300", "")[0];
            scratch.write("other.pcap", pcap(flood(124)));
            let shares = ["a.pcap", "other.pcap"].map(|file| matched(&scratch, file, event));
            assert_eq!(shares, [1.0, 0.0], "{event}");
        }
    }
}
