//! Turns a slice's estimates into its report.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{Parameters, Report, Row, largest};
use crate::alert::{AlertChanges, AlertView, OrderView};
use crate::engine::{Estimate, Estimates};
use crate::stats::loss::SliceStatus;
use crate::support::values::HostName;

pub struct Reporter {
    parameters: Arc<Parameters>,
}

impl Reporter {
    pub fn new(parameters: Arc<Parameters>) -> Self {
        Self { parameters }
    }

    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// Returns a row for each count, by falling count.
    pub fn rows(&self, counts: &[Estimate], status: SliceStatus) -> Vec<Row> {
        let row = |&Estimate { host, window, count }| {
            let measure = self.parameters.measure_of(host);
            Row {
                time: status.time,
                measure: measure.name.clone(),
                window,
                host: HostName::of(host.address, measure.host_prefix),
                count: count.count,
                low: count.low,
                // Sampled export shows only some of the peers, while a rate is scaled up.
                high: count.high.filter(|_| measure.unit.is_rate() || !status.is_sampled(window)),
                partial: status.is_partial(window),
            }
        };
        let mut counts = counts.to_vec();
        counts.sort_unstable_by_key(|own| (Reverse(own.count.count), own.host, own.window));
        counts.iter().map(row).collect()
    }

    /// Makes a slice's report. `changes` and `open` are what the alerts have made of the same estimates.
    pub fn report(
        &self,
        estimates: Estimates,
        changes: AlertChanges,
        open: Vec<AlertView>,
        orders: Vec<OrderView>,
        status: SliceStatus,
    ) -> Report {
        let Parameters { top, reported_windows, slices, .. } = &*self.parameters;
        let mut counts = estimates.counts;
        counts.retain(|Estimate { host, window, count }| {
            count.count >= self.parameters.measure_of(*host).min
                && reported_windows.contains(window)
        });
        let mut rows = self.rows(&counts, status);
        if *top > 0 {
            rows = largest(&rows, *top).cloned().collect();
        }
        Report {
            parameters: self.parameters.clone(),
            time: status.time,
            rows,
            alerts: Arc::new(changes),
            open,
            orders,
            partial: status.is_partial(*slices),
            pool_load: estimates.pool_load,
            overfull: estimates.overfull,
            crowded: estimates.crowded,
            cut: estimates.cut,
        }
    }
}
