//! Which cell an item falls in, and which tag it writes there.
//!
//! These functions are part of the state file's format, and kernels/sketch.cuh repeats them. They
//! have no branch on the item and no division, so that they run on a SIMD register of items.

use std::ops::{Range, RangeInclusive};

use super::item::Item;
use super::parameters::CELLS_FOR_EACH_SLOT;
use super::{MAX_TIERS, Parameters};
use crate::simd::{Lanes, Plain};

/// Cells in a cache line.
pub const LINE: usize = 32;
/// The most cache lines in a run. A run's lines cost one miss in the TLB between them.
const MOST_LINES_IN_RUN: u32 = 8;
/// Runs are shortened if a tier would have fewer runs than this, so that no single overlapping run
/// of another host hides much of the tier.
const FEWEST_RUNS: u32 = 16;
/// A run hides its neighbours' slots all at once. With fewer tags than this, that costs too much
/// accuracy.
const FEWEST_TAGS_FOR_RUNS: u32 = 4;
/// Regions are cut into at most this many stripes.
const MOST_STRIPES: u32 = 64;
/// A stripe has room for at least this many runs, so that its ends, which fewer runs reach, are a
/// small part of it.
const RUNS_IN_STRIPE: u32 = 32;

/// Odd multipliers that spread low bits upwards: the golden ratio, and MurmurHash3's two.
const MIXERS: [u32; 3] = [0x9E37_79B1, 0x85EB_CA6B, 0xC2B2_AE35];
/// Spreads the 32 positions in a line over 16 bits, from which their tags are drawn.
pub const POSITION_MIXER: u16 = 0x9E37;

/// How a host's slots lie in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Arrangement {
    /// Each slot lies anywhere in the pool, as in the paper.
    Scattered = 0,
    /// Slots lie side by side in runs, and each run lies anywhere in the region of its tier.
    Runs = 1,
}

impl Arrangement {
    /// Returns `Runs` if the cells have enough tags for runs, and `Scattered` otherwise.
    pub fn best_for(parameters: &Parameters) -> Self {
        if parameters.tags >= FEWEST_TAGS_FOR_RUNS { Self::Runs } else { Self::Scattered }
    }
}

/// Where an item falls.
#[derive(Clone, Copy)]
pub struct Place<L = u32> {
    /// The index of the item's cell in the pool.
    pub cell: L,
    /// The rank that the item has in the slice in which it is written: T − 1 − tag.
    pub rank: L,
}

/// Where [`LINE`] slots of a run lie.
#[derive(Clone, Copy)]
pub struct Line<L> {
    /// The index in the pool of the line's first cell.
    pub first_cell: L,
    /// The hash from which the ranks of the line's slots are drawn.
    pub rank_key: L,
}

impl<L: Lanes> Line<L> {
    /// Returns the line that starts `slots` slots further on in the same run.
    #[inline(always)]
    pub fn further(self, slots: L) -> Self {
        Self {
            first_cell: self.first_cell.add(slots),
            rank_key: self.rank_key.add(slots.mul(MIXERS[2])),
        }
    }
}

/// The mapping from items to cells.
///
/// Each tier has a *region* of the pool, and each region is cut into the same number of *stripes*.
/// An item's stripe takes only a few instructions to find, so threads share a scan out by stripes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Placement {
    /// Whether slots are scattered or lie in runs.
    pub arrangement: Arrangement,
    /// The pool has 2^`pool_bits` cells.
    pub pool_bits: u32,
    /// Tags that a cell tells apart: T.
    pub tags: u32,
    /// Slots of one host in one tier: g.
    pub slots: u32,
    /// ⌈2^32 / slots⌉, to find an item's tier without dividing.
    pub slots_reciprocal: u32,
    /// A run has 2^`run_bits` slots, which is a whole number of cache lines.
    pub run_bits: u32,
    /// Stripes in each region. This is a power of two.
    pub stripes: u32,
    /// The cache line at which each tier's region starts.
    pub first_line: [u32; MAX_TIERS],
    /// The cache lines in one stripe of each tier's region.
    pub stripe_lines: [u32; MAX_TIERS],
}

