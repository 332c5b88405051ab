//! Gets the limits from the worker to the threads that hold packets back, for a short lease each time.
//! So limits lapse when the worker stops, and packets pass.

mod allowance;
mod host_filter;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use sketch::simd::with_simd;
use wire::packet::{Depth, Headers};

use super::Network;
use crate::channel::{Backoff, Giver, Taker, handover};
use crate::stats::{PacketCounters, Stats};
use crate::support::time::{Slice, SliceLength};
pub use allowance::Allowance;
pub use table::Limit;
use table::{LimitTable, Verdicts};

/// A lease lasts for two slices and this long.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Lease {
    /// `None` if no limit is in force.
    table: Option<Arc<LimitTable>>,
    /// The slice that the worker has come to.
    slice: Slice,
}

/// The worker's side of one limiter.
struct Lessee {
    leases: Giver<Lease>,
    /// Each limiter has a table of its own, since it keeps its tokens there.
    table: Option<Arc<LimitTable>>,
}

/// The worker's end, which renews every limiter's lease in each slice.
#[derive(Default)]
pub struct LimitLeases {
    limiters: Vec<Lessee>,
}

impl LimitLeases {
    /// Returns the end for one more thread that applies limits.
    pub fn limiter(&mut self, slice_length: SliceLength, stats: &Stats) -> Limiter {
        let (leases, lease) = handover(Lease::default());
        self.limiters.push(Lessee { leases, table: None });
        Limiter {
            lease,
            lease_nanos: 2 * slice_length.nanos() + GRACE.as_nanos() as u64,
            lapses_at: 0,
            counters: stats.new_packet_counters(),
        }
    }

    pub fn has_limiters(&self) -> bool {
        !self.limiters.is_empty()
    }

    /// Replaces all limits. The new ones take effect with the next renewal.
    pub fn replace(&mut self, limits: Vec<Limit>, network: &Network) {
        let limits: Arc<[Limit]> = limits.into();
        for limiter in &mut self.limiters {
            limiter.table =
                (!limits.is_empty()).then(|| Arc::new(LimitTable::new(limits.clone(), network)));
        }
    }

    /// Gives every limiter its lease for `slice`, which is about to start.
    pub fn renew(&mut self, slice: Slice) {
        for Lessee { leases, table } in &self.limiters {
            leases.give(Lease { table: table.clone(), slice });
        }
    }
}

/// One thread's end. Its times are in nanoseconds, by a clock that all limiters share.
pub struct Limiter {
    lease: Taker<Lease>,
    lease_nanos: u64,
    lapses_at: u64,
    counters: Arc<CachePadded<PacketCounters>>,
}

impl Limiter {
    /// Takes a new lease, if one has come. Call it between bursts.
    #[inline]
    pub fn follow_lease(&mut self, now: u64) {
        if self.lease.take_newest() {
            self.lapses_at = now + self.lease_nanos;
        }
    }

    /// Waits for the limits of `slice`, which then never lapse. A replay calls this in place of
    /// [`Self::follow_lease`], since it would run ahead of the worker.
    pub fn wait_for(&mut self, slice: Slice) {
        let mut backoff = Backoff::default();
        while self.lease.current().slice < slice && !self.lease.is_abandoned() {
            if !self.lease.take_newest() {
                backoff.wait();
            }
        }
        self.lapses_at = u64::MAX;
    }

    #[inline(always)]
    fn table(&self, now: u64) -> Option<&LimitTable> {
        self.lease.current().table.as_deref().filter(|_| now < self.lapses_at)
    }

    #[inline(always)]
    pub fn is_in_force(&self, now: u64) -> bool {
        self.table(now).is_some()
    }

    /// Returns how deep frames must be parsed for [`Self::judge`].
    #[inline(always)]
    pub fn depth(&self, now: u64) -> Depth {
        if self.is_in_force(now) { Depth::Transport } else { Depth::Addresses }
    }

    /// Returns the frames of a burst that are over a limit.
    #[inline]
    pub fn judge(&mut self, headers: &Headers, now: u64) -> Verdicts {
        let Some(table) = self.table(now) else { return Verdicts::default() };
        let verdicts = with_simd!(|simd| table.judge(simd, headers, now));
        let in_dry_run = verdicts.limited & !verdicts.held_back;
        self.counters.limited.add(verdicts.limited.count_ones().into());
        self.counters.limited_in_dry_run.add(in_dry_run.count_ones().into());
        verdicts
    }
}
