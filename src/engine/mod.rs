//! Engines take batches and give counts. One counts exactly; the other runs the sketch on a
//! [`Pool`], which holds the cells wherever it likes.

mod cpu;
pub mod cuda;
mod exact;
pub mod paper;
mod parameters;
mod section;
mod sketched;

use std::time::Duration;

use anyhow::{Context, Error, Result, bail};
use sketch::cpu::CpuPool;
use sketch::layout::Layout;
use sketch::survey::ReadPool;
use sketch::threads::{ThreadPlan, Threads};
use sketch::{Count, Host};

use crate::channel::{BatchGuard, ItemMemory};
use cpu::MemoryPool;
pub use parameters::{Blocks, CounterKind, EngineKind, Method, Parameters};
pub use section::Section;
pub use sketched::Sketched;

/// What to count at the end of a slice.
pub struct Query<'a> {
    /// The windows' lengths in slices, shortest first.
    pub windows: &'a [u32],
    /// Returns the count from which a host is of interest.
    pub threshold: &'a dyn Fn(Host) -> u64,
    /// The least that `threshold` returns for any host.
    pub lowest_threshold: u64,
    /// Returns whether a host that is well under its threshold may go unread for a few slices.
    pub may_rest: &'a dyn Fn(Host) -> bool,
    /// The threshold for which the window's pairs were sampled.
    pub sampled_for: u64,
    /// Hosts to count whatever their size.
    pub watched: &'a [Host],
    /// The most hosts to count besides those.
    pub most_hosts: usize,
}

impl<'a> Query<'a> {
    /// Returns a query for just the `watched` hosts.
    pub fn only(watched: &'a [Host], windows: &'a [u32]) -> Self {
        let never = u64::MAX;
        Self {
            windows,
            threshold: &|_| u64::MAX,
            lowest_threshold: never,
            may_rest: &|_| false,
            sampled_for: never,
            watched,
            most_hosts: 0,
        }
    }
}

/// One host in one window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Estimate {
    pub host: Host,
    pub window: u32,
    pub count: Count,
}

/// The answer to a [`Query`]. It may also hold hosts below their threshold.
#[derive(Default)]
pub struct Estimates {
    pub counts: Vec<Estimate>,
    /// The share of tier 0's region that the longest window takes up.
    pub pool_load: f64,
    /// Whether some window holds so much that small hosts get only lower bounds.
    pub overfull: bool,
    /// Whether hosts may be missing because the table of candidates is too small.
    pub crowded: bool,
    /// Candidates that [`Query::most_hosts`] left out.
    pub cut: usize,
}

/// What the worker counts with. Each slice is any number of scans, an estimate, and a preserve.
pub trait Engine {
    /// Returns the engine's name, as the summary gives it.
    fn name(&self) -> &'static str;

    /// Learns where batches lie, before it gets any of them.
    fn register(&mut self, _batches: &[ItemMemory]) -> Result<()> {
        Ok(())
    }

    /// Adds a batch to the current slice. The engine may keep it until a later call.
    fn scan(&mut self, batch: BatchGuard) -> Result<()>;

    /// Sends the batches that have been scanned back to their sources. Returns whether it still holds any.
    fn poll(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Counts over the windows that end with the current slice.
    fn estimate(&mut self, query: &Query) -> Result<Estimates>;

    /// Starts the next slice, and forgets what leaves the longest window.
    fn preserve(&mut self) -> Result<()>;

    /// Returns a section of its state, as of the current slice, in a form that every pool can restore.
    fn save(&mut self, _part: Section) -> Result<Vec<u8>> {
        bail!("the {} engine keeps no state", self.name())
    }

    /// Takes back a section that was saved `elapsed` slices ago.
    fn restore(&mut self, _part: Section, _bytes: &[u8], _elapsed: i64) -> Result<()> {
        bail!("the {} engine keeps no state", self.name())
    }

    /// Deals with the failure of any other call: starts afresh with an empty window, or returns the error.
    fn recover(&mut self, error: Error) -> Result<()> {
        Err(error)
    }

    /// Returns the time that a device spent estimating and preserving since this was last called.
    fn device_time(&mut self) -> Option<Duration> {
        None
    }

    /// Returns how many hosts a report can have for each second of its slice, and still be in time.
    fn hosts_a_second(&self) -> f64 {
        f64::INFINITY
    }
}

/// The cells of the sketch, and the three kernels on them: scan, estimate and preserve.
/// The methods that [`Engine`] has too mean the same here.
pub trait Pool: ReadPool {
    fn name(&self) -> &'static str;

