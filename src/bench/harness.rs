//! A meter and an engine on one thread, so that each step can be timed on its own.

use std::sync::Arc;

use anyhow::Result;
use sketch::Host;
use sketch::hash::Address;
use sketch::threads::ThreadPlan;

use crate::channel;
use crate::channel::{BatchGuard, BatchReceiver, WhenFull};
use crate::config::Resolved;
use crate::dataplane::{ClassifierUpdates, Meter};
use crate::engine;
use crate::engine::{Engine, Estimates, Query};
use crate::report::{Reporter, Row};
use crate::source::generator::{TrafficPair, Workload};
use crate::stats::Stats;
use crate::stats::loss::SliceStatus;
use crate::support::time::Slice;

/// How many pairs the harness's buffers hold with room to spare.
pub const LOAD: usize = 1 << 22;

pub struct Harness {
    // It comes before the receiver, which holds the batches that it may have registered.
    pub engine: Box<dyn Engine>,
    pub meter: Meter,
    receiver: BatchReceiver,
    pub resolved: Resolved,
}

impl Harness {
    pub fn new(resolved: Resolved) -> Result<Self> {
        Self::around(
            engine::build(&resolved.engine, &resolved.sketch, &ThreadPlan::ALONE)?,
            resolved,
        )
    }

    pub fn around(mut engine: Box<dyn Engine>, resolved: Resolved) -> Result<Self> {
        let stats = Arc::new(Stats::default());
        let (sender, receiver) =
            channel::open("the harness", resolved.engine.batch, 256, WhenFull::Lose, &stats)?;
        engine.register(&receiver.memory)?;
        let meter =
            ClassifierUpdates::new(&resolved.dataplane, resolved.sketch).meter(sender, &stats);
        Ok(Self { engine, meter, receiver, resolved })
    }

    /// Returns the batches that up to [`LOAD`] pairs make.
    pub fn batches(&mut self, pairs: impl Iterator<Item = TrafficPair>) -> Result<Vec<BatchGuard>> {
        self.settle()?;
        for pair in pairs {
            pair.count_in(&mut self.meter);
        }
        self.meter.begin_slice(Slice(0));
        Ok(self.receiver.batches().collect())
    }

    pub fn scan(&mut self, batches: Vec<BatchGuard>) -> Result<()> {
        batches.into_iter().try_for_each(|batch| self.engine.scan(batch))?;
        self.settle()
    }

    pub fn scan_what_has_come(&mut self) -> Result<()> {
        let batches = self.receiver.batches().collect();
        self.scan(batches)
    }

    /// Returns the rows of the hosts that reach `report.min`.
    pub fn rows(&mut self) -> Result<Vec<Row>> {
        let time = self.resolved.report.slice_length.end_of(Slice(0));
        let status = SliceStatus { slice: Slice(0), time, losses: Default::default() };
        let reporter = Reporter::new(self.resolved.report.clone());
        Ok(reporter.rows(&self.estimate()?.counts, status))
    }

    /// Waits for a device to finish its scans.
    fn settle(&mut self) -> Result<()> {
        while self.engine.poll()? {}
        Ok(())
    }

    /// Spreads pairs evenly over slices, and leaves the last one open.
    pub fn play(
        &mut self,
        mut pairs: impl ExactSizeIterator<Item = TrafficPair>,
        slices: usize,
    ) -> Result<()> {
        for left in (1..=slices).rev() {
            let share = pairs.len() / left;
            let batches = self.batches(pairs.by_ref().take(share))?;
            self.scan(batches)?;
            if left > 1 {
                self.engine.preserve()?;
            }
        }
        Ok(())
    }

    /// Counts the hosts that reach `report.min`.
    pub fn estimate(&mut self) -> Result<Estimates> {
        let windows = &self.resolved.report.counted_windows;
        let min = self.resolved.report.lowest_threshold;
        self.engine.estimate(&Query {
            windows,
            threshold: &|_| min,
            lowest_threshold: min,
            may_rest: &|_| true,
            sampled_for: min,
            watched: &[],
            most_hosts: usize::MAX,
        })
    }

    /// Returns the true and the estimated count of each host, found or not.
    pub fn against(&mut self, truth: &[(u32, u32)]) -> Result<Vec<(f64, f64)>> {
        let hosts: Vec<Host> =
            truth.iter().map(|(host, _)| Host { measure: 0, address: host.to_ip() }).collect();
        let counts = self
            .engine
            .estimate(&Query::only(&hosts, &self.resolved.report.counted_windows))?
            .counts;
        let counts: foldhash::HashMap<Host, u64> =
            counts.iter().map(|e| (e.host, e.count.count)).collect();
        Ok(truth
            .iter()
            .zip(&hosts)
            .map(|((_, peers), host)| (f64::from(*peers), counts[host] as f64))
            .collect())
    }
}

/// Returns the hosts that the paper looks at, those of 100 peers or more, with their true counts.
pub fn large_hosts(workload: &Workload) -> Vec<(u32, u32)> {
    workload.truth().into_iter().filter(|(_, peers)| *peers >= 100).collect()
}

/// Returns the name of each band of true counts, with its mean relative error in per cent.
pub fn errors_by_band(counts: &[(f64, f64)]) -> [(&'static str, f64); 4] {
    [
        ("100–999", 1e2..1e3),
        ("1,000–4,999", 1e3..5e3),
        ("5,000–99,999", 5e3..1e5),
        ("100,000 and up", 1e5..1e99),
    ]
    .map(|(name, band)| {
        let within = counts.iter().filter(|(truth, _)| band.contains(truth));
        let errors: Vec<f64> = within.map(|(truth, count)| (count / truth - 1.0).abs()).collect();
        (name, 100.0 * errors.iter().sum::<f64>() / errors.len() as f64)
    })
}

/// Returns random pairs of a million hosts, so that no cell and few candidates are in the cache.
pub fn distinct_pairs(rng: &mut fastrand::Rng, count: usize) -> impl Iterator<Item = TrafficPair> {
    (0..count).map(|_| TrafficPair {
        host: 0x0A00_0000 | rng.u32(..1 << 20),
        peer: rng.u32(1 << 31..),
        is_inbound: rng.bool(),
    })
}
