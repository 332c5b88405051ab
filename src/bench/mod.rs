//! Measures this machine. Each figure is a ratio to a baseline, and the two take turns in one run,
//! so that a busy or a slow machine moves both. docs/performance.md gives the methods.

mod accuracy;
mod baselines;
mod flows;
mod gate;
mod harness;
mod kernels;
mod paper;
mod plots;
mod rivals;
mod threads;
mod whole;

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;
use sketch::layout::Layout;

use crate::config::{Config, Resolved};
use crate::engine;
use crate::engine::EngineKind;
pub use flows::send_export;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Benchmark {
    /// The engine on distinct pairs, against random stores; and two threads against one
    Scan,
    /// Closing a slice of the backbone, against random reads
    Estimate,
    /// Preserving 2^29 ATs, against a sweep of as many DRs
    Preserve,
    /// Frames in memory through the whole pipeline, against random stores; and mixed frames
    Pipeline,
    /// `replay` of the backbone, with `--last` and without, against `--exact`
    Replay,
    /// IPFIX from datagrams to rows on one core, against `pipeline`
    Flows,
    /// The gate on fresh SYNs, against random stores
    Gate,
    /// Thousands of prefixes in network.inside and ignore, against one
    Prefixes,
    /// Ten times the backbone, against the backbone
    Load,
    /// The paper's experiments on error and time
    Paper,
    /// Error against other sketches at equal memory
    Accuracy,
}

impl Benchmark {
    pub const USUAL: [Self; 7] = [
        Self::Scan,
        Self::Estimate,
        Self::Preserve,
        Self::Pipeline,
        Self::Replay,
        Self::Flows,
        Self::Gate,
    ];

    /// Runs the benchmark. `device` is the GPU to measure too, if there is one.
    pub fn run(self, device: u32, plots: Option<&Path>) -> Result<Vec<Comparison>> {
        let on_each_engine = |run: fn(Resolved) -> Result<Vec<Comparison>>| {
            let mut gpu = defaults(&[])?;
            gpu.engine.kind = EngineKind::Cuda;
            gpu.engine.device = device;
            let mut lines = run(defaults(&[])?)?;
            if engine::cuda::find(&gpu.engine, Layout::best_for(&gpu.sketch)).is_ok() {
                let on_gpu = |line: Comparison| Comparison {
                    name: format!("{}-cuda", line.name),
                    goal: None,
                    ..line
                };
                lines.extend(run(gpu)?.into_iter().map(on_gpu));
            }
            Ok(lines)
        };
        match self {
            Self::Scan => on_each_engine(kernels::scan),
            Self::Estimate => on_each_engine(kernels::estimate),
            Self::Preserve => on_each_engine(kernels::preserve),
            Self::Pipeline => on_each_engine(whole::pipeline),
            Self::Replay => whole::replay(),
            Self::Flows => flows::run(),
            Self::Gate => gate::run(),
            Self::Prefixes => whole::prefixes(),
            Self::Load => whole::load(),
            Self::Paper => paper::run(plots),
            Self::Accuracy => accuracy::run(),
        }
    }
}

/// Returns the defaults on the CPU, with the generator's hosts inside.
fn defaults(settings: &[&str]) -> Result<Resolved> {
    Ok(Config::with(
        &[&["network.inside=['10.0.0.0/8','2001:db8::/32']", "engine.kind=cpu"], settings].concat(),
    )?
    .resolve())
}

/// One comparison.
#[derive(Serialize)]
pub struct Comparison {
    pub name: String,
    pub baseline: String,
    /// Above 1, ours is the faster or the more accurate.
    pub ratio: f64,
    pub goal: Option<f64>,
    pub case: String,
    pub ours: f64,
    pub theirs: f64,
    pub unit: &'static str,
}

impl Comparison {
    /// Compares two times or two errors, of which the smaller is the better.
    fn of_costs(
        name: &str,
        case: String,
        baseline: &str,
        [ours, theirs]: [f64; 2],
        unit: &'static str,
    ) -> Self {
        Self {
            name: name.into(),
            baseline: baseline.into(),
            ratio: theirs / ours,
            goal: None,
            case,
            ours,
            theirs,
            unit,
        }
    }

    fn with_goal(self, goal: f64) -> Self {
        Self { goal: Some(goal), ..self }
    }

    /// Turns nanoseconds for each item into millions of items a second.
    fn into_rate(self, unit: &'static str) -> Self {
        Self { ours: 1e3 / self.ours, theirs: 1e3 / self.theirs, unit, ..self }
    }
}

/// Runs `round`, which returns our cost and the baseline's, once to warm up and then `rounds` times.
/// Returns the round with the median ratio.
fn median_round(rounds: usize, mut round: impl FnMut() -> Result<[f64; 2]>) -> Result<[f64; 2]> {
    round()?;
    let mut costs = (0..rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
    costs.sort_by(|a, b| (a[1] / a[0]).total_cmp(&(b[1] / b[0])));
    Ok(costs[rounds / 2])
}

/// Returns the nanoseconds that `work` takes.
fn nanos(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_nanos() as f64)
}
