//! Gets the limits from the worker to the threads that hold packets back, for a short lease each time.
//! So limits lapse when the worker stops, and packets pass.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use crossbeam_utils::CachePadded;

use super::{Limit, LimitTable, Network};
use crate::stats::{PacketCounters, Stats};
use crate::time::{Slice, SliceLength};
use crate::wire::packet::LinkType;

/// A lease lasts for two slices and this long.
const GRACE: Duration = Duration::from_secs(1);

struct Lease {
    /// `None` if no limit is in force.
    table: Option<Arc<LimitTable>>,
    /// The slice that the worker has come to.
    slice: Slice,
}

/// The worker's end.
#[derive(Default)]
pub struct LimitLeases {
    /// Both ends of each limiter's channel, so that a new lease can replace one that waits.
    limiters: Vec<(Sender<Lease>, Receiver<Lease>)>,
    current: Option<Arc<LimitTable>>,
    /// Those that a limiter may still hold. They are kept, so that an lcore never drops the last.
    earlier: Vec<Arc<LimitTable>>,
}

impl LimitLeases {
    pub fn limiter(&mut self, slice_length: SliceLength, stats: &Stats) -> Limiter {
        let (sender, leases) = bounded(1);
        self.limiters.push((sender, leases.clone()));
        Limiter {
            number: self.limiters.len() - 1,
            leases,
            lease: Lease { table: None, slice: Slice(0) },
            lease_nanos: 2 * slice_length.nanos() + GRACE.as_nanos() as u64,
            lapses_at: 0,
            counters: stats.new_packet_counters(),
        }
    }

    pub fn limiters(&self) -> usize {
        self.limiters.len()
    }

    /// They take effect with the next renewal.
    pub fn replace(&mut self, limits: Vec<Limit>, network: &Network) {
        let table = (!limits.is_empty()).then(|| Arc::new(LimitTable::new(limits, network)));
        self.earlier.extend(std::mem::replace(&mut self.current, table));
    }

    /// For the start of each slice.
    pub fn renew(&mut self, slice: Slice) {
        for (sender, waiting) in &self.limiters {
            let _ = waiting.try_recv();
            let _ = sender.try_send(Lease { table: self.current.clone(), slice });
        }
        self.earlier.retain(|table| Arc::strong_count(table) > 1);
    }
}

impl Drop for LimitLeases {
    /// The lcores outlive a worker that has failed, and must not come to free a table.
    fn drop(&mut self) {
        self.earlier.extend(self.current.take());
        std::mem::forget(std::mem::take(&mut self.earlier));
    }
}

/// One thread's end. Its times are in nanoseconds, by a clock that all limiters share.
pub struct Limiter {
    number: usize,
    leases: Receiver<Lease>,
    lease: Lease,
    lease_nanos: u64,
    lapses_at: u64,
    counters: Arc<CachePadded<PacketCounters>>,
}

impl Limiter {
    /// Takes a new lease, if one has come.
    #[inline]
    pub fn poll(&mut self, now: u64) {
        if !self.leases.is_empty()
            && let Ok(lease) = self.leases.try_recv()
        {
            self.lease = lease;
            self.lapses_at = now + self.lease_nanos;
        }
    }

    /// For a source that would run ahead of the worker: waits for the limits of this slice.
    pub fn wait_for(&mut self, slice: Slice) {
        while self.lease.slice < slice
            && let Ok(lease) = self.leases.recv()
        {
            self.lease = lease;
        }
        self.lapses_at = u64::MAX;
    }

    /// Of up to 32 frames, a bit for each that is to be held back.
    #[inline(always)]
    pub fn held_back<'a>(
        &self,
        link: LinkType,
        frames: impl Iterator<Item = &'a [u8]> + Clone,
        now: u64,
    ) -> u32 {
        match &self.lease.table {
            Some(table) if now < self.lapses_at => self.apply(table, link, frames, now),
            _ => 0,
        }
    }

    #[inline(never)]
    fn apply<'a>(
        &self,
        table: &LimitTable,
        link: LinkType,
        frames: impl Iterator<Item = &'a [u8]> + Clone,
        now: u64,
    ) -> u32 {
        // Which frames are suspect is a matter of chance, so they are first listed without a branch.
        let mut suspects = 0u32;
        for (place, frame) in frames.clone().enumerate() {
            suspects |= u32::from(table.may_concern(link, frame)) << place;
        }
        let mut held = 0u32;
        while suspects != 0 {
            let place = suspects.trailing_zeros();
            suspects &= suspects - 1;
            let frame = frames.clone().nth(place as usize).unwrap_or_default();
            held |= u32::from(table.holds_back(link, frame, now, self.number)) << place;
        }
        self.counters.limited.add(held.count_ones().into());
        held
    }
}
