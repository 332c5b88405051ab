//! Packets and bits a second: from frames, and in a cluster.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::attack::replay_stream;
use crate::cluster::REPLAY;
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::nats::Cluster;
use crate::support::traffic::{ip, nth, pcap, udp, udp_between};
use crate::support::tshark::public_captures;
use crate::support::{Row, Scratch, error, eventually};

pub const ALL_FOUR: &str = "measure=[{count='packets_received',min=1},{count='packets_sent',min=1},\
    {count='bits_received',min=1},{count='bits_sent',min=1}]";

/// Returns a UDP packet of this IP length.
pub fn of_length(from: &str, to: &str, length: usize) -> Vec<u8> {
    let headers = if ip(from).is_ipv4() { 28 } else { 48 };
    udp_between((ip(from), 40_000), (ip(to), 9), &vec![0; length - headers])
}

/// Returns what tshark sees in all of a capture, by measure and host.
fn totals_by_tshark(scratch: &Scratch, capture: &Path) -> BTreeMap<(String, String), u64> {
    let fields =
        "-e frame.protocols -e ip.src -e ip.dst -e ip.len -e ipv6.src -e ipv6.dst -e ipv6.plen";
    let options = "-n -T fields -E occurrence=f -o ip.defragment:FALSE -o ipv6.defragment:FALSE";
    let listing = scratch.shell(&format!("tshark -r {} {options} {fields}", capture.display())).out;
    let mut totals = BTreeMap::new();
    for line in listing.lines() {
        let columns: Vec<&str> = line.split('\t').collect();
        let (own, header) = match columns[0].split(':').find(|name| ["ip", "ipv6"].contains(name)) {
            Some("ip") => (&columns[1..4], 0),
            Some(_) => (&columns[4..7], 40),
            None => continue,
        };
        let bits = 8 * (header + own[2].parse::<u64>().unwrap());
        for (way, host) in [("sent", own[0]), ("received", own[1])] {
            *totals.entry((format!("packets_{way}"), host.to_string())).or_default() += 1;
            *totals.entry((format!("bits_{way}"), host.to_string())).or_default() += bits;
        }
    }
    totals
}

#[test]
fn on_public_captures_each_hosts_rates_add_up_to_what_tshark_sees() {
    let scratch = Scratch::new();
    let captures = public_captures("traces");
    for capture in captures.iter().filter(|path| path.extension().is_some_and(|own| own != "tsv")) {
        let mut sums = BTreeMap::new();
        let line = format!("replay {} --set window.slices=1 --set {ALL_FOUR}", capture.display());
        for row in scratch.rows(&line) {
            assert_eq!((row.low, row.high), (row.count, Some(row.count)));
            *sums.entry((row.measure, row.host)).or_default() += row.count;
        }
        assert!(sums == totals_by_tshark(&scratch, capture), "{}", capture.display());
    }
}

#[test]
fn a_rate_has_a_match_a_prefix_a_side_windows_and_a_min_and_is_read_with_its_unit() {
    let scratch = Scratch::new();
    let second = |second| {
        let to_subnet = (0..200).map(|n| udp(ip("192.0.2.1"), nth("10.0.1.0", n)));
        let long = (0..2000).map(|_| of_length("2001:db9::1", "2001:db8::7", 1250));
        to_subnet.chain(long).map(move |frame| (second, frame))
    };
    scratch.write("a.pcap", pcap((0..3).flat_map(second)));
    scratch.write(
        "a.toml",
        "network.inside = ['10.0.0.0/8', '2001:db8::/32']
        report.windows = [2, 6]
        measure = [
            { name = 'subnet', count = 'packets_received', host_prefix = { v4 = 24 }, match = { destination_port = 53 }, min = '0.1k' },
            { name = 'outside', count = 'packets_sent', hosts = 'outside' },
            { count = 'bits_received' },
            { count = 'bits_sent', min = 1 },
            { count = 'peers', min = 2 },
        ]",
    );
    let expected = [
        "bits_received 2001:db8::7 2 20000000",
        "bits_received 2001:db8::7 6 10000000",
        "outside 2001:db9::1 2 2000",
        "outside 2001:db9::1 6 1000",
        "subnet 10.0.1.0/24 2 200",
        "subnet 10.0.1.0/24 6 100",
    ];
    for engine in ["", "--exact"] {
        let rows = scratch.rows(&format!("replay -c a.toml a.pcap --last {engine}"));
        let text = |row: &Row| format!("{} {} {} {}", row.measure, row.host, row.window, row.count);
        assert_eq!(rows.iter().map(text).collect::<Vec<_>>(), expected);
    }
    let table = scratch.vate("replay -c a.toml a.pcap --last").ok().out;
    assert!(table.contains("20.0 Mb/s") && table.contains("2.00 kpps"), "{table}");
    let with_peers = "check --set measure=[{count='bits_sent',peer_prefix={v4=24}}]";
    scratch.vate(with_peers).ends(2, "is set for a rate, which counts no peers");
}

