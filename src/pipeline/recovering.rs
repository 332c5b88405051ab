//! The engine as the worker calls it: timed, and replaced if it fails and another can take over.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use crate::channel::BatchGuard;
use crate::engine::{Engine, Estimates, Query};
use crate::stats::{Stage, Stats};

/// An engine that is given the chance to recover whenever a call on it fails.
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

    /// Returns whether the engine has started afresh, with an empty window, since the last call of
    /// this function.
    pub fn take_lost_window(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_window)
    }

    /// Runs `call` on the engine. Returns `None` if the engine failed and another has taken over,
    /// and an error if none could.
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

    /// Returns the engine's answer to `query`. The answer is empty if the engine failed and another
    /// has just taken over.
    pub fn estimate(&mut self, query: &Query) -> Result<Estimates> {
        self.timed(Stage::Estimate, |engine| engine.estimate(query)).map(Option::unwrap_or_default)
    }

    pub fn preserve(&mut self) -> Result<()> {
        self.timed(Stage::Preserve, |engine| engine.preserve()).map(drop)
    }

    /// Does what [`Self::call`] does, and records the time under `stage`. That is the device's time
    /// if the engine has a device, and the time of the call otherwise.
    fn timed<T>(
        &mut self,
        stage: Stage,
        call: impl FnOnce(&mut dyn Engine) -> Result<T>,
    ) -> Result<Option<T>> {
        // Discard the time that a query or a restore took on the device, which belongs to no stage.
        self.inner.device_time();
        let started = Instant::now();
        let value = self.call(call)?;
        let time = self.inner.device_time().unwrap_or_else(|| started.elapsed());
        self.stats.latencies.record(stage, time);
        Ok(value)
    }
}
