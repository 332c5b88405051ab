//! Alerts on rates: their evidence, their fair share, and the configurations that come with vate.

use std::net::IpAddr;

use serde_json::Value;

use crate::support::export::{
    IPFIX, V9, flow_sample, message, octets, options_template, sampled_header,
};
use crate::support::export::{sent, set, sflow, template, words};
use crate::support::traffic::{ACK, SYN, frames_of, ip, nth, pcap, tcp, udp_between};
use crate::support::tshark::public_captures;
use crate::support::{Scratch, error};

const HOST: &str = "198.51.100.7";

/// Replays with these options, and returns the starts of alerts.
fn starts(scratch: &Scratch, options: &str) -> Vec<Value> {
    let out = scratch.vate(&format!("replay --format jsonl {options}")).ok().out;
    let lines = out.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["state"] == "start").collect()
}

fn names(start: &Value, field: &str) -> Vec<String> {
    let vectors = start["evidence"][field].as_array().unwrap();
    vectors.iter().map(|vector| vector["name"].as_str().unwrap_or("?").into()).collect()
}

fn datagram(from: IpAddr, ports: [u16; 2], length: usize) -> Vec<u8> {
    udp_between((from, ports[0]), (ip(HOST), ports[1]), &vec![0; length - 28])
}

/// A web server's 200 clients, each with a packet in each second.
fn clients(seconds: std::ops::Range<u64>) -> impl Iterator<Item = (u64, Vec<u8>)> {
    let packet = |n| tcp((nth("100.64.0.0", n), 40_000 + n as u16), (ip(HOST), 443), ACK);
    seconds.flat_map(move |second| (0..200).map(move |n| (second, packet(n))))
}

/// An attack as a router that samples one packet in 1,000 sees it.
struct Attack {
    name: &'static str,
    packets_a_second: u64,
    sources: u32,
    protocol: u8,
    ports: [u16; 2],
    length: usize,
}

const ATTACKS: [Attack; 3] = [
    Attack {
        name: "NTP reflection",
        packets_a_second: 534_000,
        sources: 3000,
        protocol: 17,
        ports: [123, 80],
        length: 468,
    },
    Attack {
        name: "SYN flood",
        packets_a_second: 500_000,
        sources: 1 << 24,
        protocol: 6,
        ports: [0, 443],
        length: 40,
    },
    Attack {
        name: "UDP flood",
        packets_a_second: 89_000,
        sources: 50,
        protocol: 17,
        ports: [0, 8080],
        length: 1400,
    },
];

impl Attack {
    /// Returns the source and the ports of each packet that is sampled in a second.
    fn sampled(&self, second: u64) -> Vec<(IpAddr, [u16; 2])> {
        let mut random = fastrand::Rng::with_seed(second);
        let packet = |_| {
            let source = if self.ports[0] == 0 { random.u16(32_768..) } else { self.ports[0] };
            (nth("32.0.0.0", random.u32(..self.sources)), [source, self.ports[1]])
        };
        (0..self.samples_in(second)).map(packet).collect()
    }

    /// Picks each packet of a second by chance, as a router does.
    fn samples_in(&self, second: u64) -> usize {
        let mut random = fastrand::Rng::with_seed(!second);
        (0..self.packets_a_second).filter(|_| random.u32(..1000) == 0).count()
    }

    fn as_sflow(&self, second: u64) -> Vec<Vec<u8>> {
        let sample = |(from, ports): (IpAddr, [u16; 2])| {
            let mut frame = match self.protocol {
                6 => tcp((from, ports[0]), (ip(HOST), ports[1]), SYN),
                _ => datagram(from, ports, self.length),
            };
            frame.truncate(64);
            flow_sample(1000, &[sampled_header(&frame)])
        };
        let samples: Vec<_> = self.sampled(second).into_iter().map(sample).collect();
        samples.chunks(10).map(|samples| sflow("192.0.2.1", samples)).collect()
    }

    /// The rate comes in an options record, and each packet is a flow.
    fn as_netflow(&self, second: u64) -> Vec<Vec<u8>> {
        let fields = [(8, 4), (12, 4), (7, 2), (11, 2), (4, 1), (6, 1), (2, 4), (1, 4)];
        let record = |(from, ports): (IpAddr, [u16; 2])| {
            let flags = if self.protocol == 6 { SYN } else { 0 };
            let ports = ports.map(u16::to_be_bytes).concat();
            let counts = words(&[1, self.length as u32]);
            [octets(from), octets(ip(HOST)), ports, vec![self.protocol, flags], counts].concat()
        };
        let records: Vec<u8> = self.sampled(second).into_iter().flat_map(record).collect();
        let sampler = [options_template(V9, 257, &[(1, 4), (34, 4)]), set(257, &words(&[0, 1000]))];
        vec![message(V9, 0, &[sampler.concat(), template(V9, 256, &fields), set(256, &records)])]
    }
}

