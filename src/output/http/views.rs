//! The JSON that the server writes, and that `vate top` and `vate latency` read.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Status;
use super::courses::ShownAlert;
use super::health::{self, PartState};
use super::status::{Period, Rates};
use crate::alert::OrderView;
use crate::report;
use crate::report::Row;
use crate::stats::{FlowTotals, Histogram, Percentiles, Stage, Totals, histogram};
use crate::support::amount::Unit;
use crate::support::time::Time;

/// The number of slices in a host's trend.
const TREND: usize = 40;

/// The latencies of one stage.
#[derive(Serialize, Deserialize)]
pub struct Latency {
    #[serde(flatten)]
    pub percentiles: Percentiles,
    /// Each latency in nanoseconds, with how often it occurred.
    histogram: Vec<(u64, u64)>,
}

impl Latency {
    /// Returns the latencies of each stage that has run in the period.
    pub fn all(status: &Status, period: Period) -> BTreeMap<Stage, Self> {
        let of = |stage| {
            let histogram = status.latency(stage, period);
            let steps = histogram
                .iter_recorded()
                .map(|step| (step.value_iterated_to(), step.count_at_value()));
            (stage, Self { percentiles: (&histogram).into(), histogram: steps.collect() })
        };
        Stage::ALL
            .into_iter()
            .map(of)
            .filter(|(_, latency)| latency.percentiles.count > 0)
            .collect()
    }

    pub fn histogram(&self) -> Histogram {
        let mut whole = histogram();
        self.histogram.iter().for_each(|&(nanos, count)| whole.saturating_record_n(nanos, count));
        whole
    }
}

/// The row of a top host, with its recent counts.
#[derive(Serialize, Deserialize)]
pub struct Trending {
    #[serde(flatten)]
    pub row: Row,
    /// The host's counts in the last slices, oldest first; 0 where it was not among the top.
    pub trend: Vec<u64>,
    pub is_alerted: bool,
}

/// A measure under which an address reads as 0, whatever its traffic.
#[derive(Serialize, Deserialize)]
pub struct Uncounted {
    pub measure: Arc<str>,
    pub why: String,
}

impl Uncounted {
    /// Returns the measures that never count `address`.
    pub fn all(parameters: &report::Parameters, address: IpAddr) -> Vec<Self> {
        let of = |measure: &report::MeasureName| {
            let why = parameters.why_not_counted(measure, address)?.into();
            Some(Self { measure: measure.name.clone(), why })
        };
        parameters.measures.iter().filter_map(of).collect()
    }
}

/// The state of one port's link.
#[derive(Serialize, Deserialize)]
pub struct Link {
    pub port: String,
    pub is_up: bool,
    pub text: String,
}

/// A measure and a window, which together have one list of top hosts.
#[derive(Serialize, Deserialize)]
pub struct Ranking {
    pub measure: Arc<str>,
    pub window: u32,
    #[serde(default)]
    pub unit: Unit,
}

/// Everything that the page and `vate top` show.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    /// The kind of engine. `None` unless an engine is at work.
    pub engine: Option<String>,
    pub parts: Vec<PartState>,
    pub links: Vec<Link>,
    pub time: Option<Time>,
    pub slice_millis: u64,
    pub totals: Totals,
    /// The dropped packets that no limit held back.
    pub dropped: u64,
    pub rates: Rates,
    pub pool_load: f64,
    pub overfull: bool,
    /// Every configured measure in every reported window, whether or not it has rows.
    pub groups: Vec<Ranking>,
    pub top: Vec<Trending>,
    pub flows: Option<Arc<FlowTotals>>,
    pub open_alerts: usize,
    pub alerts: Vec<ShownAlert>,
    pub orders: Vec<OrderView>,
    pub latency: BTreeMap<Stage, Latency>,
}

impl Overview {
    pub fn of(status: &Status) -> Self {
        let parameters = status.parameters();
        let mut groups = Vec::new();
        for measure in &parameters.measures {
            let group =
                |&window| Ranking { measure: measure.name.clone(), window, unit: measure.unit };
            groups.extend(parameters.reported_windows.iter().map(group));
        }
        let links = status.stats.links().into_iter().map(|(port, link)| Link {
            port,
            is_up: link.is_up(),
            text: link.to_string(),
        });
        let totals = status.stats.totals();
        let blank = Self {
            engine: status.stats.health.engine().kind().map(String::from),
            parts: health::parts(status),
            links: links.collect(),
            slice_millis: parameters.slice_length.millis(),
            dropped: totals.dropped_unwanted(),
            totals,
            rates: status.rates(),
            flows: status.stats.flows(),
            groups,
            latency: Latency::all(status, Period::LastMinute),
            ..Default::default()
        };
        let (Some(report), history) = (status.latest(), status.history()) else { return blank };
        let recent = &history[history.len().saturating_sub(TREND)..];
        let mut trends = foldhash::HashMap::<_, Vec<u64>>::default();
        for (slice, rows) in recent.iter().enumerate() {
            for row in rows.iter() {
                trends
                    .entry((&row.measure, row.window, row.host))
                    .or_insert_with(|| vec![0; recent.len()])[slice] = row.count;
            }
        }
        let alerted: foldhash::HashSet<_> =
            report.open.iter().map(|alert| alert.start.host).collect();
        let top = recent.last().into_iter().flat_map(|rows| rows.iter()).map(|row| Trending {
            row: row.clone(),
            trend: trends.remove(&(&row.measure, row.window, row.host)).unwrap_or_default(),
            is_alerted: alerted.contains(&row.host),
        });
        Self {
            time: Some(report.time),
            pool_load: report.pool_load,
            overfull: report.overfull,
            top: top.collect(),
            open_alerts: report.open.len(),
            alerts: status.courses().shown(),
            orders: report.orders.clone(),
            ..blank
        }
    }
}
