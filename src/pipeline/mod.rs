//! Joins sources to an engine: the worker that runs it, and the control thread's view of that.

mod request;
mod slices;
#[cfg(test)]
mod tests;
mod warnings;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use crate::channel::{Batch, BatchReceiver, Loss};
use crate::config::Config;
use crate::engine::Engine;
use crate::report::Report;
use crate::sketch::cpu::ThreadPlan;
use crate::state::RestoredState;
use crate::stats::{Counter, Stats};
pub use request::{Request, Unanswered, WorkerHandle};
pub use warnings::Throttle;
use worker::Worker;

/// Whose time the slices keep.
#[derive(Clone)]
pub enum Pace {
    /// The source's, which waits for the worker: nothing is ever late.
    Recorded,
    /// The wall clock's. `skew` turns the lanes' slice numbers into Unix time's.
    Live { skew: Arc<Counter> },
    /// The edges', each waited for so long. If they are live, slices before `history` were over
    /// before this process began.
    Collected { wait: Duration, is_live: Arc<AtomicBool>, history: u64 },
}

impl Pace {
    /// Whether slices come at the rate of the wall clock.
    fn is_live(&self) -> bool {
        match self {
            Self::Recorded => false,
            Self::Live { .. } => true,
            Self::Collected { is_live, .. } => is_live.load(Relaxed),
        }
    }
}

pub type AnyMirror = Box<dyn BatchObserver>;

/// Sees all that the worker scans, with slices numbered by Unix time.
pub trait BatchObserver: Send {
    fn batch(&mut self, slice: u64, batch: &Batch) -> Result<()>;
    /// `slice` is `None` if the input ends without one.
    fn end(&mut self, slice: Option<u64>, loss: Loss, is_last: bool) -> Result<()>;
}

/// What the worker is to do.
pub struct Plan {
    pub config: Arc<Config>,
    pub stats: Arc<Stats>,
    pub pace: Pace,
    pub thread_plan: ThreadPlan,
    /// Whether to report only on the last slice.
    pub last_only: bool,
    /// The state to start from, and where to save it at the end.
    pub restored: RestoredState,
    pub state_file: Option<PathBuf>,
    pub mirror: Option<AnyMirror>,
}

impl Plan {
    /// To report on every slice, and keep no state.
    pub fn new(
        config: &Arc<Config>,
        stats: &Arc<Stats>,
        pace: Pace,
        thread_plan: ThreadPlan,
    ) -> Self {
        Self {
            config: config.clone(),
            stats: stats.clone(),
            pace,
            thread_plan,
            last_only: false,
            restored: RestoredState::default(),
            state_file: None,
            mirror: None,
        }
    }
}

/// A running worker. It ends when all its lanes have.
pub struct Pipeline {
    pub worker: WorkerHandle,
    reports: Receiver<Report>,
    thread: JoinHandle<Result<Ending>>,
}

/// How a worker that had started came to its end.
pub struct Ending {
    /// The engine that it ended with.
    pub engine: &'static str,
    pub result: Result<()>,
}

/// What came of waiting for a report.
pub enum Next {
    Report(Report),
    NotYet,
    Ended,
}

impl Pipeline {
    /// Returns once the engine is built and the lanes have their buffers. The worker builds it
    /// itself, so that its memory is near the worker's core.
    pub fn start(
        plan: Plan,
        inlets: Vec<BatchReceiver>,
        engine: impl FnOnce(&Plan) -> Result<Box<dyn Engine>> + Send + 'static,
    ) -> Result<Self> {
        let ((ready, started), (sender, reports)) = (bounded(1), bounded(4));
        let (worker, inbox) = WorkerHandle::open();
        let work = move || {
            plan.thread_plan.pin(0);
            let engine = engine(&plan)?;
            let worker = Worker::new(plan, inlets, engine, sender, inbox)?;
            let _ = ready.send(());
            Ok(worker.run())
        };
        let thread = thread::Builder::new().name("engine".into()).spawn(work);
        let pipeline =
            Self { worker, reports, thread: thread.context("cannot start the engine worker")? };
        match started.recv() {
            Ok(()) => Ok(pipeline),
            Err(_) => {
                Err(pipeline.finish().err().unwrap_or_else(|| anyhow!("the engine did not start")))
            }
        }
    }

    pub fn next(&self, deadline: Instant) -> Next {
        match self.reports.recv_deadline(deadline) {
            Ok(report) => Next::Report(report),
            Err(RecvTimeoutError::Timeout) => Next::NotYet,
            Err(RecvTimeoutError::Disconnected) => Next::Ended,
        }
    }

    /// The reports from here to the end.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        self.reports.iter()
    }

    /// Waits for the worker.
    pub fn finish(self) -> Result<Ending> {
        drop(self.reports);
        self.thread.join().map_err(|_| anyhow!("the engine worker crashed"))?
    }
}
