//! Gets the limits from the worker to the threads that hold packets back, for a short lease each time.
//! So limits lapse when the worker stops, and packets pass.

mod allowance;
mod host_filter;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use crossbeam_utils::CachePadded;
use sketch::simd::with_simd;
use wire::packet::LinkType;

use super::addresses::Addresses;
use super::{Meter, Network};
use crate::stats::{PacketCounters, Stats};
use crate::support::time::{Slice, SliceLength};
pub use allowance::Allowance;
pub use table::Limit;
use table::LimitTable;

/// A lease lasts for two slices and this long.
const GRACE: Duration = Duration::from_secs(1);

struct Lease {
    /// `None` if no limit is in force.
    table: Option<Arc<LimitTable>>,
    /// The slice that the worker has come to.
    slice: Slice,
}

/// The worker's side of one limiter.
struct Lessee {
    sender: Sender<Lease>,
    /// So that a new lease can replace one that waits.
    waiting: Receiver<Lease>,
    table: Option<Arc<LimitTable>>,
}

/// The worker's end.
#[derive(Default)]
pub struct LimitLeases {
    limiters: Vec<Lessee>,
    /// Those that a limiter may still hold. They are kept, so that an lcore never drops the last.
    earlier: Vec<Arc<LimitTable>>,
}

impl LimitLeases {
    pub fn limiter(&mut self, slice_length: SliceLength, stats: &Stats) -> Limiter {
        let (sender, leases) = bounded(1);
        self.limiters.push(Lessee { sender, waiting: leases.clone(), table: None });
        Limiter {
            leases,
            lease: Lease { table: None, slice: Slice(0) },
            lease_nanos: 2 * slice_length.nanos() + GRACE.as_nanos() as u64,
            lapses_at: 0,
            addresses: Box::default(),
            counters: stats.new_packet_counters(),
        }
    }

    pub fn has_limiters(&self) -> bool {
        !self.limiters.is_empty()
    }

    /// They take effect with the next renewal.
    pub fn replace(&mut self, limits: Vec<Limit>, network: &Network) {
        let limits: Arc<[Limit]> = limits.into();
        for limiter in &mut self.limiters {
            let table =
                (!limits.is_empty()).then(|| Arc::new(LimitTable::new(limits.clone(), network)));
            self.earlier.extend(std::mem::replace(&mut limiter.table, table));
        }
    }

    /// For the start of each slice.
    pub fn renew(&mut self, slice: Slice) {
        for Lessee { sender, waiting, table } in &self.limiters {
            let _ = waiting.try_recv();
            let _ = sender.try_send(Lease { table: table.clone(), slice });
        }
        self.earlier.retain(|table| Arc::strong_count(table) > 1);
    }
}

impl Drop for LimitLeases {
    /// The lcores outlive a worker that has failed, and must not come to free a table.
    fn drop(&mut self) {
        self.earlier.extend(self.limiters.iter_mut().filter_map(|limiter| limiter.table.take()));
        std::mem::forget(std::mem::take(&mut self.earlier));
    }
}

/// One thread's end. Its times are in nanoseconds, by a clock that all limiters share.
pub struct Limiter {
    leases: Receiver<Lease>,
    lease: Lease,
    lease_nanos: u64,
    lapses_at: u64,
    addresses: Box<Addresses>,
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

    #[inline(always)]
    pub fn is_in_force(&self, now: u64) -> bool {
        self.lease.table.is_some() && now < self.lapses_at
    }

    /// While limits are in force, this takes the place of [`Meter::feed`]. Of up to 32 frames, it gives a bit
    /// for each that is to be held back. `frame_at` gives the same frames again, by their places.
    #[inline(never)]
    pub fn feed<'a>(
        &mut self,
        meter: &mut Meter,
        link: LinkType,
        frames: impl IntoIterator<Item = &'a [u8]>,
        frame_at: impl Fn(usize) -> &'a [u8],
        now: u64,
    ) -> u32 {
        let addresses = &mut *self.addresses;
        addresses.clear();
        meter.feed_and_show(link, frames, addresses);
        let Some(table) = self.lease.table.as_ref().filter(|_| now < self.lapses_at) else {
            return 0;
        };
        let held = with_simd!(|simd| table.held_back(
            simd,
            meter.parser(),
            link,
            &frame_at,
            addresses,
            now
        ));
        self.counters.limited.add(held.count_ones().into());
        held
    }
}
