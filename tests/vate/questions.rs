//! The recipes of docs/counting.md, each on the exact count and on both engines.

use std::collections::BTreeMap;

use crate::cuda::engines_agree;
use crate::support::traffic::{fan_in, ip, nth, pcap, udp, udp_between};
use crate::support::{Row, Scratch, error};

const INSIDE: &str =
    "[sketch]\npool_bits = 22\n[network]\ninside = ['192.0.2.0/24', '10.0.0.0/8', '2001:db8::/32']";

/// Checks that the rows are just those expected, each as "measure host" and its count.
#[track_caller]
fn asks(config: &str, min: u64, frames: Vec<(u64, Vec<u8>)>, expected: &[(&str, u64)]) {
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    scratch.write("a.toml", format!("{INSIDE}\n{config}"));
    let line = format!("replay a.pcap -c a.toml --last --min {min}");
    let named = |rows: Vec<Row>| {
        rows.into_iter().map(|row| (format!("{} {}", row.measure, row.host), row.count)).collect()
    };
    let exact: BTreeMap<String, u64> = named(scratch.rows(&format!("{line} --exact")));
    assert_eq!(exact, expected.iter().map(|&(name, count)| (name.into(), count)).collect());
    let sketch: BTreeMap<String, u64> = named(engines_agree(&scratch, &line).rows());
    assert!(sketch.keys().eq(exact.keys()), "{sketch:?}");
    assert!(
        exact.iter().all(
            |(name, &count)| error(sketch[name], count) < if count < 100 { 0.07 } else { 0.05 }
        ),
        "{sketch:?}"
    );
}

#[test]
fn carpet_bombing_stays_under_the_limit_of_each_host_and_shows_in_their_24() {
    let bomb =
        |n| fan_in(0, &nth("192.0.2.0", n).to_string(), &nth("1.0.0.0", 50 * n).to_string(), 50);
    let config = "[[measure]]\nname = 'host'\n[[measure]]\nname = 'subnet'\nhost_prefix = { v4 = 24, v6 = 48 }";
    asks(config, 100, (0..256).flat_map(bomb).collect(), &[("subnet 192.0.2.0/24", 12_800)]);
}

#[test]
fn an_outside_address_that_touches_many_of_ours_is_named() {
    let sweep = (0..4096).map(|n| (0, udp(ip("203.0.113.9"), nth("10.0.0.0", n))));
    let transit = (0..500).map(|n| (0, udp(ip("203.0.113.9"), nth("9.0.0.0", n))));
    let config =
        "[[measure]]\n[[measure]]\nname = 'scanners'\ncount = 'destinations'\nhosts = 'outside'";
    asks(config, 100, sweep.chain(transit).collect(), &[("scanners 203.0.113.9", 4096)]);
}

#[test]
fn ipv6_peers_in_one_64_count_as_many_or_as_one() {
    let config = "[[measure]]\nname = 'addresses'\n[[measure]]\nname = 'networks'\npeer_prefix = { v6 = 64 }";
    let expected = [("addresses 2001:db8::1", 1000), ("networks 2001:db8::1", 1)];
    asks(config, 1, fan_in(0, "2001:db8::1", "3fff:0:0:7::", 1000), &expected);
}

#[test]
fn ignored_peers_do_not_count() {
    let frames =
        [fan_in(0, "192.0.2.1", "198.18.0.0", 1000), fan_in(0, "192.0.2.1", "1.0.0.0", 10)];
    asks("ignore = ['198.18.0.0/15']", 1, frames.concat(), &[("peers 192.0.2.1", 10)]);
}

#[test]
fn thousands_of_prefixes_are_all_heeded() {
    let list = |first, step: u32| {
        (0..4000).map(|n| format!("'{}'", nth(first, n * step))).collect::<Vec<_>>().join(",")
    };
    let config = format!("ignore = [{}, {}]", list("1.0.0.0", 3), list("3fff::", 3));
    let frames =
        [fan_in(0, "192.0.2.1", "1.0.0.0", 12_000), fan_in(0, "2001:db8::1", "3fff::", 12_000)];
    asks(&config, 100, frames.concat(), &[("peers 192.0.2.1", 8000), ("peers 2001:db8::1", 8000)]);
}

#[test]
fn each_kind_of_count_has_its_own_answer() {
    let host = ip("192.0.2.1");
    // 30 servers on 4 ports each, of which 10 answer; and 5 strangers.
    let asked = (0..120)
        .map(|n| udp_between((host, 5000), (nth("1.0.0.0", n / 4), 80 + n as u16 % 4), b""));
    let answers =
        (0..40).map(|n| udp_between((nth("1.0.0.0", n / 4), 80 + n as u16 % 4), (host, 5000), b""));
    let mut frames: Vec<_> = asked
        .chain(answers)
        .map(|frame| (0, frame))
        .chain(fan_in(0, "192.0.2.1", "2.0.0.0", 5))
        .collect();
    // A later fragment has no ports, so it makes no flow.
    let mut fragment = frames[0].clone();
    (fragment.1[21], fragment.1[36]) = (100, 0xEE);
    frames.push(fragment);
    let config: String = ["peers", "sources", "destinations", "flows", "ports"]
        .map(|count| format!("[[measure]]\ncount = '{count}'\n"))
        .concat();
    let expected = [
        ("peers 192.0.2.1", 35),
        ("sources 192.0.2.1", 15),
        ("destinations 192.0.2.1", 30),
        ("flows 192.0.2.1", 125),
        ("ports 192.0.2.1", 4),
    ];
    asks(&config, 1, frames, &expected);
}

#[test]
fn a_flow_within_one_prefix_is_one_flow() {
    let (a, b) = ((ip("192.0.2.1"), 1), (ip("192.0.2.2"), 2));
    let frames = vec![(0, udp_between(a, b, b"")), (0, udp_between(b, a, b""))];
    asks(
        "[[measure]]\ncount = 'flows'\nhost_prefix.v4 = 24",
        1,
        frames,
        &[("flows 192.0.2.0/24", 1)],
    );
}
