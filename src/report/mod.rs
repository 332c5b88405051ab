//! What the end of a slice has to say: rows, and the events of alerts.

mod parameters;
mod reporter;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::alert::{AlertChanges, AlertView, OrderView};
use crate::support::time::Time;
use crate::support::values::HostName;
pub use parameters::{MeasureName, Parameters};
pub use reporter::Reporter;

/// One host in one window. The fields are those of `jsonl` and `csv`, in their order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub time: Time,
    pub measure: Arc<str>,
    pub window: u32,
    pub host: HostName,
    pub count: u64,
    /// The lower end of the count's 95 % interval.
    pub low: u64,
    /// The interval's upper end. `None` if only a lower bound is known.
    pub high: Option<u64>,
    /// Whether the window is known to lack packets.
    pub partial: bool,
}

/// Returns the first `most` rows of each measure and window. `rows` must be sorted by falling
/// count.
pub fn largest(rows: &[Row], most: usize) -> impl Iterator<Item = &Row> {
    let mut taken = foldhash::HashMap::<_, usize>::default();
    rows.iter().filter(move |row| {
        let taken = taken.entry((&row.measure, row.window)).or_default();
        *taken += 1;
        *taken <= most
    })
}

/// Everything that the end of one slice has to say.
pub struct Report {
    /// The parameters under which the report was made. A reload may have replaced them since.
    pub parameters: Arc<Parameters>,
    pub time: Time,
    /// The rows, by falling count.
    pub rows: Vec<Row>,
    pub alerts: Arc<AlertChanges>,
    pub open: Vec<AlertView>,
    /// The limits and releases by hand.
    pub orders: Vec<OrderView>,
    /// Whether the longest window is known to lack packets.
    pub partial: bool,
    /// The share of tier 0's region that the longest window takes up.
    pub pool_load: f64,
    /// Whether the pool is so full that small counts are only lower bounds.
    pub overfull: bool,
    /// Whether hosts may be missing because the table of candidates is too small.
    pub crowded: bool,
    /// Candidates that `report.max_hosts` left out.
    pub cut: usize,
}
