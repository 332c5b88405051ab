//! The engine as the worker calls it: timed, and replaced if it fails and another can take over.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use crate::channel::BatchGuard;
use crate::engine::{Engine, Estimates, Query};
use crate::stats::{Stage, Stats};

pub struct RecoveringEngine {
    /// A call made directly on this is neither timed nor recovered from.
    pub inner: Box<dyn Engine>,
    stats: Arc<Stats>,
    has_lost_window: bool,
}

impl RecoveringEngine {
    pub fn new(inner: Box<dyn Engine>, stats: Arc<Stats>) -> Self {
        Self { inner, stats, has_lost_window: false }
    }

    /// Whether the engine has started afresh, with an empty window, since this was last asked.
    pub fn take_lost_window(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_window)
    }

    /// Calls the engine. `None` if it failed and another has taken over; an error if none could.
    pub fn call<T>(
        &mut self,
        call: impl FnOnce(&mut dyn Engine) -> Result<T>,
    ) -> Result<Option<T>> {
        match call(&mut *self.inner) {
            Ok(value) => Ok(Some(value)),
            Err(error) => {
                self.inner.recover(error)?;
                self.has_lost_window = true;
                Ok(None)
            }
        }
    }

    pub fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.call(|engine| engine.scan(batch)).map(drop)
    }

    /// An engine that has just taken over has no counts.
    pub fn estimate(&mut self, query: &Query) -> Result<Estimates> {
        self.timed(Stage::Estimate, |engine| engine.estimate(query)).map(Option::unwrap_or_default)
    }

    pub fn preserve(&mut self) -> Result<()> {
        self.timed(Stage::Preserve, |engine| engine.preserve()).map(drop)
    }

    fn timed<T>(
        &mut self,
        stage: Stage,
        call: impl FnOnce(&mut dyn Engine) -> Result<T>,
    ) -> Result<Option<T>> {
        // What a query or a restore took on the device belongs to no stage.
        self.inner.device_time();
        let started = Instant::now();
        let value = self.call(call)?;
        let time = self.inner.device_time().unwrap_or_else(|| started.elapsed());
        self.stats.latencies.record(stage, time);
        Ok(value)
    }
}
