//! The worker's side of the state file.

use anyhow::Result;

use super::Worker;
use crate::channel::Loss;
use crate::engine::Section;
use crate::pipeline::Pace;
use crate::source::ports::SliceClock;
use crate::state;
use crate::state::{Head, RestoredState, SavedSection};

impl Worker {
    pub(super) fn head(&self, slice: u64) -> Head {
        let (skew, alerts) = (self.skew(), self.reporter.alerts.open().cloned().collect());
        Head::new(
            &self.plan.config,
            slice + skew,
            self.losses.later_by(skew),
            self.sampled_for(slice),
            self.plan.pace.is_live(),
            alerts,
        )
    }

    pub(super) fn piece(&mut self, part: Section, slice: u64) -> Result<SavedSection> {
        Ok(SavedSection {
            section: part,
            slice: slice + self.skew(),
            bytes: self.engine.save(part)?,
        })
    }

    /// At the end, when nothing else is left to do.
    pub(super) fn save(&mut self) -> Result<()> {
        let config = self.plan.config.clone();
        match (&self.plan.state_file.clone(), self.slices.open()) {
            (Some(path), Some(slice)) => {
                state::save(path, &config, &self.head(slice), |part| self.piece(part, slice))
            }
            _ => Ok(()),
        }
    }

    /// At the start, before any packet.
    pub(super) fn restore(&mut self) -> Result<()> {
        let RestoredState { window, alerts } = std::mem::take(&mut self.plan.restored);
        self.reporter.alerts.inherit(alerts);
        let Some(saved) = window else { return Ok(()) };
        let slice = match self.plan.pace {
            Pace::Live { .. } => SliceClock::slice_now(self.plan.config.window.slice.0),
            _ => saved.head.slice,
        };
        let newest = saved.restore(&mut *self.engine, slice)?;
        if matches!(self.plan.pace, Pace::Collected { .. }) {
            self.first_reported = newest;
        }
        let head = saved.head;
        self.sampled_for =
            (head.sampled_for, slice + 1 + u64::from(self.plan.config.window.slices));
        (self.losses, self.restored_at) = (head.losses, Some(slice));
        Ok(())
    }

    /// Ages a restored engine by the slices that have passed since.
    pub(super) fn begin(&mut self, slice: u64) -> Result<()> {
        let Some(restored_at) = self.restored_at.take() else { return Ok(()) };
        if matches!(self.plan.pace, Pace::Live { .. }) {
            // The packets between the save and now are gone.
            self.losses = Default::default();
            self.losses.note(Loss::Heavy, slice);
        }
        // Candidates outlast a window by a little.
        let passed =
            slice.saturating_sub(restored_at).min(2 * u64::from(self.plan.config.window.slices));
        (0..passed).try_for_each(|_| self.engine.preserve())
    }
}
