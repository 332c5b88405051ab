//! What lasts for as long as one gate stands: its buckets, and its counts.

use serde::{Deserialize, Serialize};

use super::Verdict;
use super::bucket::Bucket;
use super::ports::MOST_PORTS;
use crate::stats::Counter;

// The numbers of the buckets. Each served port has its own, from `FIRST_PORT` on.
pub(super) const ERRORS: usize = 0;
pub(super) const DISTINCT: usize = 1;
pub(super) const REST: usize = 2;
pub(super) const FIRST_PORT: usize = 3;
const BUCKETS: usize = FIRST_PORT + MOST_PORTS;

/// A host needs ICMP's errors, as for its paths' MTUs, so this many a second pass whatever the limit is.
const FEWEST_ERRORS: u64 = 100;
/// An open port lets this many strangers' packets pass for each second try that it has just had. That
/// leaves room for a crowd that grows, and for a browser's further connections. With no bound, a flood
/// in pulses would find the port open at each.
const PACKETS_FOR_EACH_RETURN: u64 = 8;

/// The packets that a gate has judged. Its fields are a public format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GateCounts {
    /// Passed, since the peer is known or wanted.
    pub known: u64,
    /// Passed, since the peer has tried twice.
    pub admitted: u64,
    /// Passed by a bucket.
    pub unproven: u64,
    pub held: u64,
}

impl GateCounts {
    /// Returns the sum of counters that are indexed by [`Verdict`].
    fn of<'a>(all: impl Iterator<Item = &'a [Counter; 4]> + Clone) -> Self {
        let sum = |verdict: Verdict| all.clone().map(|own| own[verdict as usize].get()).sum();
        Self {
            known: sum(Verdict::Known),
            admitted: sum(Verdict::Admitted),
            unproven: sum(Verdict::Unproven),
            held: sum(Verdict::Held),
        }
    }
}

/// What one lcore has counted at one gate.
#[repr(C, align(64))]
pub(super) struct LcoreCounts {
    pub verdicts: [Counter; 4],
    pub by_bucket: [TryCounts; BUCKETS],
}

#[derive(Default)]
pub(super) struct TryCounts {
    pub first: Counter,
    pub second: Counter,
}

/// The sums of [`TryCounts`] over all lcores, at one time.
pub struct TryTotals([[u64; 2]; BUCKETS]);

impl Default for TryTotals {
    fn default() -> Self {
        Self([[0; 2]; BUCKETS])
    }
}

pub struct GateState {
    pub(super) buckets: [Bucket; BUCKETS],
    pub(super) lcores: Box<[LcoreCounts]>,
}

impl GateState {
    /// Returns the state of a gate that `lcores` threads will use, with every port closed.
    pub fn new(lcores: usize, limit: u64) -> Self {
        let counts = |_| LcoreCounts {
            verdicts: Default::default(),
            by_bucket: std::array::from_fn(|_| TryCounts::default()),
        };
        let buckets = std::array::from_fn(|_| Bucket::default());
        let state = Self { buckets, lcores: (0..lcores).map(counts).collect() };
        state.set_rates(limit, &mut TryTotals::default(), 1000);
        state
    }

    pub fn counts(&self) -> GateCounts {
        GateCounts::of(self.lcores.iter().map(|own| &own.verdicts))
    }

    /// Sets each bucket's rate to `limit`, or opens its port: that is, if more than half of its first
    /// tries had a second in the `millis` since the totals were `earlier`. Brings those up to date.
    pub fn set_rates(&self, limit: u64, earlier: &mut TryTotals, millis: u64) {
        for (number, (bucket, earlier)) in self.buckets.iter().zip(&mut earlier.0).enumerate() {
            let counts = || self.lcores.iter().map(|own| &own.by_bucket[number]);
            let first: u64 = counts().map(|own| own.first.get()).sum();
            let second: u64 = counts().map(|own| own.second.get()).sum();
            let [first_before, second_before] = std::mem::replace(earlier, [first, second]);
            let returns = second - second_before;
            let is_open = 2 * returns > first - first_before;
            bucket.set_rate(match number {
                ERRORS => limit.max(FEWEST_ERRORS),
                _ if is_open => limit + (PACKETS_FOR_EACH_RETURN * returns * 1000).div_ceil(millis),
                _ => limit,
            });
        }
    }
}
