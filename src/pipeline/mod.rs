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
mod start;
#[cfg(test)]
mod tests;
mod warnings;
mod worker;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use sketch::threads::ThreadPlan;

use crate::channel::{Batch, BatchReceiver, InputState};
use crate::dataplane::LimitLeases;
use crate::engine::Engine;
use crate::rates;
use crate::report;
use crate::report::Report;
use crate::state::StateFile;
use crate::stats::Stats;
use crate::stats::loss::Loss;
use crate::support::threads;
use crate::support::time::Slice;
pub use profile::{Restart, SavedTemplates, SourceProfile, Timeout};
pub use request::{Request, Unanswered, WorkerHandle};
pub use schedule::Reported;
pub use start::Start;
use worker::Worker;

/// How many reports can wait for the control thread before the worker blocks.
const WAITING_REPORTS: usize = 4;

/// The longest that the ports' start, and so the link, waits for an engine that has nothing to
/// restore.
const LONGEST_START: Duration = Duration::from_secs(5);

/// What the worker is to do.
pub struct Plan {
    pub sketch: sketch::Parameters,
    pub rates: rates::Parameters,
    pub report: Arc<report::Parameters>,
    pub stats: Arc<Stats>,
    pub thread_plan: ThreadPlan,
    pub reported: Reported,
    pub start: Start,
    /// Where to save the state at the end.
    pub state: Option<Arc<StateFile>>,
}

/// Where the worker's batches come from.
pub struct WorkerInput {
    pub receivers: Vec<BatchReceiver>,
    pub limits: LimitLeases,
    pub profile: SourceProfile,
    pub observer: Option<Box<dyn BatchObserver>>,
}

/// Sees all that the worker scans, with slices numbered by Unix time.
pub trait BatchObserver: Send {
    /// Is called with each batch, before the engine scans it.
    fn batch(&mut self, slice: Slice, batch: &Batch) -> Result<()>;
    /// Is called at the end of each slice, with what the slice lacks and whether it is the last.
    fn slice_ended(&mut self, slice: Slice, loss: Loss, input: InputState) -> Result<()>;
    /// Is called if the input ends without ever having had a slice.
    fn input_was_empty(&mut self) -> Result<()>;
}

/// A running worker. It ends when all its channels have, or on [`Request::Stop`].
pub struct Pipeline {
    pub worker: WorkerHandle,
    reports: Receiver<Report>,
    thread: JoinHandle<Result<WorkerExit>>,
    /// Gets a message when the first attempt to start the engine ends. `None` if there is no reason
    /// to wait for that.
    first_attempt: Option<Receiver<()>>,
    /// While this sender lives, the worker retries an engine that could not start.
    keep_trying: Option<Sender<()>>,
}

/// How the worker came to its end.
pub struct WorkerExit {
    /// The name of the engine that the worker ended with.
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
    /// Starts the worker's thread. Under [`Start::MeasuringFirst`], returns only once the engine is
    /// built and restored. The worker calls `build_engine` itself, so that the engine's memory is
    /// near the worker's core.
    pub fn start(
        plan: Plan,
        input: WorkerInput,
        build_engine: impl Fn(&Plan) -> Result<Box<dyn Engine>> + Send + 'static,
    ) -> Result<Self> {
        let (announce_attempt, first_attempt) = bounded(1);
        let (keep_trying, is_wanted) = bounded(0);
        let (report_sender, reports) = bounded(WAITING_REPORTS);
        let (handle, requests) = WorkerHandle::open();
        let forwards_first = plan.start.forwards_first();
        let restores_later = matches!(plan.start, Start::ForwardingFirst { expects_window: true });
        let thread = threads::spawn("engine", move || {
            plan.thread_plan.pin(0);
            let announce = || {
                let _ = announce_attempt.try_send(());
            };
            let build = || start::registered(build_engine(&plan)?, &input.receivers);
            let engine = match forwards_first {
                true => start::keep_trying(build, announce, &is_wanted, &plan.stats.health)?,
                false => build()?,
            };
            let worker = Worker::new(plan, input, engine, report_sender, requests)?;
            announce();
            Ok(worker.run())
        })?;
        let mut pipeline = Self {
            worker: handle,
            reports,
            thread,
            first_attempt: None,
            keep_trying: Some(keep_trying),
        };
        if forwards_first {
            pipeline.first_attempt = (!restores_later).then_some(first_attempt);
        } else if first_attempt.recv().is_err() {
            pipeline.finish().result?;
            return Err(anyhow!("the engine did not start"));
        }
        Ok(pipeline)
    }

    /// Waits up to `LONGEST_START` for the first attempt to start an engine that has nothing to
    /// restore. Such an engine is soon ready, and the short wait lets it see every frame.
    pub fn wait_for_engine(&self) {
        if let Some(first_attempt) = &self.first_attempt {
            let _ = first_attempt.recv_timeout(LONGEST_START);
        }
    }

    /// Waits until `deadline` for the worker's next report.
    pub fn next_report(&self, deadline: Instant) -> NextReport {
        match self.reports.recv_deadline(deadline) {
            Ok(report) => NextReport::Ready(report),
            Err(RecvTimeoutError::Timeout) => NextReport::NotYet,
            Err(RecvTimeoutError::Disconnected) => NextReport::WorkerEnded,
        }
    }

    /// Returns the remaining reports as they come, until the worker ends. An engine that could not
    /// start is no longer retried.
    pub fn last_reports(&mut self) -> impl Iterator<Item = Report> {
        self.keep_trying = None;
        self.reports.iter()
    }

    /// Waits for the worker's thread to end, and returns how it ended.
    pub fn finish(self) -> WorkerExit {
        drop((self.reports, self.keep_trying));
        let exit = self.thread.join().unwrap_or_else(|_| Err(anyhow!("the engine worker crashed")));
        exit.unwrap_or_else(|error| WorkerExit { engine: "none", result: Err(error) })
    }
}
