//! How the scan grows with a second thread.

use std::thread;

use anyhow::{Result, anyhow};
use sketch::cpu::{CpuPool, Share};
use sketch::item::Item;
use sketch::layout::Layout;
use sketch::simd::with_simd;
use sketch::threads::{ThreadPlan, Threads};

use super::baselines::RandomAccess;
use super::harness::{Harness, LOAD, distinct_pairs};
use super::{Comparison, median_round, nanos};
use crate::config::Resolved;
use crate::daemon::Cores;

const ROUNDS: usize = 21;

pub fn run(resolved: &Resolved) -> Result<Vec<Comparison>> {
    let thread_plan = ThreadPlan { threads: 2, scanners: 2, cores: Cores::allowed() };
    // On a thread of its own, so that later benchmarks are not pinned.
    let pinned = || {
        thread_plan.pin(0);
        measure(resolved, &thread_plan)
    };
    thread::scope(|scope| scope.spawn(pinned).join())
        .map_err(|_| anyhow!("the benchmark crashed"))?
}

fn measure(resolved: &Resolved, thread_plan: &ThreadPlan) -> Result<Vec<Comparison>> {
    let mut harness = Harness::new(resolved.clone())?;
    let batches = harness.batches(distinct_pairs(&mut fastrand::Rng::with_seed(1), LOAD))?;
    let layout = Layout::best_for(&resolved.sketch);
    let threads = Threads::start(thread_plan)?;
    let mut pool = CpuPool::new(layout, threads.clone())?;

    let batches: Vec<&[Item]> = batches.iter().map(|batch| &batch.items[..]).collect();
    let at_once = pool.batches_at_once();
    let alone = |pool: &mut CpuPool| {
        nanos_for_each_item(&batches, || batches.iter().for_each(|items| pool.write_alone(items)))
    };

    let scaling = median_round(ROUNDS, || {
        let write = || batches.chunks(at_once).for_each(|batches| pool.write_each(batches));
        Ok([nanos_for_each_item(&batches, write)?, alone(&mut pool)?])
    })?;
    let mut share = Share::all(&layout, 2).remove(0);
    let repeated = median_round(ROUNDS, || {
        let pick = || {
            for items in batches.iter().flat_map(|items| items.chunks(Share::ITEMS_AT_ONCE)) {
                with_simd!(|simd| share.pick(simd, layout, items));
            }
        };
        Ok([nanos_for_each_item(&batches, pick)?, alone(&mut pool)?])
    })?;

    let line = |name, case: &str, baseline, costs| {
        Comparison::of_costs(name, case.into(), baseline, costs, "ns")
    };
    Ok(vec![
        line("scan-threads", "on two threads", "one thread", scaling)
            .into_rate("M/s")
            .with_goal(1.7),
        line(
            "stores-threads",
            "random stores on two threads",
            "one thread",
            stores(&layout, &threads)?,
        )
        .into_rate("M/s"),
        line("scan-repeated", "the work that each thread repeats", "the whole scan", repeated)
            .with_goal(10.0),
    ])
}

fn nanos_for_each_item(batches: &[&[Item]], mut pass: impl FnMut()) -> Result<f64> {
    let items: usize = batches.iter().map(|items| items.len()).sum();
    // The first pass brings the pool's lines into the caches of the threads that now own them.
    pass();
    let time = nanos(|| {
        pass();
        Ok(())
    })?;
    Ok(time / items as f64)
}

/// Returns the nanoseconds for each random store on two threads that share nothing, and on one. That
/// shows how much this machine's memory lets a second thread add.
fn stores(layout: &Layout, threads: &Threads) -> Result<[f64; 2]> {
    let mut whole = RandomAccess::stores(layout.cells())?;
    let mut halves =
        [RandomAccess::stores(layout.cells() / 2)?, RandomAccess::stores(layout.cells() / 2)?];
    median_round(ROUNDS, || {
        let mut costs = [0.0; 2];
        threads
            .deal_out(halves.iter_mut().zip(&mut costs), |(half, cost)| *cost = half.nanos_each());
        Ok([costs[0].max(costs[1]) / 2.0, whole.nanos_each()])
    })
}
