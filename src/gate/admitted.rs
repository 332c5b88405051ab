//! The strangers that have tried twice, each with the port that it tried.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use sketch::simd::Simd;

use super::clock::Seconds;
use super::sets::{FREE, Sets, find, highest};

/// A peer stays admitted until it has been silent for longer than this.
pub const LONGEST_SILENCE_SECONDS: u64 = 30;
pub const CELLS_FOR_EACH_PEER: usize = 2;

/// A cell is the low 42 bits of the hash of host, peer and port, above a stamp of [`Seconds`].
const TAG: u64 = !Seconds::MASK;

pub struct AdmittedPeers {
    pub sets: Sets,
}

#[inline(always)]
fn tag_of(key: u64) -> u64 {
    // One bit is always set, so that no tag is 0.
    (key | 1) << TAG.trailing_zeros()
}

impl AdmittedPeers {
    pub fn new(peers: usize) -> Result<Self> {
        Ok(Self { sets: Sets::new(peers * CELLS_FOR_EACH_PEER)? })
    }

    /// Returns whether a peer is admitted, and if so notes that it has been heard from. That takes a
    /// write at most once a second.
    #[inline(always)]
    pub fn renew(&self, simd: impl Simd, key: u64, second: u64) -> bool {
        let Some((cell, value)) = find(simd, self.sets.of(key), tag_of(key), TAG) else {
            return false;
        };
        let age = Seconds::age(value, second);
        if (1..=LONGEST_SILENCE_SECONDS).contains(&age) {
            cell.store(Seconds::stamped(value, second), Relaxed);
        }
        age <= LONGEST_SILENCE_SECONDS
    }

    /// Admits a peer. In a full set it replaces the one that has been silent the longest.
    pub fn admit(&self, key: u64, second: u64) {
        let tag = tag_of(key);
        let (cell, _) = highest(self.sets.of(key), |value| match value {
            _ if value & TAG == tag => Seconds::MASK + 2,
            FREE => Seconds::MASK + 1,
            _ => Seconds::age(value, second),
        });
        cell.store(Seconds::stamped(tag, second), Relaxed);
    }
}
