//! The worker thread, which joins the channels from a source to an engine.
//!
//! [`slices`] keeps the channels in step, [`schedule`] says when to report, and [`worker`] runs the
//! paper's loop of scan, estimate and preserve. All that it knows of the source is a
//! [`SourceProfile`].

mod profile;
mod recovering;
mod request;
mod schedule;
mod slices;
#[cfg(test)]
mod tests;
mod warnings;
mod worker;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use crate::channel::{Batch, BatchReceiver, InputState};
use crate::engine::Engine;
use crate::loss::Loss;
use crate::report::Report;
use crate::sketch::cpu::ThreadPlan;
use crate::state::RestoredState;
use crate::stats::Stats;
use crate::time::Slice;
use crate::{report, sketch, state, threads};
pub use profile::{Restart, SourceProfile, Timeout};
pub use request::{Request, Unanswered, WorkerHandle};
pub use schedule::Reported;
use worker::Worker;

/// Reports that can wait for the control thread before the worker does.
const WAITING_REPORTS: usize = 4;

/// What the worker is to do.
pub struct Plan {
    pub sketch: sketch::Parameters,
    pub report: Arc<report::Parameters>,
    pub stats: Arc<Stats>,
    pub thread_plan: ThreadPlan,
    pub reported: Reported,
    /// The state to start from, and where to save it at the end.
    pub restored: RestoredState,
    pub state: Option<state::Parameters>,
}

/// Where the worker's batches come from.
pub struct WorkerInput {
    pub receivers: Vec<BatchReceiver>,
    pub profile: SourceProfile,
    pub observer: Option<Box<dyn BatchObserver>>,
}

/// Sees all that the worker scans, with slices numbered by Unix time.
pub trait BatchObserver: Send {
    fn batch(&mut self, slice: Slice, batch: &Batch) -> Result<()>;
    fn slice_ended(&mut self, slice: Slice, loss: Loss, input: InputState) -> Result<()>;
    /// The input has ended without ever having had a slice.
    fn input_was_empty(&mut self) -> Result<()>;
}

/// A running worker. It ends when all its channels have, or on [`Request::Stop`].
pub struct Pipeline {
    pub worker: WorkerHandle,
    reports: Receiver<Report>,
    thread: JoinHandle<Result<WorkerExit>>,
}

/// How a worker that had started came to its end.
pub struct WorkerExit {
    /// The engine that it ended with.
    pub engine: &'static str,
    pub result: Result<()>,
}

/// What came of waiting for a report.
pub enum NextReport {
    Ready(Report),
    NotYet,
    WorkerEnded,
}

impl Pipeline {
    /// Returns once the engine is built and restored, and the senders have their batches. The worker
    /// builds the engine itself, so that the engine's memory is near the worker's core.
    pub fn start(
        plan: Plan,
        input: WorkerInput,
        build_engine: impl FnOnce(&Plan) -> Result<Box<dyn Engine>> + Send + 'static,
    ) -> Result<Self> {
        let (announce_start, started) = bounded(1);
        let (report_sender, reports) = bounded(WAITING_REPORTS);
        let (handle, requests) = WorkerHandle::open();
        let thread = threads::spawn("engine", move || {
            plan.thread_plan.pin(0);
            let engine = build_engine(&plan)?;
            let worker = Worker::new(plan, input, engine, report_sender, requests)?;
            let _ = announce_start.send(());
            Ok(worker.run())
        })?;
        let pipeline = Self { worker: handle, reports, thread };
        if started.recv().is_err() {
            pipeline.finish()?;
            return Err(anyhow!("the engine did not start"));
        }
        Ok(pipeline)
    }

    pub fn next_report(&self, deadline: Instant) -> NextReport {
        match self.reports.recv_deadline(deadline) {
            Ok(report) => NextReport::Ready(report),
            Err(RecvTimeoutError::Timeout) => NextReport::NotYet,
            Err(RecvTimeoutError::Disconnected) => NextReport::WorkerEnded,
        }
    }

    /// The reports from here to the end.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        self.reports.iter()
    }

    /// Waits for the worker.
    pub fn finish(self) -> Result<WorkerExit> {
        drop(self.reports);
        self.thread.join().map_err(|_| anyhow!("the engine worker crashed"))?
    }
}