    fn register(&mut self, _batches: &[ItemMemory]) -> Result<()> {
        Ok(())
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()>;

    fn poll(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Steps the blocks' clocks, and preserves the two that are due.
    fn preserve(&mut self) -> Result<()>;

    /// Writes the ranks of the cells from `first` on to `ranks`. Unlike the cells, ranks mean the same to
    /// every engine and at every clock.
    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()>;

    /// Sets the cells from `first` on to `ranks`, each of which is empty or within the longest window.
    fn import(&mut self, first: usize, ranks: Vec<u16>) -> Result<()>;

    fn device_time(&mut self) -> Option<Duration> {
        None
    }

    /// Returns how many CPU threads its surveys are worth.
    fn threads(&self) -> usize {
        1
    }
}

/// Builds the pool that takes over from one that has failed.
pub type FallbackPool = Box<dyn FnOnce() -> Result<Box<dyn Pool>>>;

/// Builds an engine, on the thread that will run it.
pub fn build(
    parameters: &Parameters,
    sketch: &sketch::Parameters,
    thread_plan: &ThreadPlan,
) -> Result<Box<dyn Engine>> {
    let sketched = match &parameters.method {
        Method::Exact(windows) => return Ok(Box::new(exact::Exact::new(windows))),
        &Method::Paper(counter, blocks) => {
            let pool = paper::pool(counter, blocks, sketch, 1 << sketch.pool_bits)?;
            Sketched::new(sketch, pool, None, Threads::ONE)?
        }
        Method::Sketch => tuned(parameters, sketch, Threads::start(thread_plan)?)?,
    };
    Ok(Box::new(sketched))
}

/// Builds the sketch on the GPU or the CPU, as `engine.kind` says.
fn tuned(
    parameters: &Parameters,
    sketch: &sketch::Parameters,
    threads: Threads,
) -> Result<Sketched> {
    let layout = Layout::best_for(sketch);
    let pool_threads = threads.clone();
    let on_cpu: FallbackPool = Box::new(move || {
        let pool = CpuPool::new(layout, pool_threads).context("sketch.pool_bits is too large")?;
        Ok(Box::new(MemoryPool::new(pool)))
    });
    let on_gpu = || -> Result<Box<dyn Pool>> {
        let pool = cuda::CudaPool::new(parameters, layout)?;
        log::info!("engine: cuda, on {}", pool.device_name());
        Ok(Box::new(pool))
    };
    match parameters.kind {
        EngineKind::Cpu => Sketched::new(sketch, on_cpu()?, None, threads),
        EngineKind::Cuda => {
            let pool = on_gpu().context(r#"engine.kind is "cuda", but the GPU cannot be used"#)?;
            Sketched::new(sketch, pool, None, threads)
        }
        EngineKind::Auto => match on_gpu() {
            Ok(pool) => Sketched::new(sketch, pool, Some(on_cpu), threads),
            Err(why) => {
                // A machine that has the driver was meant to count on its GPU.
                let level = if cuda::has_driver() { log::Level::Warn } else { log::Level::Info };
                log::log!(level, "engine: cpu, because {why:#}");
                Sketched::new(sketch, on_cpu()?, None, threads)
            }
        },
    }
}

/// Returns the size of the sketch's pool in bytes.
pub fn pool_memory(parameters: &Parameters, sketch: &sketch::Parameters) -> u64 {
    let cells = 1 << sketch.pool_bits;
    match parameters.method {
        Method::Paper(counter, blocks) => paper::memory(counter, blocks, sketch, cells),
        _ => (cells * size_of::<u16>()) as u64,
    }
}
