//! The policy of when to report.

use std::time::{Duration, Instant};

use super::SourceProfile;
use super::slices::SliceEnd;
use crate::channel::InputState;
use crate::support::time::{Slice, SliceLength};

/// Which slices the user wants a report on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reported {
    EverySlice,
    LastSlice,
}

/// Whether to report on a slice that has just ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Report,
    NotWanted,
    /// A report is wanted, but the worker is too far behind.
    SkipToCatchUp,
}

/// Decides which slices get a report.
pub struct Schedule {
    reported: Reported,
    slice_length: SliceLength,
    /// Slices before this one get no report.
    first: Slice,
    /// Whether anything has happened that no report has covered.
    owes_report: bool,
    /// A worker that is behind makes no report before this time.
    rest_until: Instant,
}

impl Schedule {
    pub fn new(reported: Reported, slice_length: SliceLength) -> Self {
        Self {
            reported,
            slice_length,
            first: Slice(0),
            owes_report: false,
            rest_until: Instant::now(),
        }
    }

    /// Rules out the regular reports on slices before `first`.
    pub fn start_from(&mut self, first: Slice) {
        self.first = first;
    }

    pub fn note_batch(&mut self) {
        self.owes_report = true;
    }

    /// Notes a report, and the time that it `took`. A worker that is behind then makes no report
    /// for the same length of time, so that at most half of its time goes into reports and it
    /// catches up.
    pub fn note_report(&mut self, took: Duration) {
        self.owes_report = false;
        self.rest_until = Instant::now() + took;
    }

    /// Returns whether one more report is needed before the input ends.
    pub fn owes_report(&self) -> bool {
        self.owes_report
    }

    /// Returns whether slices can be passed over while the window is empty. An open alert needs the
    /// reports of those slices in order to end.
    pub fn may_skip_empty_slices(&self, open_alerts: usize) -> bool {
        self.reported == Reported::LastSlice || open_alerts == 0
    }

    /// Decides whether to report on the slice that has ended. The input's last slice always gets a
    /// report.
    pub fn decide(&mut self, end: &SliceEnd, profile: &SourceProfile) -> Decision {
        if end.input == InputState::EndedForNow {
            return Decision::Report;
        }
        if self.reported == Reported::LastSlice {
            self.owes_report = true;
            return Decision::NotWanted;
        }
        if end.slice < self.first {
            return Decision::NotWanted;
        }
        let next_is_over_too = profile.is_live() && end.ended_at.elapsed() > self.slice_length.0;
        if next_is_over_too && Instant::now() < self.rest_until {
            Decision::SkipToCatchUp
        } else {
            Decision::Report
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::stats::loss::Loss;

    const SECOND: Duration = Duration::from_secs(1);

    fn end(slice: u64, ago: Duration, input: InputState) -> SliceEnd {
        SliceEnd {
            slice: Slice(slice),
            loss: Loss::None,
            backlog: 0,
            pause: None,
            ended_at: Instant::now() - ago,
            input,
        }
    }

    #[test]
    fn only_a_live_worker_that_is_behind_and_has_just_reported_skips_a_report() {
        let live = SourceProfile { live: Arc::new(true.into()), ..Default::default() };
        let mut schedule = Schedule::new(Reported::EverySlice, SliceLength(5 * SECOND));
        let late = end(1, 6 * SECOND, InputState::Open);
        assert_eq!(schedule.decide(&late, &live), Decision::Report);
        schedule.note_report(3600 * SECOND);
        assert_eq!(schedule.decide(&late, &live), Decision::SkipToCatchUp);
        assert_eq!(schedule.decide(&late, &SourceProfile::default()), Decision::Report);
        assert_eq!(
            schedule.decide(&end(1, Duration::ZERO, InputState::Open), &live),
            Decision::Report
        );
        assert_eq!(
            schedule.decide(&end(1, 6 * SECOND, InputState::EndedForNow), &live),
            Decision::Report
        );
    }

    #[test]
    fn with_only_the_last_slice_wanted_a_report_is_owed_until_the_input_ends() {
        let profile = SourceProfile::default();
        let mut schedule = Schedule::new(Reported::LastSlice, SliceLength(SECOND));
        assert_eq!(
            schedule.decide(&end(1, SECOND, InputState::Open), &profile),
            Decision::NotWanted
        );
        assert!(schedule.owes_report());
        assert_eq!(
            schedule.decide(&end(2, SECOND, InputState::EndedForNow), &profile),
            Decision::Report
        );
    }
}