#[test]
fn at_one_in_1000_the_example_for_flows_names_each_attack_and_its_rate() {
    let scratch = Scratch::new();
    scratch.write("a.toml", include_str!("../../conf/flows.toml"));
    for attack in &ATTACKS {
        for export in [Attack::as_sflow, Attack::as_netflow] {
            let of_second = |second| {
                let datagrams = export(attack, second).into_iter();
                datagrams.map(move |datagram| (second, sent("192.0.2.1", 9, &datagram)))
            };
            let mut errors = Vec::new();
            for first in (0..200).step_by(10) {
                scratch.write("a.pcap", pcap((first..first + 8).flat_map(of_second)));
                let starts = starts(&scratch, "-c a.toml --flows a.pcap --set sketch.pool_bits=20");
                assert!(!starts.is_empty(), "{}", attack.name);
                for start in starts {
                    assert_eq!(
                        (&start["host"], names(&start, "vectors")),
                        (&HOST.into(), vec![attack.name.into()])
                    );
                    let rate = |field: &str| start["evidence"][field].as_u64().unwrap();
                    let bits = rate("bits_per_second");
                    assert!(
                        error(bits, rate("packets_per_second") * 8 * attack.length as u64) < 0.001
                    );
                    errors.push(error(bits, attack.packets_a_second * 8 * attack.length as u64));
                }
            }
            // The bots' alert has about 360 samples, whose standard error is 5 %.
            let within_a_tenth = errors.iter().filter(|&&error| error < 0.1).count();
            assert!(10 * within_a_tenth >= 9 * errors.len(), "{}: {errors:?}", attack.name);
        }
    }
}

#[test]
fn records_that_come_in_even_bursts_give_their_rate_and_no_spikes() {
    let scratch = Scratch::new();
    let burst = |second: u64| {
        let attack =
            Attack { packets_a_second: if second < 20 { 50_000 } else { 2_500_000 }, ..ATTACKS[1] };
        (second, sent("192.0.2.1", 9, &attack.as_netflow(second)[0]))
    };
    scratch.write("a.pcap", pcap((0..40).step_by(5).map(burst)));
    let options =
        "--set measure=[{count='packets_received'}] --set alert=[{name='a',above='300k'}]";
    let start = &starts(&scratch, &format!("--flows a.pcap {options}"))[0];
    assert!(
        error(start["evidence"]["packets_per_second"].as_u64().unwrap(), 500_000) < 0.1,
        "{start}"
    );
}

#[test]
fn a_long_flow_is_spread_over_its_length_by_any_clock_and_unknown_sampling_gives_a_lower_bound() {
    let scratch = Scratch::new();
    // The elements of the times, and their values for a flow of 60 s.
    let clocks = [
        (&[(22, 4), (21, 4)][..], &[u32::MAX - 9_999, 50_000][..]),
        (&[(150, 4), (151, 4)], &[100, 160]),
        (&[(152, 8), (153, 8)], &[9, 0, 9, 60_000]),
        (&[(156, 8), (157, 8)], &[100, 7, 160, 7]),
        (&[(158, 4), (159, 4)], &[61_000_000, 1_000_000]),
        (&[(161, 4)], &[60_000]),
    ];
    for (one_in, (elements, times)) in [1, 0, 10, 1, 1, 1].into_iter().zip(clocks) {
        let fields = [&[(8, 4), (12, 4), (2, 4), (34, 4)], elements].concat();
        let record = |n| {
            let counts = words(&[6000 / one_in.max(1), one_in]);
            [octets(nth("32.0.0.0", n)), octets(ip(HOST)), counts, words(times)].concat()
        };
        let records: Vec<u8> = (0..300).flat_map(record).collect();
        let export = message(IPFIX, 0, &[template(IPFIX, 256, &fields), set(256, &records)]);
        scratch.write("a.pcap", pcap([(0, sent("192.0.2.1", 9, &export))]));
        let rows = scratch
            .rows("replay --flows a.pcap --set report.windows=[1] --set measure=[{count='packets_received'}]");
        assert!(rows.len() == 60 && rows.iter().all(|row| row.count == 30_000), "{rows:?}");
        let width = rows[0].high.map(|high| high - rows[0].low);
        assert_eq!(width.map(|width| width > 0), (one_in > 0).then_some(one_in > 1));
    }
}

