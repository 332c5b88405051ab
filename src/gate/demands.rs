//! How much each peer has sent in its current second, for the fair shares.
//!
//! Each lcore counts a peer under a key of its own. A heavy peer's cell is written at every packet, and a
//! shared one would go from core to core each time.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use sketch::simd::Simd;

use super::clock::Stamps;
use super::sets::{Sets, find, highest};

// A cell, from the top: 18 bits of the key, 36 of the amount, and a stamp of the peer's second.
const TAG: u64 = u64::MAX << 46;
const AMOUNT_SHIFT: u32 = 10;
pub const MOST_AMOUNT: u64 = !TAG >> AMOUNT_SHIFT;
type Periods = Stamps<AMOUNT_SHIFT>;

pub struct Demands(Sets);

impl Demands {
    pub fn new(peers: usize) -> Result<Self> {
        Sets::new(peers).map(Self)
    }

    /// Adds to what a peer has sent in the second of this number, and returns what it had sent before.
    #[inline(always)]
    pub fn add(&self, simd: impl Simd, key: u64, period: u64, more: u64) -> u64 {
        let set = self.0.of(key);
        // One bit is always set, so that no tag is 0.
        let tag = (key | 1) << TAG.trailing_zeros();
        let amount_of = |value: u64| (value & !TAG) >> AMOUNT_SHIFT;
        let (cell, before) = match find(simd, set, tag, TAG) {
            Some((cell, value)) if Periods::stamped(value, period) == value => {
                (cell, amount_of(value))
            }
            Some((cell, _)) => (cell, 0),
            // A peer that has gone makes room, or else the lightest: it is the heavy ones that matter.
            None => {
                let is_current = |value| Periods::age(value, period) <= 1;
                let lightness =
                    |value| MOST_AMOUNT - amount_of(value) * u64::from(is_current(value));
                (highest(set, lightness).0, 0)
            }
        };
        let amount = (before + more).min(MOST_AMOUNT);
        cell.store(Periods::stamped(tag | amount << AMOUNT_SHIFT, period), Relaxed);
        before
    }
}
