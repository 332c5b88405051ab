//! The numbers that give a sketch its shape.

use std::ops::RangeInclusive;

/// The most measures that can share a pool.
pub const MAX_MEASURES: usize = 16;
/// The most tiers of a host.
pub const MAX_TIERS: usize = 8;
/// The most windows that are counted at once.
pub const MAX_WINDOWS: usize = 16;

/// The sizes of a sketch, and the key of its hashes.
#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    /// The pool has 2^`pool_bits` cells: the paper's c. The least value is
    /// [`Self::least_pool_bits`].
    pub pool_bits: u32,
    /// Slices in the longest window: the paper's k.
    pub slices: u32,
    /// Slots of one host in one tier: the paper's g.
    pub slots: u32,
    /// Tiers of one host. An item has 16 bits for a slot, so `slots` · `tiers` is at most 2^16.
    pub tiers: u32,
    /// Tags that a cell tells apart: T. This is [`Self::tags_for`] of `slices`, or 1 without tags.
    pub tags: u32,
    /// Entries in the table of candidates.
    pub candidates: u32,
    /// Measures that share the pool.
    pub measures: usize,
    /// The secret from which the hash functions are drawn.
    pub key: u64,
}

impl Parameters {
    /// The allowed values of `pool_bits`. [`Self::least_pool_bits`] may raise the lower end.
    pub const POOL_BITS: RangeInclusive<u32> = 10..=32;
    /// The allowed values of `slices`. A 16-bit cell must hold 2k timestamps and the empty value.
    pub const SLICES: RangeInclusive<u32> = 1..=32767;

    /// The defaults. Their key is fixed, so that a replay can be repeated.
    pub const USUAL: Self = Self {
        pool_bits: 26,
        slices: 300,
        slots: 4096,
        tiers: 5,
        tags: Self::tags_for(300),
        candidates: 1 << 19,
        measures: 1,
        key: 0x7661_7465,
    };

    /// Returns how many tags fit in a 16-bit cell beside 2k timestamps and the empty value, where k
    /// is `slices`.
    pub const fn tags_for(slices: u32) -> u32 {
        // More would add nothing, and a tag is drawn from 16 bits of hash.
        const MOST: u32 = 1024;
        let room = u16::MAX as u32 / (2 * slices);
        if room < MOST { room } else { MOST }
    }

    /// Returns the least `pool_bits` for tiers of `slots` slots. In a smaller pool a host's own
    /// slots collide so often that its count would be wrong.
    pub fn least_pool_bits(slots: u32) -> u32 {
        (slots * CELLS_FOR_EACH_SLOT).next_power_of_two().ilog2()
    }
}

/// A pool, or a region of it, has at least this many cells for each slot of a tier.
pub const CELLS_FOR_EACH_SLOT: u32 = 8;
