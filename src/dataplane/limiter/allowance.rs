//! The packets that a limit lets pass: a token bucket that all lcores share, and each one's part of it.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::Limit;
use crate::gate::NANOS_IN_SECOND;
use crate::stats::Counter;

/// The shared allowance is far from an lcore's caches. So an lcore that is over a limit asks it only once
/// in this many nanoseconds, for all the tokens that have come since.
const BETWEEN_REQUESTS: u64 = NANOS_IN_SECOND / 10;

/// What a limit has let pass and held back. All limiters share it, and it outlives their tables.
#[derive(Default)]
pub struct Allowance {
    /// The time up to which it is used, in nanoseconds; 0 before the first packet.
    used_until: AtomicU64,
    held_back: AtomicU64,
}

impl Allowance {
    /// Returns how many packets have been held back. It can lack those of the last [`BETWEEN_REQUESTS`].
    pub fn held_back(&self) -> u64 {
        self.held_back.load(Relaxed)
    }

    /// Takes up to `wanted` tokens, and returns how many. The bucket starts empty, and holds a second's worth.
    fn take(&self, wanted: u32, packets_a_second: u64, now: u64) -> u32 {
        let Some(interval) = NANOS_IN_SECOND.checked_div(packets_a_second) else { return 0 };
        let used_until = self.used_until.load(Relaxed);
        if used_until > now {
            return 0;
        }
        let earliest = if used_until == 0 { now } else { now.saturating_sub(NANOS_IN_SECOND) };
        if used_until < earliest {
            self.used_until.fetch_max(earliest, Relaxed);
        }
        let there = 1 + (now - used_until.max(earliest)) / interval.max(1);
        let taken = there.min(wanted.into());
        self.used_until.fetch_add(taken * interval, Relaxed);
        taken as u32
    }
}

/// One limiter's dealings with an allowance. Only that limiter writes to it.
#[derive(Default)]
pub struct TokenCache {
    /// Taken from the allowance, and not yet used.
    tokens: AtomicU32,
    /// Until then, packets without a token are held back at once. The allowance is told of them later.
    refused_until: Counter,
    untold: AtomicU32,
}

impl TokenCache {
    #[inline(always)]
    pub fn lets_pass<'a>(&self, limit: impl FnOnce() -> &'a Limit, now: u64) -> bool {
        let tokens = self.tokens.load(Relaxed);
        if tokens > 0 {
            self.tokens.store(tokens - 1, Relaxed);
            return true;
        }
        if now < self.refused_until.get() {
            self.untold.store(self.untold.load(Relaxed) + 1, Relaxed);
            return false;
        }
        self.ask(limit(), now)
    }

    /// Asks for a token for this packet, and for as many more as packets were held back since it last asked.
    /// Returns whether it got any.
    #[inline(never)]
    fn ask(&self, limit: &Limit, now: u64) -> bool {
        let untold = self.untold.load(Relaxed);
        let taken = limit.allowance.take(untold + 1, limit.packets_a_second, now);
        if taken <= untold {
            self.refused_until.set(now + BETWEEN_REQUESTS);
        }
        let held_back = untold + u32::from(taken == 0);
        if held_back > 0 {
            limit.allowance.held_back.fetch_add(held_back.into(), Relaxed);
        }
        self.untold.store(0, Relaxed);
        self.tokens.store(taken.saturating_sub(1), Relaxed);
        taken > 0
    }
}
