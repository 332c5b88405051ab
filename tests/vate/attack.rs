//! Hostile traffic.

use std::io::{BufWriter, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Stdio;

use crate::accuracy::replay_generated;
use crate::support::traffic::{fan_in, ip, nth, pcap, record, udp};
use crate::support::{Outcome, Scratch, counts, error};

#[test]
fn a_flood_of_100_million_sources_is_counted_and_costs_other_hosts_nothing() {
    let truth = counts(&replay_generated("--hosts 200000", "--last --exact").0);
    let mean_error = |traffic| {
        let counts = counts(&replay_generated(traffic, "--last --min 80").0);
        let sum: f64 = truth.iter().map(|(host, &peers)| error(counts[host], peers)).sum();
        (sum / truth.len() as f64, counts.get("10.255.0.1").copied())
    };
    let ((calm, _), (flooded, victim)) =
        (mean_error("--hosts 200000"), mean_error("--hosts 200000 --flood 100000000"));
    println!("the victim has {victim:?}; the others' error goes from {calm} to {flooded}");
    assert!(error(victim.unwrap(), 100_000_000) < 0.08 && flooded < calm * 1.05);
}

/// Replays frames from a pipe, and gives the most memory that it took, in KiB.
pub fn replay_stream(
    options: &str,
    frames: impl Iterator<Item = (u64, Vec<u8>)>,
) -> (Outcome, u64) {
    let scratch = Scratch::new();
    let mut vate = scratch.spawn(
        scratch.command(&format!("replay - --format jsonl {options}")).stdin(Stdio::piped()),
    );
    let mut pipe = BufWriter::with_capacity(1 << 16, vate.stdin());
    pipe.write_all(&pcap([])).unwrap();
    frames.for_each(|(second, frame)| pipe.write_all(&record(second, &frame)).unwrap());
    pipe.flush().unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", vate.pid())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    drop(pipe);
    (vate.wait().ok(), peak.unwrap())
}

/// 500 hosts gain their 150 peers each while the sweep goes on.
fn sweep(addresses: u32, swept: impl Fn(u32) -> (IpAddr, IpAddr)) -> u64 {
    const REAL: u32 = 500 * 150;
    let frames = (0..addresses).flat_map(|n| {
        let (second, (from, to)) = (u64::from(n) * 20 / u64::from(addresses), swept(n));
        let real = (n % (addresses / REAL) == 0)
            .then_some(n / (addresses / REAL))
            .filter(|&real| real < REAL);
        let real = real.map(|real| udp(nth("1.0.0.0", real), nth("192.168.0.0", real % 500)));
        [Some(udp(from, to)), real].into_iter().flatten().map(move |frame| (second, frame))
    });
    let (outcome, memory) =
        replay_stream("--last --inside 10.0.0.0/8,192.168.0.0/16,2001:db8::/32", frames);
    let rows = outcome.rows();
    assert!(
        rows.iter().all(|row| row.host.starts_with("192.168.") && error(row.count, 150) < 0.15)
    );
    assert_eq!(rows.len(), 500);
    memory
}

#[test]
fn a_sweep_of_8_million_addresses_leaves_memory_flat_and_every_real_host_in_the_report() {
    let (scanner4, scanner6) = (ip("203.0.113.1"), ip("2001:db9::1"));
    let v4 = |n| (scanner4, Ipv4Addr::from_bits(0x0A00_0000 + n).into());
    let random = |n| u128::from(fastrand::Rng::with_seed(u64::from(n)).u64(..));
    let v6 = |n| (scanner6, Ipv6Addr::from_bits(0x2001_0DB8 << 96 | random(n)).into());
    let usual = sweep(800_000, v4);
    for memory in [sweep(8_000_000, v4), sweep(8_000_000, v6)] {
        assert!(memory < usual + usual / 20, "{memory} KiB, from {usual}");
    }
}

#[test]
fn with_too_many_hosts_the_largest_come_first_and_the_cut_is_reported() {
    // Most are so large that their samples no longer tell them apart.
    let peers = |host: u32| if host.is_multiple_of(100) { 3000 + 40 * host } else { 1500 };
    let frames = (0..3000)
        .flat_map(|host| fan_in(0, &nth("10.0.0.0", host).to_string(), "1.0.0.0", peers(host)));
    let outcome = replay_stream("--inside 10.0.0.0/8 --set report.max_hosts=30", frames).0;
    assert!(
        outcome.err.contains("cut to the largest hosts, and leaves out up to 2,970"),
        "{}",
        outcome.err
    );
    let largest = (0..30).map(|host| nth("10.0.0.0", 100 * host).to_string());
    assert_eq!(
        counts(&outcome.rows()).into_keys().collect::<std::collections::BTreeSet<_>>(),
        largest.collect()
    );
}

#[test]
fn a_cut_keeps_the_largest_even_if_all_hosts_have_filled_tier_0() {
    let peers = |host: u32| if host.is_multiple_of(200) { 40_000 } else { 3000 };
    let frames = (0..2000)
        .flat_map(|host| fan_in(0, &nth("10.0.0.0", host).to_string(), "1.0.0.0", peers(host)));
    let options =
        "--inside 10.0.0.0/8 --set report.max_hosts=10 --set sketch.slots=64 --set sketch.seed=7";
    let rows = replay_stream(options, frames).0.rows();
    assert!(rows.len() == 10 && rows.iter().all(|row| row.count > 20_000));
}

#[test]
fn a_table_of_candidates_that_is_too_small_says_so() {
    let log = |options| {
        replay_generated("--hosts 20000", &format!("--last --set sketch.candidates=4096 {options}"))
            .1
    };
    assert!(log("--min 1").contains("hosts may be missing; raise sketch.candidates"));
    assert!(!log("").contains("warning"));
}

#[test]
fn an_overfull_pool_gives_lower_bounds_and_names_the_key() {
    // Once over a minute, where recent slices are still held, and once all in one slice.
    for (duration, least) in [("60s", 0.05), ("1s", 0.25)] {
        let traffic = format!("--hosts 600000 --flood 200000 --flood 2000 --duration {duration}");
        let truth = counts(&replay_generated(&traffic, "--last --exact --min 1").0);
        let (rows, log) = replay_generated(&traffic, "--last --set sketch.pool_bits=18");
        assert!(log.contains("too full") && log.contains("raise sketch.pool_bits"), "{log}");
        assert!(!rows.is_empty());
        assert!(rows.iter().all(|row| row.high.is_none() && row.low == row.count));
        let above = rows.iter().filter(|row| row.count > truth[&row.host]).count();
        assert!(above <= rows.len() / 20, "{above} of {} bounds are above the truth", rows.len());
        assert!(counts(&rows)["10.255.0.1"] as f64 > least * 200_000.0, "{:?}", rows[0]);
    }
}

#[test]
fn a_flood_inside_a_sweep_that_fills_the_pool_has_both_bounds() {
    // A 32nd of the default pool, with a sweep to match: tiers 0 and 1 are overfull.
    let traffic = "--hosts 3000000 --flood 1200000 --duration 20s";
    let (rows, log) = replay_generated(traffic, "--last --min 200000 --set sketch.pool_bits=21");
    assert!(log.contains("too full"), "{log}");
    assert!(rows.len() == 1 && error(rows[0].count, 1_200_000) < 0.1, "{rows:?}");
    assert!((rows[0].low..=rows[0].high.unwrap()).contains(&1_200_000), "{rows:?}");
}
