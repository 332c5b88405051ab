//! Turns a slice's estimates into its report.

use std::sync::Arc;

use sketch::Host;

use super::order::in_order;
use super::{Parameters, Report, Row, largest};
use crate::alert::{AlertChanges, Alerts, Reach};
use crate::engine::{Estimate, Estimates};
use crate::stats::loss::SliceStatus;
use crate::support::values::HostName;

pub struct Reporter {
    parameters: Arc<Parameters>,
    pub alerts: Alerts,
}

impl Reporter {
    pub fn new(parameters: Arc<Parameters>, reach: Reach) -> Self {
        Self { alerts: Alerts::new(parameters.alerts.clone(), reach), parameters }
    }

    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// Goes on with other parameters, and with the same alerts open.
    pub fn reload(&mut self, parameters: Arc<Parameters>) {
        self.alerts.reload(parameters.alerts.clone());
        self.parameters = parameters;
    }

    /// The count from which a host is of interest.
    pub fn threshold(&self, host: Host) -> u64 {
        self.parameters.min.min(self.alerts.least_of_interest(host).unwrap_or(u64::MAX))
    }

    /// By falling count.
    pub fn rows(&self, counts: &[Estimate], status: SliceStatus) -> Vec<Row> {
        let row = |&Estimate { host, window, count }| {
            let measure = &self.parameters.measures[usize::from(host.measure)];
            Row {
                time: status.time,
                measure: measure.name.clone(),
                window,
                host: HostName::of(host.address, measure.host_prefix),
                count: count.count,
                low: count.low,
                high: count.high.filter(|_| !status.is_sampled(window)),
                partial: status.is_partial(window),
            }
        };
        in_order(counts).map(row).collect()
    }

    /// `changes` is what [`Alerts::update`] has made of the same estimates.
    pub fn report(
        &self,
        estimates: Estimates,
        changes: AlertChanges,
        status: SliceStatus,
    ) -> Report {
        let Parameters { min, top, reported_windows, slices, .. } = &*self.parameters;
        let mut counts = estimates.counts;
        counts.retain(|e| e.count.count >= *min && reported_windows.contains(&e.window));
        let mut rows = self.rows(&counts, status);
        if *top > 0 {
            rows = largest(&rows, *top).cloned().collect();
        }
        Report {
            parameters: self.parameters.clone(),
            time: status.time,
            rows,
            alerts: Arc::new(changes),
            open: self.alerts.views(),
            partial: status.is_partial(*slices),
            pool_load: estimates.pool_load,
            overfull: estimates.overfull,
            crowded: estimates.crowded,
            cut: estimates.cut,
        }
    }
}
