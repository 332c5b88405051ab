//! Turns a slice's estimates into its report.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{HostName, Report, Row, SliceStatus};
use crate::alert::Alerts;
use crate::config::Config;
use crate::engine::{Estimate, Estimates};
use crate::sketch::Host;

pub struct Reporter {
    config: Arc<Config>,
    names: Vec<Arc<str>>,
    pub alerts: Alerts,
}

impl Reporter {
    pub fn new(config: Arc<Config>) -> Self {
        let names = config.measures.iter().map(|measure| measure.name.as_str().into()).collect();
        Self { names, alerts: Alerts::new(config.clone()), config }
    }

    /// The count from which a host is of interest.
    pub fn threshold(&self, host: Host) -> u64 {
        self.config.report.min.min(self.alerts.threshold(host).unwrap_or(u64::MAX)).max(1)
    }

    /// By falling count.
    pub fn rows(&self, mut counts: Vec<Estimate>, status: SliceStatus) -> Vec<Row> {
        counts.sort_unstable_by_key(|e| (Reverse(e.count.count), e.host, e.window));
        let row = |Estimate { host, window, count }| Row {
            time: status.time,
            measure: self.names[usize::from(host.measure)].clone(),
            window,
            host: HostName::of(host, &self.config),
            count: count.count,
            low: count.low,
            high: count.high,
            partial: status.is_partial(window),
        };
        counts.into_iter().map(row).collect()
    }

    /// A slice that is long past starts and ends no alert.
    pub fn report(&mut self, estimates: Estimates, status: SliceStatus, is_past: bool) -> Report {
        let (events, unstarted) =
            if is_past { Default::default() } else { self.alerts.update(&estimates, status) };
        let (Estimates { mut counts, pool_load, overfull, crowded, cut }, wanted) =
            (estimates, &self.config.report);
        counts.retain(|e| e.count.count >= wanted.min.max(1) && wanted.windows.contains(&e.window));
        let mut rows = self.rows(counts, status);
        if wanted.top > 0 {
            rows = super::largest(&rows, wanted.top).cloned().collect();
        }
        Report {
            config: self.config.clone(),
            time: status.time,
            rows,
            events,
            open: self.alerts.open().cloned().collect(),
            partial: status.is_partial(self.config.window.slices),
            pool_load,
            overfull,
            crowded,
            cut,
            unstarted,
        }
    }
}
