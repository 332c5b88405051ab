//! Scan, estimate and preserve, each on one core.

use anyhow::Result;
use sketch::huge_array::HugeArray;

use super::baselines::{RandomAccess, sweep_distance_recorders};
use super::harness::{Harness, LOAD, distinct_pairs};
use super::{Comparison, median_round, nanos, threads};
use crate::config::Resolved;
use crate::engine::EngineKind;
use crate::output::table::number;
use crate::report::Reporter;
use crate::source::generator::Workload;
use crate::stats::loss::SliceStatus;
use crate::support::time::{Slice, Time};

const ROUNDS: usize = 9;

pub fn scan(resolved: Resolved) -> Result<Vec<Comparison>> {
    let mut stores = RandomAccess::stores(1 << resolved.sketch.pool_bits)?;
    // With next to nothing sampled, what is left is the pool's own work.
    let mut pool_only = resolved.clone();
    pool_only.dataplane.sampled_slots = 1;
    let mut line = |name, case: &str, resolved: &Resolved| {
        let mut harness = Harness::new(resolved.clone())?;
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
        line("scan", "distinct pairs into 2^26 cells", &pool_only)?.with_goal(0.8),
        line("scan-and-find", "and a quarter of them into the candidates", &resolved)?,
    ];
    if resolved.engine.kind == EngineKind::Cpu {
        lines.extend(threads::run(&pool_only)?);
    }
    Ok(lines)
}

pub fn estimate(resolved: Resolved) -> Result<Vec<Comparison>> {
    let mut reads = RandomAccess::reads(1 << resolved.sketch.pool_bits)?;
    let reporter = Reporter::new(resolved.report.clone());
    let mut harness = Harness::new(resolved.clone())?;
    harness.play(Workload::backbone(1).pairs(), resolved.sketch.slices as usize)?;
    let status = SliceStatus { slice: Slice(0), time: Time::now(), losses: Default::default() };
    let mut hosts = 0;
    let costs = median_round(ROUNDS, || {
        let ours = nanos(|| {
            let estimates = harness.estimate()?;
            hosts = reporter
                .report(estimates, Default::default(), Vec::new(), Vec::new(), status)
                .rows
                .len();
            harness.engine.preserve()
        })?;
        Ok([ours / 1e6, reads.nanos_each() * hosts as f64 * f64::from(resolved.sketch.slots) / 1e6])
    })?;
    let case = format!("the backbone, {} hosts reported", number(hosts as u64));
    Ok(vec![
        Comparison::of_costs("estimate", case, "g random reads a host", costs, "ms").with_goal(5.0),
    ])
}

pub fn preserve(mut resolved: Resolved) -> Result<Vec<Comparison>> {
    resolved.sketch.pool_bits = 29;
    let k = resolved.sketch.slices;
    let mut recorders = HugeArray::new(1 << 29, 0u16)?;
    let mut harness = Harness::new(resolved)?;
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
