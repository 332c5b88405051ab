//! Candidates that rest must cost neither rows nor time to an alert.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::cuda::on_engine;
use crate::support::Scratch;
use crate::support::traffic::{fan_in, nth, pcap};

/// Enough that the sieve is strict, and hosts rest.
const HOSTS: u32 = 3000;
const REPLAY: &str = "replay a.pcap --inside 10.0.0.0/8 --format jsonl --set sketch.pool_bits=24";

/// Every host has from 55 to 80 peers at the start. In one of the next 20 slices, every other host
/// jumps to a count from 100 to 129.
fn jumping_hosts() -> Scratch {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut frames = Vec::new();
    for number in 0..HOSTS {
        let host = nth("10.0.0.1", number).to_string();
        let first = rng.u32(55..=80);
        frames.extend(fan_in(0, &host, "1.0.0.0", first));
        if number % 2 == 0 {
            frames.extend(fan_in(rng.u64(1..=20), &host, "2.0.0.0", rng.u32(100..130) - first));
        }
    }
    frames.extend(fan_in(35, "10.0.0.0", "1.0.0.0", 1));
    frames.sort_by_key(|(second, _)| *second);
    let scratch = Scratch::new();
    scratch.write("a.pcap", pcap(frames));
    scratch
}

fn lines(scratch: &Scratch, options: &str) -> Vec<Value> {
    let out = scratch.vate(&format!("{REPLAY} {options}")).ok().out;
    out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Returns the time and the host of each line that has `field`, and a count of 100 or more.
fn reaching_100(lines: &[Value], field: &str) -> BTreeSet<(String, String)> {
    let wanted = lines
        .iter()
        .filter(|line| line.get(field).is_some() && line["count"].as_u64() >= Some(100));
    wanted.map(|line| (line["time"].to_string(), line["host"].to_string())).collect()
}

#[test]
fn hosts_that_jump_over_the_threshold_are_reported_at_once_and_alike_on_both_engines() {
    let scratch = jumping_hosts();
    // An alert that is this near keeps every host awake, and leaves the sampling as it is.
    let awake = reaching_100(&lines(&scratch, "--set alert=[{name='a',above=300}]"), "low");
    let resting = reaching_100(&lines(&scratch, ""), "low");
    let missing = awake.difference(&resting).count();
    println!("{missing} of {} rows are missing", awake.len());
    assert!(awake.len() > 30_000 && resting.is_subset(&awake) && 2000 * missing < awake.len());

    let [cpu, cuda] = ["cpu", "cuda"].map(|kind| on_engine(&scratch, REPLAY, kind).wait().ok().out);
    assert!(cpu == cuda);
}

#[test]
fn an_alert_starts_in_the_first_slice_in_which_its_host_would_have_a_row_without_rests() {
    let scratch = jumping_hosts();
    let awake = reaching_100(&lines(&scratch, "--set alert=[{name='a',above=300}]"), "low");
    let mut seen = BTreeSet::new();
    let first_rows: BTreeSet<_> =
        awake.into_iter().filter(|(_, host)| seen.insert(host.clone())).collect();
    let starts = reaching_100(&lines(&scratch, "--set alert=[{name='a',above=99}]"), "state");
    assert!(starts.len() > 1000 && starts == first_rows);
}
