//! Latency histograms for the stages of the pipeline, in nanoseconds.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::support::sync::lock;

pub type Histogram = hdrhistogram::Histogram<u64>;

/// Returns an empty histogram for 1 ns to an hour, accurate to 1 %. Recording in it never
/// allocates.
pub fn histogram() -> Histogram {
    Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid")
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// A burst, from received to sent.
    Forward,
    /// A buffer, from sealed to scanned.
    Queue,
    /// A buffer's items, into the pool.
    Scan,
    /// Counting the hosts at a slice's end.
    Estimate,
    /// Ageing the two blocks that are due.
    Preserve,
    /// From a slice's end to its rows.
    Report,
}

impl Stage {
    pub const ALL: [Self; 6] =
        [Self::Forward, Self::Queue, Self::Scan, Self::Estimate, Self::Preserve, Self::Report];

    pub fn name(self) -> &'static str {
        ["forward", "queue", "scan", "estimate", "preserve", "report"][self as usize]
    }
}

/// A summary of a histogram: the number of its values, and their percentiles in nanoseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl From<&Histogram> for Percentiles {
    fn from(histogram: &Histogram) -> Self {
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|q| histogram.value_at_quantile(q));
        Self { count: histogram.len(), p50, p99, p999, max: histogram.max() }
    }
}

/// A histogram for each stage, since the start. Lcores never take these locks: they hand their own
/// histograms over.
pub struct Latencies([Mutex<Histogram>; Stage::ALL.len()]);

impl Default for Latencies {
    fn default() -> Self {
        Self(Stage::ALL.map(|_| Mutex::new(histogram())))
    }
}

impl Latencies {
    pub fn record(&self, stage: Stage, time: Duration) {
        lock(&self.0[stage as usize]).saturating_record(time.as_nanos() as u64);
    }

    pub fn add(&self, stage: Stage, more: &Histogram) {
        lock(&self.0[stage as usize]).add(more).expect("all histograms have the same bounds");
    }

    pub fn get(&self, stage: Stage) -> Histogram {
        lock(&self.0[stage as usize]).clone()
    }

    /// Returns the percentiles of each stage that has run.
    pub fn percentiles(&self) -> BTreeMap<Stage, Percentiles> {
        let all = Stage::ALL.map(|stage| (stage, Percentiles::from(&self.get(stage))));
        all.into_iter().filter(|(_, percentiles)| percentiles.count > 0).collect()
    }
}
