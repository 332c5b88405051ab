//! Says when counts may be wrong, without saying it every slice.

use indicatif::HumanCount;

use crate::alert::MAX_OPEN;
use crate::report::Report;
use crate::stats::loss::Loss;
use crate::support::throttle::Throttle;

/// A throttle for each kind of warning.
#[derive(Default)]
pub struct Warnings {
    overfull: Throttle,
    crowded: Throttle,
    cut: Throttle,
    unstarted: Throttle,
    loss: Throttle,
    behind: Throttle,
}

impl Warnings {
    /// Logs each warning that `report` or its slice's `loss` calls for, unless that warning was
    /// logged recently.
    pub fn about(&mut self, report: &Report, loss: Loss, most_hosts: usize) {
        let time = report.time;
        if report.overfull && self.overfull.is_due() {
            log::warn!(
                "at {time} the pool is {:.0} % full, too full for small counts: those are lower \
                 bounds, and hosts may be missing; raise sketch.pool_bits",
                100.0 * report.pool_load
            );
        }
        if report.crowded && self.crowded.is_due() {
            log::warn!(
                "at {time} the table of candidates is too small, so hosts may be missing; raise \
                 sketch.candidates, or report.min"
            );
        }
        if report.cut > 0 && self.cut.is_due() {
            log::warn!(
                "at {time} the report is cut to the largest hosts, and leaves out up to {}; raise \
                 report.min, or report.max_hosts ({most_hosts})",
                HumanCount(report.cut as u64)
            );
        }
        if report.alerts.unstarted > 0 && self.unstarted.is_due() {
            let unstarted = report.alerts.unstarted;
            log::warn!(
                "at {time} {MAX_OPEN} alerts are open, the limit, so {unstarted} more do not start"
            );
        }
        if loss > Loss::None && self.loss.is_due() {
            log::warn!("the slice that ends at {time} lacks packets, so its windows are partial");
        }
    }

    /// Warns that the worker skips reports, unless that was logged recently.
    pub fn behind(&mut self) {
        if self.behind.is_due() {
            log::warn!(
                "the engine is more than a slice behind, and skips reports to catch up; lower \
                 report.max_hosts, or give it more cores"
            );
        }
    }
}
