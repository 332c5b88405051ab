//! The worker's side of the state file.

use anyhow::Result;

use super::Worker;
use crate::loss::{Loss, Losses};
use crate::pipeline::Restart;
use crate::state;
use crate::state::{Head, RestoredState, SavedSection, WorkerProgress};
use crate::time::Slice;

pub struct Persistence {
    /// `None` if no state is kept.
    parameters: Option<state::Parameters>,
    /// The slice up to which a restored engine has been aged, until the channels have begun.
    restored_at: Option<Slice>,
}

impl Persistence {
    pub fn new(parameters: Option<state::Parameters>) -> Self {
        Self { parameters, restored_at: None }
    }
}

impl Worker {
    /// `None` if no state is kept.
    pub(super) fn head(&self, slice: Slice) -> Option<Head> {
        let settings = self.persistence.parameters.as_ref()?.settings.clone();
        let progress = WorkerProgress {
            slice: self.source.unix_slice(slice),
            losses: self.losses.later_by(self.source.skew.get()),
            sampled_for: self.reporting.sampled_for(slice),
            was_live: self.source.is_live(),
        };
        let alerts = self.reporting.reporter.alerts.open().cloned().collect();
        Some(Head::new(settings, self.sketch.key, progress, alerts))
    }

    /// At the end, when nothing else is left to do.
    pub(super) fn save(&mut self) -> Result<()> {
        let Some(open) = self.slices.open_slice() else { return Ok(()) };
        let (Some(head), Some(parameters)) = (self.head(open), &self.persistence.parameters) else {
            return Ok(());
        };
        let slice = head.progress.slice;
        let copy =
            |section| Ok(SavedSection { section, slice, bytes: self.engine.inner.save(section)? });
        state::save(&parameters.file, &self.sketch, &head, copy)
    }

    /// At the start, before any batch.
    pub(super) fn restore(&mut self, restored: RestoredState) -> Result<()> {
        self.reporting.reporter.alerts.take_over(restored.alerts);
        let Some(saved) = restored.window else { return Ok(()) };
        let progress = saved.head.progress;
        let slice = match self.source.restart {
            Restart::LosesInput => self.reporting.reporter.parameters().slice_length.slice_now(),
            Restart::RereadsInput => progress.slice,
        };
        let newest = saved.restore(&mut *self.engine.inner, slice)?;
        if self.source.restart == Restart::RereadsInput {
            // Sections are copied while slices go on. Until the slice of the newest, the pool already
            // holds a part of the future.
            self.schedule.start_from(newest);
        }
        self.reporting.note_sampling(progress.sampled_for, slice);
        self.losses = progress.losses;
        self.persistence.restored_at = Some(slice);
        Ok(())
    }

    /// Once the channels have named their first slice: ages a restored window up to that slice.
    pub(super) fn age_restored_window(&mut self, first: Slice) -> Result<()> {
        let Some(restored_at) = self.persistence.restored_at.take() else { return Ok(()) };
        if self.source.restart == Restart::LosesInput {
            self.losses = Losses::default();
            self.losses.note(Loss::Heavy, first);
        }
        // Candidates outlast a window by a little, so two windows are enough to empty everything.
        let passed = first.since(restored_at).min(2 * u64::from(self.sketch.slices));
        for _ in 0..passed {
            self.engine.call(|engine| engine.preserve())?;
        }
        Ok(())
    }
}
