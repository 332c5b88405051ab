//! What the tables of peers have in common: tagged cells, in sets of one cache line.
//!
//! RSS spreads one peer's conversations over the lcores, so all lcores share each table. They use plain
//! loads and stores. If two write to one cell at once, one entry is lost, and its peer tries again.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use sketch::simd::{SharedWords, Simd, prefetch, set_bits};

/// How many cells a set has.
pub const WAYS: usize = 8;
/// A cell that holds nothing.
pub const FREE: u64 = 0;

pub type Set = [AtomicU64; WAYS];

pub struct Sets(SharedWords);

impl Sets {
    /// Allocates at least `cells` cells.
    pub fn new(cells: usize) -> Result<Self> {
        SharedWords::new(cells.next_multiple_of(WAYS)).map(Self)
    }

    #[inline(always)]
    pub fn all(&self) -> &[Set] {
        self.0.get().as_chunks().0
    }

    /// Returns the number of a hash's set. The top bits of the hash decide it, so tags use the low ones.
    #[inline(always)]
    fn number_of(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.all().len() as u128) >> 64) as usize
    }

    #[inline(always)]
    pub fn of(&self, hash: u64) -> &Set {
        &self.all()[self.number_of(hash)]
    }

    /// Starts to fetch a hash's set.
    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.all(), self.number_of(hash));
    }
}

/// Returns the cell of a set that has `tag` in the top bits that `mask` covers, with its value. No tag is 0.
///
/// It compares the upper halves of all cells at once, and then looks closely at those that are alike. With the
/// same for the oldest try, a flood of SYNs is judged a quarter faster on an AMD EPYC (Zen 4).
#[inline(always)]
pub fn find(simd: impl Simd, set: &Set, tag: u64, mask: u64) -> Option<(&AtomicU64, u64)> {
    let (_, upper) = simd.halves_of_shared(set);
    let alike = upper.and((mask >> 32) as u32).equals((tag >> 32) as u32);
    for way in set_bits(alike.top_bits().into()) {
        let cell = &set[way % WAYS];
        let value = cell.load(Relaxed);
        if value & mask == tag {
            return Some((cell, value));
        }
    }
    None
}

/// Returns the cell of a set whose value has the highest `score`, with that score.
#[inline(always)]
pub fn highest(set: &Set, score: impl Fn(u64) -> u64) -> (&AtomicU64, u64) {
    // With the way in its low bits, the highest number names both, and finding it takes no branch.
    let numbered = (0..WAYS).map(|way| score(set[way].load(Relaxed)) * WAYS as u64 + way as u64);
    let best = numbered.fold(0, u64::max);
    (&set[best as usize % WAYS], best / WAYS as u64)
}
