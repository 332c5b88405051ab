//! Scan, estimate and preserve, each on one core.

use std::sync::Arc;

use anyhow::Result;

use super::baselines::{RandomAccess, sweep_distance_recorders};
use super::harness::{Harness, LOAD};
use super::{Comparison, median_round, nanos, threads};
use crate::config::{Config, EngineKind};
use crate::memory::HugeArray;
use crate::output::table::number;
use crate::report::{Reporter, SliceStatus, Time};
use crate::source::generator::{TrafficPair, Workload};

const ROUNDS: usize = 9;

/// Random pairs of a million hosts, so that no cell and few candidates are in the cache.
pub fn distinct_pairs(rng: &mut fastrand::Rng, count: usize) -> impl Iterator<Item = TrafficPair> {
    (0..count).map(|_| TrafficPair {
        host: 0x0A00_0000 | rng.u32(..1 << 20),
        peer: rng.u32(1 << 31..),
        is_inbound: rng.bool(),
    })
}

pub fn scan(config: Config) -> Result<Vec<Comparison>> {
    let mut stores = RandomAccess::stores(1 << config.sketch.pool_bits)?;
    // At the highest threshold next to nothing is sampled, which leaves the pool's own work.
    let mut pool_only = config.clone();
    pool_only.report.min = u64::MAX;
    let mut line = |name, case: &str, config: &Config| {
        let mut harness = Harness::new(config.clone())?;
        let mut rng = fastrand::Rng::with_seed(1);
        let costs = median_round(ROUNDS, || {
            let batches = harness.batches(distinct_pairs(&mut rng, LOAD))?;
            let writes: usize = batches.iter().map(|batch| batch.items.len()).sum();
            let ours = nanos(|| harness.scan(batches))? / writes as f64;
            harness.engine.preserve()?;
            Ok([ours, stores.nanos_each()])
        })?;
        anyhow::Ok(
            Comparison::of_costs(name, case.into(), "random stores", costs, "ns").into_rate("M/s"),
        )
    };
    let mut lines = vec![
        line("scan", "distinct pairs into 2^26 cells", &pool_only)?.with_goal(0.83),
        line("scan-and-find", "and a quarter of them into the candidates", &config)?,
    ];
    if config.engine.kind == EngineKind::Cpu {
        lines.extend(threads::run(&pool_only)?);
    }
    Ok(lines)
}

pub fn estimate(config: Config) -> Result<Vec<Comparison>> {
    let mut reads = RandomAccess::reads(1 << config.sketch.pool_bits)?;
    let (mut reporter, mut harness) =
        (Reporter::new(Arc::new(config.clone())), Harness::new(config.clone())?);
    harness.play(Workload::backbone(1).pairs(), config.window.slices as usize)?;
    let (moment, mut hosts) =
        (SliceStatus { slice: 0, time: Time::end_of(0, &config), losses: Default::default() }, 0);
    let costs = median_round(ROUNDS, || {
        let ours = nanos(|| {
            hosts = reporter.report(harness.estimate()?, moment, false).rows.len();
            harness.engine.preserve()
        })?;
        Ok([ours / 1e6, reads.nanos_each() * hosts as f64 * f64::from(config.sketch.slots) / 1e6])
    })?;
    let case = format!("the backbone, {} hosts reported", number(hosts as u64));
    Ok(vec![
        Comparison::of_costs("estimate", case, "g random reads a host", costs, "ms").with_goal(5.0),
    ])
}

pub fn preserve(mut config: Config) -> Result<Vec<Comparison>> {
    config.sketch.pool_bits = 29;
    let (k, mut recorders) = (config.window.slices, HugeArray::new(1 << 29, 0u16)?);
    let mut harness = Harness::new(config)?;
    let costs = median_round(ROUNDS, || {
        // In k slices every block has its turn.
        let ours = nanos(|| (0..k).try_for_each(|_| harness.engine.preserve()))? / f64::from(k);
        let theirs = nanos(|| {
            sweep_distance_recorders(&mut recorders, k as u16);
            Ok(())
        })?;
        Ok([ours / 1e6, theirs / 1e6])
    })?;
    Ok(vec![
        Comparison::of_costs("preserve", "2^29 cells, k = 300".into(), "DR sweep", costs, "ms")
            .with_goal(250.0),
    ])
}
