//! The worker's side of a report: what to ask the engine, and where the answer goes.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow};
use crossbeam_channel::Sender;

use super::Worker;
use crate::alert::AlertChanges;
use crate::channel::InputState;
use crate::engine::Query;
use crate::pipeline::slices::SliceEnd;
use crate::pipeline::warnings::Warnings;
use crate::report;
use crate::report::{Report, Reporter};
use crate::stats::loss::SliceStatus;
use crate::stats::{Occurrence, Stage};
use crate::support::time::Slice;

/// However short its slices are, a live run counts at least this many hosts in each.
const FEWEST_HOSTS: usize = 256;
/// No alert may be late because its host went unread. So a host may rest only if an alert needs this
/// many times `report.min`. The chance that it gains that many peers and no weight is under 50^−4.
const FAR_FROM_AN_ALERT: u64 = 4;

/// What the worker keeps from one report to the next.
pub struct Reporting {
    pub reporter: Reporter,
    reports: Sender<Report>,
    warnings: Warnings,
    earlier_sampling: Vec<EarlierSampling>,
}

/// Before a reload or a restart, pairs may have been sampled for another threshold.
struct EarlierSampling {
    threshold: u64,
    /// The first slice whose window holds none of those pairs.
    until: Slice,
}

impl Reporting {
    pub fn new(parameters: Arc<report::Parameters>, reports: Sender<Report>) -> Self {
        Self {
            reporter: Reporter::new(parameters),
            reports,
            warnings: Warnings::default(),
            earlier_sampling: Vec::new(),
        }
    }

    /// Returns the highest threshold for which pairs were sampled in the window that ends with `slice`. That
    /// is the sparsest sampling, which is all that the whole window can be relied on to have.
    pub fn sampled_for(&self, slice: Slice) -> u64 {
        let in_window = self.earlier_sampling.iter().filter(|earlier| slice < earlier.until);
        let thresholds = in_window.map(|earlier| earlier.threshold);
        thresholds.fold(self.reporter.parameters().lowest_threshold, u64::max)
    }

    /// Notes that up to and including `slice`, pairs were sampled for this threshold.
    pub fn note_sampling(&mut self, threshold: u64, slice: Slice) {
        let until = slice.next().plus(self.reporter.parameters().slices.into());
        // A threshold that is no higher than the new one, and ends no later, can never be the highest.
        self.earlier_sampling
            .retain(|earlier| earlier.threshold > threshold && slice < earlier.until);
        self.earlier_sampling.push(EarlierSampling { threshold, until });
    }

    /// Goes on with other parameters after `slice`.
    pub fn reload(&mut self, parameters: Arc<report::Parameters>, slice: Slice) {
        self.note_sampling(self.reporter.parameters().lowest_threshold, slice);
        self.reporter = Reporter::new(parameters);
    }
}

impl Worker {
    /// Counts the hosts at the end of a slice, and sends the report to the control thread.
    pub(super) fn report(&mut self, end: &SliceEnd) -> Result<()> {
        let started = Instant::now();
        let most_hosts = self.most_hosts();
        let parameters = self.reporting.reporter.parameters();
        let min = |host| parameters.measure_of(host).min;
        let threshold =
            |host| min(host).min(self.alerts.least_of_interest(host).unwrap_or(u64::MAX));
        let (of_rates, of_sketch): (Vec<_>, Vec<_>) =
            self.alerts.watched().into_iter().partition(|&host| self.rates.has(host));
        // After the last slice there is none in which a resting host could get its row.
        let goes_on = end.input == InputState::Open;
        let may_rest = |host| {
            let is_far = |least: u64| least / FAR_FROM_AN_ALERT >= min(host);
            goes_on && self.alerts.least_of_interest(host).is_none_or(is_far)
        };
        let mut estimates = self.engine.estimate(&Query {
            windows: &parameters.counted_windows,
            threshold: &threshold,
            lowest_threshold: parameters.lowest_threshold,
            may_rest: &may_rest,
            sampled_for: self.reporting.sampled_for(end.slice),
            watched: &of_sketch,
            most_hosts,
        })?;
        let least = |measure| parameters.measures[usize::from(measure)].lowest_threshold;
        estimates.counts.extend(self.rates.estimate(&parameters.counted_windows, least, &of_rates));
        self.note_engine_failure(end.slice);
        self.schedule.note_report(started.elapsed());

        if !goes_on {
            self.alerts.save_soon();
        }
        let status = self.status_of(end.slice);
        let changes = match self.source.may_alert(end.slice) {
            true => self.alerts.update(&estimates, status),
            false => AlertChanges::default(),
        };
        // Before the report, which may have to wait for the control thread.
        self.renew_limits(end.slice.next());
        let (open, orders) = (self.alerts.views(), self.alerts.views_of_orders());
        let report = self.reporting.reporter.report(estimates, changes, open, orders, status);
        self.stats.latencies.record(Stage::Report, end.ended_at.elapsed());
        self.reporting.warnings.about(&report, end.loss, most_hosts);
        self.reporting.reports.send(report).map_err(|_| anyhow!("nobody takes reports"))
    }

    pub(super) fn note_skipped_report(&mut self) {
        self.stats.count(Occurrence::SkippedReport, 1);
        self.reporting.warnings.behind();
    }

    pub(super) fn status_of(&self, slice: Slice) -> SliceStatus {
        let slice_length = self.reporting.reporter.parameters().slice_length;
        SliceStatus {
            slice,
            time: slice_length.end_of(self.source.unix_slice(slice)),
            losses: self.losses,
        }
    }

    /// Returns the most hosts to count in a slice.
    fn most_hosts(&self) -> usize {
        let parameters = self.reporting.reporter.parameters();
        match parameters.max_hosts {
            Some(configured) => configured,
            None if self.source.is_live() => {
                let in_time =
                    self.engine.inner.hosts_a_second() * parameters.slice_length.0.as_secs_f64();
                (in_time as usize).max(FEWEST_HOSTS)
            }
            None => usize::MAX,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn further_reloads_do_not_prolong_a_threshold_that_has_been_lowered() {
        let with = |setting| Config::with(&["window.slices=10", setting]).unwrap().resolve().report;
        let mut reporting =
            Reporting::new(with("report.min=5000"), crossbeam_channel::bounded(1).0);
        for slice in [0, 4, 8] {
            reporting.reload(with("report.min=100"), Slice(slice));
        }
        assert_eq!([10, 11].map(|slice| reporting.sampled_for(Slice(slice))), [5000, 100]);
    }
}