#[test]
fn one_heavy_flow_record_outweighs_many_light_ones_in_the_evidence() {
    let scratch = Scratch::new();
    let fields = [(8, 4), (12, 4), (7, 2), (11, 2), (4, 1), (2, 4), (1, 4)];
    let record = |from: IpAddr, port: u32, packets: u32| {
        let counts = words(&[packets, 1000 * packets]);
        [
            octets(from),
            octets(ip(HOST)),
            words(&[(40_000 + u32::from(octets(from)[3])) << 16 | port]),
            vec![17],
            counts,
        ]
        .concat()
    };
    let export = |second| {
        let mut records: Vec<u8> =
            (0..1000).flat_map(|n| record(nth("100.64.0.0", n), 7777, 5)).collect();
        if second >= 20 {
            records.extend(record(ip("203.0.113.9"), 9, 95_000));
        }
        let datagram = message(IPFIX, 0, &[template(IPFIX, 256, &fields), set(256, &records)]);
        (second, sent("192.0.2.1", 9, &datagram))
    };
    scratch.write("a.pcap", pcap((0..25).map(export)));
    let options = "--flows a.pcap --set measure=[{count='bits_received'}] --set alert=[{name='a',above='100M'}]";
    let evidence = &starts(&scratch, options)[0]["evidence"];
    assert_eq!(evidence["filter"], format!("dst host {HOST} and udp dst port 9"));
    assert!(
        evidence["peers"][0] == "203.0.113.9"
            && evidence["vectors"][0]["share"].as_f64() > Some(0.7)
    );
}

#[test]
fn the_evidence_weighs_what_the_measure_counts_and_lists_the_heaviest_peers() {
    let scratch = Scratch::new();
    let mut frames: Vec<_> = clients(0..25).collect();
    for second in 20..25 {
        // Three reflectors have nine tenths of the bits, and forged SYNs three quarters of the packets.
        frames.extend(
            (0..3000).map(|n| (second, datagram(nth("203.0.113.1", n % 3), [123, 80], 1200))),
        );
        let syn = |n| tcp((nth("32.0.0.0", n), 1024 + n as u16), (ip(HOST), 443), SYN);
        frames.extend((0..9000).map(|n| (second, syn(n))));
    }
    frames.sort_by_key(|(second, _)| *second);
    scratch.write("a.pcap", pcap(frames));
    let options = "a.pcap --set measure=[{count='bits_received'},{count='packets_received'}] --set \
        alert=[{name='a',above='10M'},{name='b',measure='packets_received',above='4k'}]";
    let [bits, packets] = &starts(&scratch, options)[..] else { panic!() };
    assert_eq!((&bits["window"], &bits["unit"]), (&5.into(), &"bits_per_second".into()));
    assert_eq!(names(bits, "vectors")[0], "NTP reflection");
    assert_eq!(names(packets, "vectors"), ["SYN flood", "NTP reflection"]);
    for start in [bits, packets] {
        let heaviest = &start["evidence"]["peers"].as_array().unwrap()[..3];
        assert!(heaviest.iter().all(|peer| peer.as_str().unwrap().starts_with("203.0.113.")));
        assert_eq!(start["evidence"]["packets_per_second"], 12_200);
    }
}

#[test]
fn a_customers_upload_and_the_hosts_own_download_are_no_vectors() {
    let scratch = Scratch::new();
    let far = ip("203.0.113.1");
    for (frame, suspects) in [
        (tcp((far, 50_000), (ip(HOST), 443), ACK), vec!["ACK flood"]),
        (tcp((far, 443), (ip(HOST), 50_000), ACK), vec![]),
        (datagram(far, [443, 50_000], 1280), vec![]),
    ] {
        let mut frames: Vec<_> = clients(0..25).collect();
        frames.extend((0..50_000).map(|n| (20 + n / 10_000, frame.clone())));
        frames.sort_by_key(|(second, _)| *second);
        scratch.write("a.pcap", pcap(frames));
        let options =
            "a.pcap --set measure=[{count='packets_received'}] --set alert=[{name='a',above=3000}]";
        let start = &starts(&scratch, options)[0];
        assert!(
            names(start, "vectors").is_empty() && names(start, "suspects") == suspects,
            "{start}"
        );
    }
}

