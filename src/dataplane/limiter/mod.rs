//! Gets the gates and the other limits from the worker to the threads that hold packets back, for a short lease each time.
//! So limits lapse when the worker stops, and packets pass.

mod allowance;
mod gates;
mod host_filter;
mod prefixes;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use sketch::simd::with_simd;
use wire::packet::{Depth, Headers};

use super::Network;
use crate::channel::{Backoff, Giver, Taker, handover};
use crate::gate::{NANOS_IN_SECOND, Now};
use crate::stats::Stats;
use crate::support::time::{Slice, SliceLength, Time};
pub use allowance::Allowance;
pub use gates::GatePlan;
use gates::{GateTable, Judge};
pub use table::Limit;
use table::LimitTable;

/// A lease lasts for two slices and this long.
const GRACE: Duration = Duration::from_secs(1);

/// The frames of a burst that are over a limit, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdicts {
    /// Those that are over any limit, be it real or a dry run.
    pub limited: u32,
    /// Those among them that are over a real limit, and so must not be sent on.
    pub held_back: u32,
}

#[derive(Default)]
struct Lease {
    /// `None` if no limit on an outside host is in force.
    table: Option<Arc<LimitTable>>,
    /// `None` if no alert on inside hosts has a limit.
    gates: Option<Arc<GateTable>>,
    /// When the lease was given, in Unix nanoseconds.
    given_at: u64,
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
    gates: Option<Arc<GateTable>>,
}

impl LimitLeases {
    /// Returns the end for one more thread that applies limits.
    pub fn limiter(&mut self, slice_length: SliceLength, stats: &Stats) -> Limiter {
        let (leases, lease) = handover(Lease::default());
        self.limiters.push(Lessee { leases, table: None });
        let number = self.limiters.len() - 1;
        let counters = stats.new_packet_counters();
        Limiter {
            judge: Box::new(Judge { number, counters, prepared: Default::default() }),
            lease,
            unix_offset: 0,
            lease_nanos: 2 * slice_length.nanos() + GRACE.as_nanos() as u64,
            lapses_at: 0,
        }
    }

    pub fn count_limiters(&self) -> usize {
        self.limiters.len()
    }

    /// Replaces all gates. The new ones take effect with the next renewal.
    pub fn replace_gates(&mut self, plan: Option<GatePlan>, network: &Network) {
        self.gates = plan.map(|plan| Arc::new(GateTable::new(plan, network)));
    }

    /// Replaces all limits on outside hosts. The new ones take effect with the next renewal.
    pub fn replace(&mut self, limits: Vec<Limit>, network: &Network) {
        let limits: Arc<[Limit]> = limits.into();
        for limiter in &mut self.limiters {
            limiter.table =
                (!limits.is_empty()).then(|| Arc::new(LimitTable::new(limits.clone(), network)));
        }
    }

    /// Gives every limiter its lease for `slice`, which is about to start.
    pub fn renew(&mut self, slice: Slice, now: Time) {
        let given_at = now.unix_millis * 1_000_000;
        for Lessee { leases, table } in &self.limiters {
            leases.give(Lease { table: table.clone(), gates: self.gates.clone(), given_at, slice });
        }
    }
}

/// One thread's end. Its times are in nanoseconds, by a clock that all limiters share.
pub struct Limiter {
    judge: Box<Judge>,
    lease: Taker<Lease>,
    /// What turns its times into Unix time, if added with wrapping. A replay's are that already.
    unix_offset: u64,
    lease_nanos: u64,
    lapses_at: u64,
}

impl Limiter {
    /// Takes a new lease, if one has come. Call it between bursts.
    #[inline]
    pub fn follow_lease(&mut self, now: u64) {
        if self.lease.take_newest() {
            self.lapses_at = now + self.lease_nanos;
            self.unix_offset = self.lease.current().given_at.wrapping_sub(now);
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
    fn gates(&self, now: u64) -> Option<&GateTable> {
        self.lease.current().gates.as_deref().filter(|_| now < self.lapses_at)
    }

    #[inline(always)]
    fn second_at(&self, now: u64) -> u64 {
        now.wrapping_add(self.unix_offset) / NANOS_IN_SECOND
    }

    #[inline(always)]
    pub fn is_in_force(&self, now: u64) -> bool {
        self.depth(now) > Depth::Addresses
    }

    /// Returns how deep frames must be parsed for [`Self::judge`].
    #[inline(always)]
    pub fn depth(&self, now: u64) -> Depth {
        if self.gates(now).is_some_and(GateTable::has_gates) {
            Depth::Detail
        } else if self.table(now).is_some() {
            Depth::Transport
        } else {
            Depth::Addresses
        }
    }

    /// Returns the frames of a burst that are over a limit.
    #[inline(always)]
    pub fn judge(&mut self, headers: &Headers, now: u64) -> Verdicts {
        if self.is_in_force(now) { self.judge_in_force(headers, now) } else { Verdicts::default() }
    }

    #[inline(never)]
    fn judge_in_force(&mut self, headers: &Headers, nanos: u64) -> Verdicts {
        let mut verdicts = Verdicts::default();
        if let Some(table) = self.table(nanos) {
            verdicts = with_simd!(|simd| table.judge(simd, headers, nanos));
        }
        // This is called only while the lease lasts.
        if let Some(gates) = &self.lease.current().gates {
            let now = Now { nanos, second: self.second_at(nanos) };
            with_simd!(|simd| gates.judge(simd, headers, now, &mut self.judge, &mut verdicts));
        }
        let in_dry_run = verdicts.limited & !verdicts.held_back;
        self.judge.counters.limited.add(verdicts.limited.count_ones().into());
        self.judge.counters.limited_in_dry_run.add(in_dry_run.count_ones().into());
        verdicts
    }

    /// Learns peers from the sampled `frames` of a burst, if any alert may come to need them. Without a lease it learns
    /// nothing, since it cannot know which hosts are under attack.
    pub fn learn(&self, headers: &Headers, frames: u32, now: u64) {
        if let Some(gates) = self.gates(now) {
            gates.learn(headers, frames, self.second_at(now));
        }
    }
}
