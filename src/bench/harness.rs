//! A meter and an engine on one thread, so that each step can be timed on its own.

use std::sync::Arc;

use anyhow::Result;

use crate::channel::{BatchGuard, BatchReceiver, BatchSize, WhenFull, lane};
use crate::config::Config;
use crate::dataplane::{Classifier, Meter};
use crate::engine;
use crate::engine::{Engine, Estimates, Query};
use crate::sketch::Host;
use crate::sketch::cpu::ThreadPlan;
use crate::sketch::hash::Address;
use crate::source::generator::{TrafficPair, Workload};
use crate::stats::Stats;
use crate::wire::packet::LinkType;

/// Pairs that the harness's buffers hold with room to spare.
pub const LOAD: usize = 1 << 22;

pub struct Harness {
    // Before the inlet, which holds the buffers that it may have registered.
    pub engine: Box<dyn Engine>,
    pub meter: Meter,
    inlet: BatchReceiver,
    pub config: Config,
}

impl Harness {
    pub fn new(config: Config) -> Result<Self> {
        Self::around(engine::build(&config, false, &ThreadPlan::ALONE)?, config)
    }

    pub fn around(mut engine: Box<dyn Engine>, config: Config) -> Result<Self> {
        let (stats, buffers) = (Arc::new(Stats::default()), (BatchSize::new(&config), 256));
        let (lane, mut inlet) = lane("the rig", buffers, WhenFull::Lose, &stats)?;
        inlet.supply(|batch| engine.adopt(batch))?;
        let meter = Meter::new(lane, Arc::new(Classifier::new(&config, false)), &stats);
        Ok(Self { engine, meter, inlet, config })
    }

    /// The batches that up to [`LOAD`] pairs make.
    pub fn batches(&mut self, pairs: impl Iterator<Item = TrafficPair>) -> Result<Vec<BatchGuard>> {
        self.settle()?;
        for pair in pairs {
            self.meter.feed(LinkType::ETHERNET, [&pair.frame()[..]]);
        }
        self.meter.begin_slice(0);
        Ok(std::iter::from_fn(|| self.inlet.poll()).flatten().collect())
    }

    pub fn scan(&mut self, batches: Vec<BatchGuard>) -> Result<()> {
        batches.into_iter().try_for_each(|batch| self.engine.scan(batch))?;
        self.settle()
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
        let (windows, min) = (&self.config.windows(), self.config.report.min);
        self.engine.estimate(&Query {
            windows,
            threshold: &|_| min,
            lowest_threshold: min,
            sampled_for: min,
            watched: &[],
            limit: usize::MAX,
        })
    }

    /// The true and the estimated count of each host, found or not.
    pub fn against(&mut self, truth: &[(u32, u32)]) -> Result<Vec<(f64, f64)>> {
        let hosts: Vec<Host> =
            truth.iter().map(|(host, _)| Host { measure: 0, address: host.to_ip() }).collect();
        let counts = self.engine.estimate(&Query::only(&hosts, &self.config.windows()))?.counts;
        let counts: foldhash::HashMap<Host, u64> =
            counts.iter().map(|e| (e.host, e.count.count)).collect();
        Ok(truth
            .iter()
            .zip(&hosts)
            .map(|((_, peers), host)| (f64::from(*peers), counts[host] as f64))
            .collect())
    }
}

/// The hosts that the paper looks at.
pub fn large_hosts(workload: &Workload) -> Vec<(u32, u32)> {
    workload.truth().into_iter().filter(|(_, peers)| *peers >= 100).collect()
}

/// For each band of true counts, its name and the mean relative error in per cent.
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
