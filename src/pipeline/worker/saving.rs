//! The worker's side of the state file.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::Worker;
use crate::pipeline::{Restart, Start};
use crate::state::{Head, RestoredState, SavedSection, StateFile, WorkerProgress};
use crate::stats::EngineState;
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// The worker's state file, and how far the restore from it has come.
pub struct Persistence {
    /// `None` if no state is kept.
    file: Option<Arc<StateFile>>,
    /// Whether the file is to be read when the channels begin.
    is_restored_late: bool,
    /// The slice up to which a restored engine has been aged. This is `None` again once the
    /// channels have begun and the engine has caught up with them.
    restored_at: Option<Slice>,
}

impl Persistence {
    pub fn new(file: Option<Arc<StateFile>>, start: &Start) -> Self {
        Self { file, is_restored_late: start.forwards_first(), restored_at: None }
    }
}

impl Worker {
    /// Returns the head of the state file as of `slice`, or `None` if no state is kept.
    pub(super) fn head(&mut self, slice: Slice) -> Option<Head> {
        let settings = self.persistence.file.as_ref()?.parameters.settings.clone();
        let progress = WorkerProgress {
            slice: self.source.unix_slice(slice),
            losses: self.losses.later_by(self.source.skew.get()),
            sampled_for: self.reporting.sampled_for(slice),
            was_live: self.source.is_live(),
        };
        let alerts = self.alerts.saved();
        let templates =
            self.source.templates.as_ref().map(|store| store.save()).unwrap_or_default();
        let mut head = Head::new(settings, self.sketch.key, progress, alerts, templates);
        head.gate_memory = self.alerts.gate_memory();
        head.rates = self.rates.save(progress.slice);
        Some(head)
    }

    /// Saves the whole state in one go, when the worker has nothing else left to do. Does nothing
    /// if there is no state file, if another process has it, or if no slice has begun.
    pub(super) fn save(&mut self) -> Result<()> {
        let file = self.persistence.file.clone().filter(|file| !file.is_anothers());
        let (Some(open), Some(file)) = (self.slices.open_slice(), file) else { return Ok(()) };
        self.alerts.take_over(file.make_way()?);
        let Some(head) = self.head(open) else { return Ok(()) };
        let slice = head.progress.slice;
        let copy =
            |section| Ok(SavedSection { section, slice, bytes: self.engine.inner.save(section)? });
        file.save(&head, copy)
    }

    /// Restores a state that was read before the start. This must come before any batch.
    pub(super) fn restore(&mut self, restored: RestoredState) -> Result<()> {
        let slice_now = self.reporting.reporter.parameters().slice_length.slice_now();
        self.restore_as_of(restored, slice_now)
    }

    /// Restores the alerts, the templates and the window. `present` is the slice at which a source
    /// that loses input goes on.
    fn restore_as_of(&mut self, restored: RestoredState, present: Slice) -> Result<()> {
        self.alerts.take_over(restored.alerts);
        self.alerts.restore_known_peers(restored.known_peers);
        self.source.templates.iter().for_each(|store| store.restore(restored.templates.clone()));
        let Some(saved) = restored.window else { return Ok(()) };
        let progress = saved.head.progress;
        let slice = match self.source.restart {
            Restart::LosesInput => present,
            Restart::RereadsInput => progress.slice,
        };
        ensure!(
            saved.key == self.sketch.key,
            "its hash key could not be read before the ports started; set sketch.seed to rule that out"
        );
        let beat = self.beat_of_restore();
        let newest = saved.restore(&mut *self.engine.inner, slice, &beat)?;
        if self.source.restart == Restart::RereadsInput {
            // Sections are copied while slices go on. Until the slice of the newest section, the
            // pool already holds a part of the future, so those slices get no report.
            self.schedule.start_from(newest);
        }
        saved.rates.iter().for_each(|record| self.rates.restore(record, slice));
        self.reporting.note_sampling(progress.sampled_for, slice);
        self.losses = progress.losses;
        self.persistence.restored_at = Some(slice);
        Ok(())
    }

    /// Brings the saved state up to `first`, the first slice that the channels have named. If the
    /// restore was put off until now, this reads the state file too. Batches wait meanwhile.
    pub(super) fn begin(&mut self, first: Slice) -> Result<()> {
        let late = self.persistence.file.clone().filter(|_| self.persistence.is_restored_late);
        if let Some(file) = late {
            let beat = self.beat_of_restore();
            beat();
            let restored = file.open_as_far_as_possible(&beat);
            if let Err(error) = self.restore_as_of(restored, first) {
                file.give_up_restoring(&error);
                // The pool may have a part of the old window.
                self.losses.note(Loss::Heavy, first);
            }
        }
        self.age_restored_window(first)
    }

    /// Returns a callback that tells the health check that a restore is making progress.
    fn beat_of_restore(&self) -> impl Fn() + use<> {
        let stats = self.stats.clone();
        let kind = self.engine.inner.name();
        move || stats.health.set_engine(EngineState::Restoring(kind))
    }

    /// Slides a restored window on from the slice at which it was restored to the slice `first`.
    fn age_restored_window(&mut self, first: Slice) -> Result<()> {
        let Some(restored_at) = self.persistence.restored_at.take() else { return Ok(()) };
        if self.source.restart == Restart::LosesInput {
            self.losses = self.losses.after_gap(first);
        }
        // Candidates outlast a window by a little, so two windows are enough to empty everything.
        let passed = first.since(restored_at).min(2 * u64::from(self.sketch.slices));
        for _ in 0..passed {
            self.engine.call(|engine| engine.preserve())?;
            self.rates.preserve();
        }
        Ok(())
    }
}
