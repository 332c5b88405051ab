//! A token bucket that all lcores share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::clock::NANOS_IN_SECOND;

/// It holds a second's worth of tokens, and starts with a tenth of that. While it is empty the lcores
/// only read it, so it stays in all their caches.
#[derive(Default)]
pub struct Bucket {
    /// The nanoseconds from one token to the next; 0 if no token ever comes.
    interval: AtomicU64,
    /// The time up to which the tokens have been used; 0 before the first packet.
    used_until: AtomicU64,
}

impl Bucket {
    pub fn set_rate(&self, packets_a_second: u64) {
        let interval = NANOS_IN_SECOND.checked_div(packets_a_second);
        self.interval.store(interval.map_or(0, |nanos| nanos.max(1)), Relaxed);
    }

    /// Takes a token, and returns whether there was one.
    #[inline(always)]
    pub fn take(&self, nanos: u64) -> bool {
        let interval = self.interval.load(Relaxed);
        let used_until = self.used_until.load(Relaxed);
        if interval == 0 || used_until >= nanos {
            return false;
        }
        let saved_up = if used_until == 0 { NANOS_IN_SECOND / 10 } else { NANOS_IN_SECOND };
        let earliest = nanos.saturating_sub(saved_up);
        if used_until < earliest {
            self.used_until.fetch_max(earliest, Relaxed);
        }
        self.used_until.fetch_add(interval, Relaxed);
        true
    }
}