#[test]
fn a_sweep_of_ten_million_hosts_neither_grows_the_memory_nor_hides_a_flood() {
    let sweep = |addresses: u32| {
        let frames = (0..addresses).flat_map(|n| {
            let swept = udp(ip("203.0.113.1"), Ipv4Addr::from_bits(0x0A00_0000 + n).into());
            let flood = n.is_multiple_of(100).then(|| udp(ip("203.0.113.2"), ip("192.168.0.1")));
            [Some(swept), flood]
                .into_iter()
                .flatten()
                .map(move |frame| ((n / 200_000).into(), frame))
        });
        let options = "--inside 10.0.0.0/8,192.168.0.0/16 --set report.windows=[1] \
            --set measure=[{count='packets_received'}]";
        let (outcome, memory) = replay_stream(options, frames);
        let rows = outcome.rows();
        assert_eq!(rows.len() as u32, addresses / 200_000);
        assert!(rows.iter().all(|row| row.host == "192.168.0.1" && row.count == 2000), "{rows:?}");
        memory
    };
    // The manual gives the most that a rate takes.
    let [small, whole] = [200_000, 10_000_000].map(sweep);
    assert!(whole < small + (68 << 10), "{whole} KiB, from {small}");
}

#[test]
fn on_a_saturated_lcore_a_small_host_is_within_5_per_cent_and_its_intervals_hold() {
    let scratch = Scratch::new();
    // The host has one run of 100 frames in every 10,000.
    let frame =
        |n: u32| udp(nth("1.0.0.0", n), if n < 100 { ip("10.0.0.1") } else { ip("10.0.0.2") });
    scratch.write("a.pcap", pcap((0..10_000).map(|n| (0, frame(n)))));
    let settings = "report.windows = [1]\nmeasure = [{ count = 'packets_received', min = 1 }]";
    scratch.write("a.toml", format!("{LOOPING}{settings}"));
    let mut vate = scratch.start(&format!("{RUN_FILE} --summary s.json"));
    vate.until("100 slices", |so_far| (so_far.rows().len() > 200).then_some(()));
    let rows = vate.stop(Signal::SIGTERM).ok().rows();

    let of = |host: &str| -> Vec<&Row> { rows.iter().filter(|row| row.host == host).collect() };
    let (small, large) = (of("10.0.0.1"), of("10.0.0.2"));
    // A slice is a tenth of a second. The port's own counter is the truth.
    let packets = |rows: &[&Row]| rows.iter().map(|row| row.count).sum::<u64>() / 10;
    let all = scratch.json("s.json")["packets"].as_u64().unwrap();
    assert!(error(packets(&small), all / 100) < 0.05, "{} of {all}", packets(&small));
    assert!(error(packets(&large), all / 100 * 99) < 0.01, "{} of {all}", packets(&large));

    // The large host's rate has a tenth of the small one's error, and so gives each slice's truth.
    let holds = |row: &&&Row| {
        let truth = large.iter().find(|other| other.time == row.time).map(|other| other.count / 99);
        truth.is_some_and(|truth| (row.low..=row.high.unwrap()).contains(&truth))
    };
    let held = small.iter().filter(holds).count();
    assert!(held * 100 >= 85 * small.len(), "{held} of {}", small.len());
    assert!(small.iter().any(|row| row.low < row.count), "no frame was passed over");
}

#[test]
fn the_appliance_shows_rates_with_their_units_and_keeps_them_over_a_restart() {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap([(0, of_length("192.0.2.1", "10.0.0.1", 100))]));
    let settings = "state.file = 'state'\nwindow.slices = 3000\n\
        measure = [{ count = 'bits_received', min = 1 }, { count = 'packets_received', min = 1 }]";
    scratch.write("a.toml", format!("{LOOPING}{settings}"));
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    eventually("the metrics", || {
        (http.total("vate_host_bits_per_second") > 10_000_000).then_some(())
    });
    assert!(
        http.total("vate_host_packets_per_second") > 0 && http.total("vate_host_distinct") == 0
    );
    let answer = scratch.vate(&format!("query 10.0.0.1 {}", http.option())).ok().out;
    assert!(answer.contains("b/s") && answer.contains("pps"), "{answer}");
    let is_bits = |row: &Row| row.measure == "bits_received";
    let before = vate.stop(Signal::SIGTERM).ok().rows().into_iter().rfind(is_bits).unwrap();

    scratch.write("a.pcap", pcap([(0, of_length("192.0.2.1", "10.0.0.2", 100))]));
    let after = scratch.start(RUN_FILE).until_row(|row| is_bits(row) && row.host == "10.0.0.1");
    assert!(after.count == before.count && after.partial, "{before:?} {after:?}");
}

#[test]
fn a_collector_adds_up_its_edges_rates_and_counts_none_twice_after_a_restart() {
    let settings = "cluster.edges = ['a', 'b']\ncluster.wait = '5m'\nwindow.slices = 40\n\
        measure = [{ count = 'bits_received', min = 1 }, { count = 'sources', min = 1 }]";
    let cluster = Cluster::new("max_payload: 4096", settings);
    let scratch = &cluster.scratch;
    let frames =
        |second: u64| (0..500).map(move |n| (second, udp(ip("192.0.2.1"), nth("10.0.0.0", n))));
    let publish = |seconds: std::ops::Range<u64>| {
        scratch.write("a.pcap", pcap(seconds.flat_map(frames)));
        for edge in ["a", "b"] {
            scratch.vate(&format!("{REPLAY} a.pcap --set cluster.edge={edge}")).ok();
        }
        let rows = scratch.rows("collect -c a.toml --drain --last --set state.file=state");
        let bits: Vec<u64> =
            rows.iter().filter(|row| row.measure == "bits_received").map(|row| row.count).collect();
        assert!(bits.len() == 500 && bits.iter().all(|&own| own == bits[0]), "{bits:?}");
        bits[0]
    };
    // Each packet has 224 bits, each edge has one a second for each host, and the window is 4 s.
    assert_eq!(publish(0..2), 2 * 2 * 224 / 4);
    assert_eq!(publish(2..3), 3 * 2 * 224 / 4);
}
