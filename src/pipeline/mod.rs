//! Joins sources to an engine: the worker that runs it, and the control thread's view of that.

mod clock;
mod cores;
mod slices;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use crate::config::Config;
use crate::engine::{Crew, Engine};
use crate::lane::Inlet;
use crate::report::Report;
use crate::stats::{Counter, Stats};
pub use clock::Rotor;
pub use cores::Cores;
use worker::Worker;

/// Whose time the slices keep.
#[derive(Clone)]
pub enum Pace {
    /// The source's, which waits for the worker: nothing is ever late.
    Recorded,
    /// The wall clock's. `skew` turns the lanes' slice numbers into Unix time's.
    Live { skew: Arc<Counter> },
}

/// What the worker is to do.
pub struct Plan {
    pub config: Arc<Config>,
    pub stats: Arc<Stats>,
    pub pace: Pace,
    pub crew: Crew,
    /// Whether to report only on the last slice.
    pub last_only: bool,
}

/// A running worker. It ends when all its lanes have.
pub struct Pipeline {
    reports: Receiver<Report>,
    worker: JoinHandle<Result<Ending>>,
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
        inlets: Vec<Inlet>,
        engine: impl FnOnce(&Plan) -> Result<Box<dyn Engine>> + Send + 'static,
    ) -> Result<Self> {
        let ((ready, started), (sender, reports)) = (bounded(1), bounded(4));
        let work = move || {
            plan.crew.pin(0);
            let engine = engine(&plan)?;
            let worker = Worker::new(plan, inlets, engine, sender)?;
            let _ = ready.send(());
            let (engine, result) = worker.run();
            Ok(Ending { engine, result })
        };
        let worker = thread::Builder::new().name("engine".into()).spawn(work);
        let pipeline = Self { reports, worker: worker.context("cannot start the engine worker")? };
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
        self.worker.join().map_err(|_| anyhow!("the engine worker crashed"))?
    }
}

/// Lets a recurring warning through once a minute.
#[derive(Default)]
pub struct Throttle(Option<Instant>);

impl Throttle {
    pub fn is_due(&mut self) -> bool {
        let is_due = self.0.is_none_or(|last| last.elapsed() >= Duration::from_secs(60));
        if is_due {
            self.0 = Some(Instant::now());
        }
        is_due
    }
}