impl Placement {
    /// Works out the length of a run, and cuts the pool into regions and stripes.
    pub fn new(parameters: &Parameters, arrangement: Arrangement) -> Self {
        let pool_lines = ((1usize << parameters.pool_bits) / LINE) as u32;
        let run_lines = (parameters.slots / FEWEST_RUNS / LINE as u32).clamp(1, MOST_LINES_IN_RUN);
        let run_lines: u32 = 1 << run_lines.ilog2();

        let own_regions = region_sizes(pool_lines, parameters.tiers);
        let smallest = own_regions.iter().copied().min().unwrap_or(0);
        // In a pool that is too small for regions, every tier has all of it.
        let has_regions = arrangement == Arrangement::Runs
            && smallest as usize * LINE >= (CELLS_FOR_EACH_SLOT * parameters.slots) as usize;
        let smallest = if has_regions { smallest } else { pool_lines };
        let stripes = 1 << (smallest / RUNS_IN_STRIPE / run_lines).clamp(1, MOST_STRIPES).ilog2();

        let mut first_line = [0; MAX_TIERS];
        let mut stripe_lines = [pool_lines / stripes; MAX_TIERS];
        if has_regions {
            let mut next_line = 0;
            for (tier, lines) in own_regions.into_iter().enumerate() {
                first_line[tier] = next_line;
                stripe_lines[tier] = lines / stripes;
                next_line += lines;
            }
        }
        Self {
            arrangement,
            pool_bits: parameters.pool_bits,
            tags: parameters.tags,
            slots: parameters.slots,
            slots_reciprocal: (1u64 << 32).div_ceil(parameters.slots.into()) as u32,
            run_bits: (run_lines * LINE as u32).ilog2(),
            stripes,
            first_line,
            stripe_lines,
        }
    }

    /// Returns the cells that a tier's items can fall in.
    pub fn region(&self, tier: usize) -> Range<usize> {
        let first = self.first_line[tier] as usize * LINE;
        first..first + (self.stripes * self.stripe_lines[tier]) as usize * LINE
    }

    /// Returns the stripe of each item, given the items' low and high halves. Items of different
    /// stripes never share a cache line.
    #[inline(always)]
    fn stripes_of<L: Lanes>(&self, low: L, high: L) -> L {
        // The shift takes two steps, since with a single stripe it would be by all 32 bits.
        self.stripe_hashes(low, high).shr(1).shr(31 - self.stripes.ilog2())
    }

    /// Returns, for each item, a hash whose top bits are the item's stripe.
    #[inline(always)]
    pub fn stripe_hashes<L: Lanes>(&self, low: L, high: L) -> L {
        match self.arrangement {
            Arrangement::Scattered => Hash::of(low, high).for_cell,
            // Multiples of the golden ratio fall evenly, and so do the runs of a flood.
            Arrangement::Runs => low.shr(self.run_bits).mul(MIXERS[0]).add(high),
        }
    }

    /// Returns the values of [`Self::stripe_hashes`] that fall in `stripes`. The range of stripes
    /// must not be empty.
    pub fn hashes_in(&self, stripes: Range<u32>) -> RangeInclusive<u32> {
        let in_stripe = (1 << 32) / u64::from(self.stripes);
        let first = u64::from(stripes.start) * in_stripe;
        let last = u64::from(stripes.end) * in_stripe - 1;
        first as u32..=last as u32
    }

    /// Returns the cell and the rank of a single item.
    pub fn place(&self, item: Item) -> Place {
        let [low, high] = item.halves().map(Plain::one);
        let place = self.places(low, high);
        Place { cell: place.cell.get(), rank: place.rank.get() }
    }

    /// Returns the cell and the rank of each item, given the items' low and high halves.
    #[inline(always)]
    pub fn places<L: Lanes>(&self, low: L, high: L) -> Place<L> {
        match self.arrangement {
            Arrangement::Scattered => {
                let hash = Hash::of(low, high);
                Place {
                    cell: hash.for_cell.shr(32 - self.pool_bits),
                    rank: self.rank_of(hash.for_rank),
                }
            }
            Arrangement::Runs => {
                // The scalar rule is tier = slot / slots, where slot is the item's low 16 bits.
                let tier = low.and(0xFFFF).mul_high(self.slots_reciprocal);
                let position = low.and(LINE as u32 - 1);
                let line = self.lines(tier, low.sub(position), high);
                // The CPU's survey does the same on 16-bit lanes.
                let draw = position.mul(u32::from(POSITION_MIXER)).xor(line.rank_key);
                let odd_factor = line.rank_key.shr(16).or(1);
                Place {
                    cell: line.first_cell.add(position),
                    rank: self.rank_of(draw.mul(odd_factor)),
                }
            }
        }
    }

    /// Returns the place of the line that starts with each item. If `slots` is not a multiple of a
    /// run's length, one run spans two tiers, and has a place in the region of each.
    #[inline(always)]
    pub fn lines<L: Lanes>(&self, tier: L, low: L, high: L) -> Line<L> {
        let run = 1 << self.run_bits;
        let place_in_run = low.and(run - 1);
        let hash = Hash::of(low.sub(place_in_run), high);
        let stripe_lines = tier.look_up(&self.stripe_lines);
        let stripe_start =
            self.stripes_of(low, high).mul(stripe_lines).add(tier.look_up(&self.first_line));
        // A run may start at any line from which it fits in its stripe.
        let starts = stripe_lines.sub(run / LINE as u32 - 1);
        let run_start = stripe_start.add(hash.for_cell.mul_high(starts));
        Line { first_cell: run_start.shl(LINE.ilog2()), rank_key: hash.for_rank }
            .further(place_in_run)
    }

    /// Scales the low 16 bits of a draw to a number below T.
    #[inline(always)]
    fn rank_of<L: Lanes>(&self, draw: L) -> L {
        draw.and(0xFFFF).mul(self.tags).shr(16)
    }
}

