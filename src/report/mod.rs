//! What the end of a slice has to say: rows, and the events of alerts.

mod order;
mod parameters;
mod reporter;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::alert::{AlertChanges, AlertView};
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
    pub low: u64,
    pub high: Option<u64>,
    pub partial: bool,
}

/// Of rows in falling order, the first `most` of each measure and window.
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
    /// As they were then; a reload may have changed them since.
    pub parameters: Arc<Parameters>,
    pub time: Time,
    /// By falling count.
    pub rows: Vec<Row>,
    pub alerts: Arc<AlertChanges>,
    pub open: Vec<AlertView>,
    /// These four are of the longest window.
    pub partial: bool,
    pub pool_load: f64,
    pub overfull: bool,
    pub crowded: bool,
    /// Candidates that `report.max_hosts` left out.
    pub cut: usize,
}
