//! Compares the error of vate and of rival sketches, each with the same memory for its counters.
//! Every sketch is asked about the true large hosts, so none needs memory to find them.

use anyhow::Result;
use sketch::threads::Threads;

use super::harness::{Harness, errors_by_band, large_hosts};
use super::rivals::{BitPool, SlidingHll};
use super::{Comparison, defaults};
use crate::engine;
use crate::engine::{Blocks, CounterKind, Sketched, paper};
use crate::source::generator::{TrafficPair, Workload};

const SLICES: usize = 300;

/// Returns a comparison for each size of pool, rival, and band of host sizes.
pub fn run() -> Result<Vec<Comparison>> {
    let workload = Workload::backbone(1);
    let mut lines = Vec::new();
    let truth = large_hosts(&workload);
    let pairs = workload.pairs().collect::<Vec<_>>();
    let play = |mut harness: Harness| {
        harness.play(pairs.iter().copied(), SLICES)?;
        harness.against(&truth)
    };
    for c in [24, 26] {
        let size = format!("sketch.pool_bits={c}");
        let resolved = defaults(&[&size])?;
        let at = defaults(&[&size, "sketch.counter=at"])?;
        let bytes = engine::pool_memory(&resolved.engine, &resolved.sketch) as usize;
        let slots = resolved.sketch.slots;
        log::info!("error in {} MiB", bytes >> 20);
        let ours = errors_by_band(&play(Harness::new(resolved)?)?);

        let counters = paper::pool(CounterKind::At, Blocks::Remainder, &at.sketch, bytes * 8 / 10)?;
        let packed = Sketched::new(&at.sketch, counters, None, Threads::ONE)?;
        let (registers, hll) = sliding_hll(&pairs, bytes);
        let rivals = [
            (
                "the paper's VATE, 10 bits a cell".to_string(),
                play(Harness::around(Box::new(packed), at)?)?,
            ),
            ("GSE, just before its reset".into(), bit_pool(&pairs, &truth, bytes, slots)?),
            (
                "GSE, halfway to its next".into(),
                bit_pool(&pairs[pairs.len() / 2..], &truth, bytes, slots)?,
            ),
            (format!("Sliding HyperLogLog, {registers} registers"), hll),
        ];
        for (rival, counts) in &rivals {
            for ((band, ours), (_, theirs)) in ours.into_iter().zip(errors_by_band(counts)) {
                let case = format!("{} MiB, {band} peers", bytes >> 20);
                lines.push(Comparison::of_costs("accuracy", case, rival, [ours, theirs], "%"));
            }
        }
    }
    Ok(lines)
}

/// Returns the true and the estimated count of each host in `truth`, from a [`BitPool`] of `bytes`
/// bytes that has seen only the pairs `since_reset`.
fn bit_pool(
    since_reset: &[TrafficPair],
    truth: &[(u32, u32)],
    bytes: usize,
    slots: u32,
) -> Result<Vec<(f64, f64)>> {
    let mut pool = BitPool::new(bytes, slots)?;
    since_reset.iter().for_each(|pair| pool.insert(pair.host, pair.peer));
    Ok(truth.iter().map(|&(host, peers)| (peers.into(), pool.count(host))).collect())
}

/// Counts with a [`SlidingHll`] for each host, with the most registers at which all the sketches
/// together fit in `bytes`. Returns that number of registers, and the true and the estimated count
/// of each host of 100 peers or more.
fn sliding_hll(pairs: &[TrafficPair], bytes: usize) -> (usize, Vec<(f64, f64)>) {
    let entry = |(index, pair): (usize, &TrafficPair)| {
        (pair.host, (index * SLICES / pairs.len()) as u32, pair.peer)
    };
    let mut by_host: Vec<(u32, u32, u32)> = pairs.iter().enumerate().map(entry).collect();
    by_host.sort_unstable();
    let hosts: Vec<_> = by_host.chunk_by(|a, b| a.0 == b.0).collect();
    let mut registers = bytes / hosts.len();
    loop {
        let mut sketch = SlidingHll::new(registers);
        let mut used = 0;
        let mut counts = Vec::new();
        for pairs in &hosts {
            sketch.clear();
            pairs.iter().for_each(|&(_, slice, peer)| sketch.insert(slice, peer));
            used += sketch.bytes();
            if pairs.len() >= 100 {
                counts.push((pairs.len() as f64, sketch.count(0)));
            }
        }
        if used <= bytes {
            return (registers, counts);
        }
        registers -= (used - bytes).div_ceil(hosts.len());
    }
}
