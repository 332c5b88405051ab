//! Counts given hosts, climbing the tiers of each as far as it needs.

use std::ops::Range;

use anyhow::Result;
use smallvec::SmallVec;

use super::estimator::{Estimator, TierReading};
use super::item::HostKey;
use super::survey::{Probe, ReadPool, Reading};
use super::threads::Threads;
use super::{Count, load};

/// How many targets' counts a thread works out at a time: enough to be worth waking it for.
const TARGETS_IN_JOB: usize = 512;

/// The readings of one host in one window, a tier each. Nearly all hosts need only tier 0.
type TierReadings = SmallVec<[TierReading; 1]>;

/// A host to count.
#[derive(Clone, Copy)]
pub struct Target {
    /// The host's key, from which its slots follow.
    pub key: HostKey,
    /// A count below this is of no interest.
    pub threshold: u64,
}

/// What a slice's counts have in common: the windows, and the pool's load in each.
pub struct Counting {
    tiers: u32,
    /// An estimator for each window, shortest first.
    estimators: Vec<Estimator>,
    /// An estimator of lower bounds for each of the windows in which tier 0 is overfull, which are the longest.
    of_recent_slices: Vec<Estimator>,
    threads: Threads,
}

impl Counting {
    /// Measures the pool's load. `windows` come shortest first, and there must be one. `last_shed` is
    /// the age of the newest slice in which writes to tier 0 were shed.
    pub fn new(
        pool: &mut dyn ReadPool,
        tiers: u32,
        windows: &[u32],
        last_shed: Option<u32>,
        threads: Threads,
    ) -> Result<Self> {
        let layout = *pool.layout();
        let mut loads_in = |slices| {
            load::measure(&layout, tiers, slices, |cells, depth| pool.count_inactive(cells, depth))
        };
        let mut counting =
            Self { tiers, estimators: Vec::new(), of_recent_slices: Vec::new(), threads };
        for &window in windows {
            let mut estimator = Estimator::new(&layout, window, loads_in(window)?);
            if last_shed.is_some_and(|age| age < window) {
                estimator.note_shedding();
            }
            let tier_0 = *estimator.tier_0_load();
            if tier_0.is_overfull {
                let slices = tier_0.readable_slices;
                let recent = Estimator::of_recent_slices(&layout, slices, loads_in(slices)?);
                counting.of_recent_slices.push(recent);
            }
            counting.estimators.push(estimator);
        }
        Ok(counting)
    }

    /// Returns the estimator of the longest window.
    pub fn longest(&self) -> &Estimator {
        self.estimators.last().expect("there is a window")
    }

    /// Returns the tiers, and the number of their slices, that best tell large hosts from small ones.
    pub fn telling_tiers(&self) -> (Range<u32>, u32) {
        let longest = self.longest();
        match (0..self.tiers).find(|&tier| longest.trusts(tier as usize)) {
            Some(tier) => (tier..self.tiers, longest.slices),
            None => (0..self.tiers, longest.tier_0_load().readable_slices),
        }
    }

    /// Returns a count for each target and window, target by target. A count below its target's
    /// threshold may be `None`.
    pub fn count(&self, pool: &mut dyn ReadPool, targets: &[Target]) -> Result<Vec<Option<Count>>> {
        let read = self.climb(pool, &self.estimators, targets)?;
        let mut counts = self.work_out(&self.estimators, &read);
        if self.of_recent_slices.is_empty() {
            return Ok(counts);
        }
        // A host that is too small for the upper tiers gets a lower bound from the recent slices.
        let read = self.climb(pool, &self.of_recent_slices, targets)?;
        let bounds = self.work_out(&self.of_recent_slices, &read);
        let overfull = self.of_recent_slices.len();
        for (counts, bounds) in
            counts.chunks_mut(self.estimators.len()).zip(bounds.chunks(overfull))
        {
            for (count, bound) in counts.iter_mut().rev().zip(bounds.iter().rev()) {
                *count = count.or(*bound);
            }
        }
        Ok(counts)
    }

    /// Surveys tier after tier, each time for the targets that some window still needs. Returns the
    /// tiers that were read, for each target and window.
    fn climb(
        &self,
        pool: &mut dyn ReadPool,
        estimators: &[Estimator],
        targets: &[Target],
    ) -> Result<Vec<TierReadings>> {
        let slots = pool.layout().placement.slots;
        let windows: Vec<u32> = estimators.iter().map(|estimator| estimator.slices).collect();
        let of_target = |target: usize| target * windows.len()..(target + 1) * windows.len();
        let mut read = vec![TierReadings::new(); targets.len() * windows.len()];
        let mut climbing: Vec<usize> = (0..targets.len()).collect();

        for tier in 0..self.tiers as usize {
            if !estimators.iter().any(|estimator| estimator.can_read(tier)) {
                continue;
            }
            let probe = |&target: &usize| {
                let Target { key, threshold } = targets[target];
                let probe = Probe::new(key.item(tier as u32 * slots), slots);
                let loads = estimators.iter().map(|estimator| estimator.least_load_for(threshold));
                if tier == 0 {
                    probe.skippable_below(loads.fold(f64::MAX, f64::min))
                } else {
                    probe
                }
            };
            let probes: Vec<Probe> = climbing.iter().map(probe).collect();
            let readings = pool.survey(&probes, &windows)?;

            let mut still_climbing = Vec::new();
            for (target, readings) in climbing.into_iter().zip(readings.chunks(windows.len())) {
                if readings[0] == Reading::SKIPPED {
                    continue;
                }
                let by_window = estimators.iter().zip(readings).zip(&mut read[of_target(target)]);
                for ((estimator, reading), so_far) in by_window {
                    if estimator.needs(tier, so_far) {
                        so_far.push(estimator.interpret(tier, reading));
                    }
                }
                let mut by_window = estimators.iter().zip(&read[of_target(target)]);
                if by_window.any(|(estimator, so_far)| !estimator.is_settled(so_far)) {
                    still_climbing.push(target);
                }
            }
            climbing = still_climbing;
        }
        Ok(read)
    }

    /// Returns the counts of what [`Self::climb`] has read with the same estimators.
    fn work_out(&self, estimators: &[Estimator], read: &[TierReadings]) -> Vec<Option<Count>> {
        let mut counts = vec![None; read.len()];
        let job_size = TARGETS_IN_JOB * estimators.len();
        let jobs = read.chunks(job_size).zip(counts.chunks_mut(job_size));
        let do_job = |(read, counts): (&[TierReadings], &mut [Option<Count>])| {
            for ((estimator, tiers), count) in estimators.iter().cycle().zip(read).zip(counts) {
                *count = estimator.count(tiers);
            }
        };
        self.threads.share(jobs, || do_job);
        counts
    }
}