#[test]
fn the_public_dns_reflection_raises_an_alert_on_bits_that_names_it() {
    let is_wanted =
        |path: &&std::path::PathBuf| path.ends_with("ddos-dns-reflection-fragmented.pcap");
    let Some(capture) = public_captures("traces").iter().find(is_wanted).cloned() else { return };
    let options = "--inside 10.0.0.0/8 --set measure=[{count='bits_received'}] --set alert=[{name='a',above='500k'}]";
    let start = &starts(&Scratch::new(), &format!("{} {options}", capture.display()))[0];
    assert!(names(start, "vectors").contains(&"DNS reflection".into()), "{start}");
}

#[test]
fn a_limit_keeps_the_host_under_its_threshold_and_cuts_only_the_heaviest() {
    let scratch = Scratch::new();
    // Two regulars turn on the host, one with nine times as much as the other.
    let turned = |n: u32| {
        tcp((nth("100.64.0.0", u32::from(n.is_multiple_of(10))), 1024), (ip(HOST), 443), ACK)
    };
    let mut frames: Vec<_> = clients(0..40).collect();
    frames.extend((0..400_000).map(|n| (20 + u64::from(n) / 20_000, turned(n))));
    frames.sort_by_key(|(second, _)| *second);
    // Each second's frames are spread over it.
    let mut file = pcap([]);
    for in_second in frames.chunk_by(|one, next| one.0 == next.0) {
        for (place, (second, frame)) in in_second.iter().enumerate() {
            let mut record = crate::support::traffic::record(*second, frame);
            record[4..8]
                .copy_from_slice(&((place * 1_000_000 / in_second.len()) as u32).to_le_bytes());
            file.extend(record);
        }
    }
    scratch.write("a.pcap", file);
    for (count, threshold) in [("packets_received", 2000), ("bits_received", 2000 * 320)] {
        let alert = format!("alert=[{{name='a',above={threshold},window=1,limit=0}}]");
        let options = format!("--set measure=[{{count='{count}'}}] --set {alert} --passed passed");
        scratch.vate(&format!("replay a.pcap --inside {HOST} {options}")).ok();
        scratch.shell("editcap -F pcap -A 2026-01-01T00:00:24Z passed late");
        let passed = frames_of(&scratch.read("late"));
        let of_source = |n: u8| passed.iter().filter(|frame| frame[29] == n).count() as u64;
        assert!((2..200).all(|n| of_source(n) == 16), "a light client was cut");
        assert!(error(of_source(0), of_source(1)) < 0.1);
        assert!((16 * 1700..16 * 2000).contains(&passed.len()), "{}", passed.len() / 16);
    }
}

#[test]
fn the_configurations_that_come_with_vate_are_quiet_on_a_busy_server_and_alert_on_its_floods() {
    let scratch = Scratch::new();
    let client = |n| tcp((nth("100.64.0.0", n), 40_000), (ip(HOST), 443), ACK);
    let mut frames: Vec<_> =
        (0..30).flat_map(|second| (0..20_000).map(move |n| (second, client(n)))).collect();
    scratch.write("quiet.pcap", pcap(frames.clone()));
    for second in 25..30 {
        let flood = |n| {
            let mut frame = datagram(nth("32.0.0.0", n), [123, 80], 1400);
            frame.truncate(60);
            (second, frame)
        };
        frames.extend((0..150_000).map(flood));
    }
    frames.sort_by_key(|(second, _)| *second);
    scratch.write("flood.pcap", pcap(frames));
    for (text, has_limits) in [
        (include_str!("../../packaging/vate.toml"), true),
        (include_str!("../../conf/inline-40g.toml"), true),
        (include_str!("../../conf/flows.toml"), false),
    ] {
        scratch.write("a.toml", text);
        let alerts = |capture: &str, warm_up: &str| {
            let warm_ups: String =
                (3..9).map(|n| format!(" --set alert.{n}.warm_up={warm_up}")).collect();
            let small = "--set engine.cores=[] --set sketch.pool_bits=24 --set gate.tries_mib=16";
            let starts = starts(
                &scratch,
                &format!("-c a.toml {capture} {small} {warm_ups} --summary s.json"),
            );
            let mut names: Vec<String> =
                starts.iter().map(|own| own["alert"].as_str().unwrap().into()).collect();
            names.sort();
            names
        };
        assert_eq!(alerts("quiet.pcap", "15s"), [""; 0]);
        assert_eq!(alerts("flood.pcap", "1h"), ["bit-flood", "flood"]);
        assert_eq!(scratch.json("s.json")["limited"].as_u64() > Some(0), has_limits);
        assert_eq!(
            alerts("flood.pcap", "15s").iter().filter(|name| name.starts_with("unusual")).count(),
            6
        );
    }
}