/// Returns the lines in each tier's region: 7/8 of the pool for tier 0, 1/16 for tier 1, and the
/// rest in equal parts. Each tier gets a sixteenth of the writes of the one before, so from tier 2
/// on each region is far emptier than the last, and a sweep that fills the lower regions leaves it
/// readable.
fn region_sizes(pool_lines: u32, tiers: u32) -> Vec<u32> {
    let sixteenth = pool_lines / 16;
    match tiers {
        1 => vec![pool_lines],
        2 => vec![14 * sixteenth, 2 * sixteenth],
        _ => {
            let mut sizes = vec![14 * sixteenth, sixteenth];
            sizes.resize(tiers as usize, sixteenth / (tiers - 2));
            sizes
        }
    }
}

/// Two words of hash from an item: one chooses the cell, and the other the rank. The item's host
/// key is secret and random already, so this hash needs no key and only has to mix.
struct Hash<L> {
    for_cell: L,
    for_rank: L,
}

impl<L: Lanes> Hash<L> {
    #[inline(always)]
    fn of(low: L, high: L) -> Self {
        let slot = low.mul(MIXERS[0]);
        let slot = slot.xor(slot.shr(15));
        let mixed = slot.xor(high).mul(MIXERS[1]);
        let mixed = mixed.xor(mixed.shr(16));
        // `slot` joins in again, or items that meet in `mixed` would share their tags as well.
        Self { for_cell: mixed.mul(MIXERS[2]), for_rank: mixed.add(slot) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn in_runs(pool_bits: u32, slots: u32, tiers: u32) -> Placement {
        let parameters = Parameters { pool_bits, slots, tiers, ..Parameters::USUAL };
        Placement::new(&parameters, Arrangement::Runs)
    }

    #[test]
    fn the_default_pool_has_a_region_for_each_tier_and_a_small_pool_is_shared() {
        let regions = |bits| (0..5).map(move |tier| in_runs(bits, 4096, 5).region(tier));
        let sizes: Vec<usize> = regions(26).map(|region| region.len()).collect();
        assert_eq!(sizes, [58_720_256, 4_194_304, 1_396_736, 1_396_736, 1_396_736]);
        assert!(regions(26).zip(regions(26).skip(1)).all(|(one, next)| one.end <= next.start));
        assert!(regions(20).all(|region| region == (0..1 << 20)));
    }

    #[test]
    fn runs_that_share_a_line_share_no_more_tags_than_chance_gives() {
        let placement = in_runs(26, 4096, 5);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut ranks = || {
            let key = rng.u64(..) << 16;
            (0..LINE as u64).map(|slot| placement.place(Item(key + slot)).rank).collect::<Vec<_>>()
        };
        let mut pairs_by_shared_tags = [0; LINE + 1];
        for _ in 0..200_000 {
            let shared = ranks().into_iter().zip(ranks()).filter(|(a, b)| a == b).count();
            pairs_by_shared_tags[shared] += 1;
        }
        // By the binomial law, 149,000 pairs share none, and 44 share four or more.
        assert!((148_000..150_500).contains(&pairs_by_shared_tags[0]), "{pairs_by_shared_tags:?}");
        assert!(pairs_by_shared_tags[4..].iter().sum::<u32>() < 100, "{pairs_by_shared_tags:?}");
    }

    proptest! {
        #![proptest_config(properties::seeded(300))]

        #[test]
        fn a_run_lies_side_by_side_in_its_stripe_of_its_tiers_region(
            pool_bits in 19..=32u32, tiers in 1..=8u32, slots in 64..=65536u32, key: u64, tags: bool,
        ) {
            let slots = slots.min(65536 / tiers);
            let parameters = Parameters { pool_bits, slots, tiers, ..Parameters::USUAL };
            let arrangement = if tags { Arrangement::Runs } else { Arrangement::Scattered };
            let placement = Placement::new(&parameters, arrangement);
            for tier in 0..tiers {
                let region = placement.region(tier as usize);
                for slot in [1, 31, 33, slots / 2, slots - 1] {
                    let item = key << 16 | u64::from(tier * slots + slot);
                    let cell = placement.place(Item(item)).cell as usize;
                    let [low, high] = [item as u32, (item >> 32) as u32].map(Plain::one);
                    let stripe = (cell - region.start) / (region.len() / placement.stripes as usize);
                    prop_assert!(region.contains(&cell));
                    prop_assert_eq!(stripe, placement.stripes_of(low, high).get() as usize);
                    let hashes = placement.hashes_in(stripe as u32..stripe as u32 + 1);
                    prop_assert!(hashes.contains(&placement.stripe_hashes(low, high).get()));
                    if tags && !item.is_multiple_of(1 << placement.run_bits) {
                        prop_assert_eq!(placement.place(Item(item - 1)).cell as usize, cell - 1);
                    }
                }
            }
        }
    }
}
