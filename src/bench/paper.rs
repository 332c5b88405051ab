//! The paper's experiments, on the backbone workload in place of its traces.

use std::path::Path;

use anyhow::Result;

use super::harness::{Harness, distinct_pairs, errors_by_band, large_hosts};
use super::plots::Series;
use super::{Comparison, defaults, nanos, plots};
use crate::engine;
use crate::source::generator::Workload;
use crate::support::memory;

/// Runs the experiments and returns their comparisons. If `plots` names a folder, draws the
/// manual's two plots there.
pub fn run(plots: Option<&Path>) -> Result<Vec<Comparison>> {
    let mut lines = Vec::new();
    let counts = errors(&mut lines)?;
    let times = times(&mut lines)?;
    if let Some(folder) = plots {
        plots::estimates(&folder.join("estimates.svg"), &counts)?;
        plots::preserve_times(&folder.join("preserve.svg"), &times)?;
    }
    Ok(lines)
}

/// Adds to `lines` the errors of vate and of the paper's VATE, at several sizes. Returns each one's
/// true and estimated counts at the default size, for the plot.
fn errors(lines: &mut Vec<Comparison>) -> Result<Vec<Series>> {
    let workload = Workload::backbone(1);
    let mut series = Vec::new();
    let truth = large_hosts(&workload);
    let pairs = workload.pairs().collect::<Vec<_>>();
    for (c, g) in [23, 26, 29].into_iter().flat_map(|c| [1024, 2048, 4096].map(|g| (c, g))) {
        log::info!("error at c = {c}, g = {g}");
        let counts = |counter| {
            let size = [format!("sketch.pool_bits={c}"), format!("sketch.slots={g}")];
            let mut harness = Harness::new(defaults(&[counter, &size[0], &size[1]])?)?;
            harness.play(pairs.iter().copied(), 300)?;
            harness.against(&truth)
        };
        let ours = counts("sketch.counter=tagged")?;
        let theirs = counts("sketch.counter=at")?;
        for ((band, ours), (_, theirs)) in
            errors_by_band(&ours).into_iter().zip(errors_by_band(&theirs))
        {
            let case = format!("c = {c}, g = {g}, {band} peers");
            lines.push(Comparison::of_costs(
                "paper-error",
                case,
                "the paper's VATE",
                [ours, theirs],
                "%",
            ));
        }
        if (c, g) == (26, 4096) {
            series = vec![("the paper's VATE", theirs), ("with tags and tiers", ours)];
        }
    }
    Ok(series)
}

/// Adds to `lines` the times that AT and DR counters take to scan, estimate and preserve. Returns
/// the milliseconds to preserve against c, the pool's bits, for the plot.
fn times(lines: &mut Vec<Comparison>) -> Result<Vec<Series>> {
    const PAIRS: usize = 1 << 20;
    let mut series: Vec<Series> =
        ["AT, packed", "DR, packed", "AT, tuned engine"].map(|name| (name, Vec::new())).into();
    let hosts: Vec<(u32, u32)> = (0..1000).map(|host| (0x0A00_0000 + host, 0)).collect();
    for c in [20, 23, 26, 29, 32] {
        let resolved = |counter| defaults(&[counter, &format!("sketch.pool_bits={c}")]);
        let variants = [
            resolved("sketch.counter=at")?,
            resolved("sketch.counter=dr")?,
            resolved("sketch.counter=tagged")?,
        ];
        if variants.iter().any(|resolved| {
            engine::pool_memory(&resolved.engine, &resolved.sketch) + (1 << 30)
                > memory::available()
        }) {
            log::info!("c = {c} is left out, for want of memory");
            continue;
        }
        log::info!("times at c = {c}");
        let mut millis = Vec::new();
        for (resolved, (_, preserve_times)) in variants.into_iter().zip(&mut series) {
            let mut harness = Harness::new(resolved)?;
            let batches =
                harness.batches(distinct_pairs(&mut fastrand::Rng::with_seed(1), PAIRS))?;
            let scan = nanos(|| harness.scan(batches))?;
            let estimate = nanos(|| harness.against(&hosts).map(drop))?;
            let preserve = nanos(|| harness.engine.preserve())?;
            preserve_times.push((f64::from(c), preserve / 1e6));
            millis.push([scan, estimate, preserve].map(|nanos| nanos / 1e6));
        }
        let stages = [
            ("paper-scan", "2^20 pairs"),
            ("paper-estimate", "1,000 hosts"),
            ("paper-preserve", "one slice"),
        ];
        for (stage, (name, work)) in stages.into_iter().enumerate() {
            let costs = [millis[0][stage], millis[1][stage]];
            lines.push(Comparison::of_costs(
                name,
                format!("AT, c = {c}, {work}"),
                "DR",
                costs,
                "ms",
            ));
        }
    }
    Ok(series)
}
