//! Where pairs come from: DPDK ports, flow export, capture files, a cluster's stream and the
//! generator.
//!
//! Each is a [`Source`]. [`run`] wires any of them to the worker, and the worker to a [`Consumer`]
//! of its reports.

pub mod captures;
mod clock;
pub mod collector;
pub mod flows;
pub mod generator;
pub mod ports;
mod wiring;

use std::time::Duration;

use anyhow::Result;

use crate::report::Report;
pub use wiring::{Progress, Running, Setup, Wiring, run};

/// Something that supplies the worker with batches.
pub trait Source {
    /// Runs on the control thread, until the input ends or the consumer wants to stop:
    ///
    /// 1. Open a channel for each thread that will feed the worker: [`Wiring::meter`] for anything
    ///    that still has addresses, or [`Wiring::channel`] for items that a meter has hashed.
    /// 2. Call [`Wiring::start`] with what the worker must know of this source.
    /// 3. Start feeding, and call [`Running::announce_ready`]. Each thread must begin a slice
    ///    before its first data, and again at every boundary, even when it is idle.
    /// 4. Keep calling [`Running::pass_on_report`].
    /// 5. Drop the channels, or call [`Running::stop_worker`], and end with [`Running::finish`].
    fn run(self, wiring: Wiring<'_>) -> Result<()>;
}

/// What the command does with the reports. Every method is called on the control thread.
pub trait Consumer {
    /// Is called when the source has begun to feed the worker.
    fn ready(&mut self) {}

    /// Takes the next report.
    fn take(&mut self, report: Report);

    /// Is called at least twenty times a second while the control thread is at work.
    fn tick(&mut self) {}

    /// Returns whether the source should stop before its input ends.
    fn wants_to_stop(&self) -> bool {
        false
    }

    /// Is called when the source has ended, and only the last reports are to come.
    fn stopping(&mut self) {}

    /// Is called after the last report. Returns the command's result.
    fn finish(self: Box<Self>, outcome: Outcome) -> Result<()>;
}

/// How a run went.
pub struct Outcome {
    /// The name of the engine that the run ended with.
    pub engine: &'static str,
    /// How long the run took, without the start-up.
    pub time: Duration,
    /// The first failure of the worker, the edge or the source.
    pub result: Result<()>,
}
