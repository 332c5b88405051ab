//! The pool's cells: what an item writes to one, and how it ages.
//!
//! A cell is the paper's asynchronous timestamp with a tag below it, `clock · T + tag`. Reading
//! it against its block's clock gives its *rank*, `age · T + (T − 1 − tag)`. Of two writes the
//! lower rank stays: the newer slice, and within a slice the larger tag.
//!
//! The work on cells uses arithmetic of at most 32 bits, without branches or division, so that it
//! runs on one cell or on a SIMD register of cells.

use std::ops::Range;

use super::Parameters;
use super::placement::{Arrangement, LINE, Placement};
use crate::simd::{Lanes, Plain, Shorts};

/// The value of a cell that holds nothing, and also the rank of such a cell.
pub const EMPTY: u16 = u16::MAX;

/// The shape of the pool, and the time that its blocks' clocks show.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Layout {
    /// Where each item falls in the pool.
    pub placement: Placement,
    /// Slices in the longest window: the paper's k.
    pub slices: u32,
    /// The clock of block 0. Each further block is one ahead, modulo 2k.
    pub phase: u32,
    /// Blocks are made of *units* of 2^`unit_bits` cells. There are at most 2^16 units, so that a
    /// block is found in 32-bit arithmetic. When slots lie in runs, a unit is whole cache lines, so
    /// that a line has one clock.
    pub unit_bits: u32,
}

/// A division by a constant, done as `number * multiplier >> shift`.
#[derive(Clone, Copy)]
pub struct Divider {
    /// ⌈2^`shift` / the divisor⌉, which fits in 16 bits.
    pub multiplier: u32,
    /// The bits by which the product is shifted right.
    pub shift: u32,
}

impl Layout {
    /// Creates the layout of a pool with the given arrangement. Block 0's clock starts at 0.
    pub fn new(parameters: &Parameters, arrangement: Arrangement) -> Self {
        let least_unit_bits = if arrangement == Arrangement::Runs { LINE.ilog2() } else { 0 };
        Self {
            placement: Placement::new(parameters, arrangement),
            slices: parameters.slices,
            phase: 0,
            unit_bits: parameters.pool_bits.saturating_sub(16).max(least_unit_bits),
        }
    }

    /// Creates a layout with the arrangement that [`Arrangement::best_for`] chooses.
    pub fn best_for(parameters: &Parameters) -> Self {
        Self::new(parameters, Arrangement::best_for(parameters))
    }

    /// Returns the number of cells in the pool.
    pub fn cells(&self) -> usize {
        1 << self.placement.pool_bits
    }

    /// Returns T, the number of tags that a cell tells apart.
    #[inline(always)]
    pub fn tags(&self) -> u32 {
        self.placement.tags
    }

    /// Returns the cells on which the load of a tier's region is measured. Items are hashed evenly,
    /// so the region's first cells will do. To read all of them would undo the point of
    /// asynchronous timestamps.
    pub fn load_sample(&self, tier: usize) -> Range<usize> {
        let most_cells = match self.placement.arrangement {
            // Every count is corrected by this load, so it must be precise.
            Arrangement::Scattered => 1 << 20,
            // Reports give this load as the pool's load.
            Arrangement::Runs if tier == 0 => 1 << 18,
            // This load says whether the region can be read. It corrects only the lower bounds of
            // an overfull pool.
            Arrangement::Runs => 1 << 15,
        };
        let region = self.placement.region(tier);
        region.start..region.end.min(region.start + most_cells)
    }

    /// Returns the block that holds the cell at index `cell`.
    pub fn block(&self, cell: u32) -> u32 {
        self.blocks(Plain::one(cell)).get()
    }

    /// Returns the block of the cell in each lane: ⌊the cell's unit · 2k / units in the pool⌋.
    #[inline(always)]
    pub fn blocks<L: Lanes>(&self, cell: L) -> L {
        let unit = cell.shr(self.unit_bits);
        unit.mul(2 * self.slices).shr(self.placement.pool_bits - self.unit_bits)
    }

    /// Returns the value that has rank 0 in `block`: the block's clock, with the largest tag.
    pub fn newest(&self, block: u32) -> u32 {
        self.newests(Plain::one(block)).get()
    }

    /// Returns [`Self::newest`] of the block in each lane.
    #[inline(always)]
    pub fn newests<L: Lanes>(&self, block: L) -> L {
        // The scalar rule is (block + phase) % 2k · T + (T − 1). If the sum is below 2k, taking 2k
        // off wraps to a huge number, so `min` gives the remainder.
        let clock = block.add(self.phase);
        clock.min(clock.sub(2 * self.slices)).mul(self.tags()).add(self.tags() - 1)
    }

    /// Returns the *depth* of a window of `window` slices: a cell is active in the window if its
    /// rank is below the depth.
    #[inline(always)]
    pub fn depth(&self, window: u32) -> u32 {
        window * self.tags()
    }

    /// Returns the rank of a cell that holds `value`, in a block whose newest value is `newest`.
    /// This is the paper's CheckAT, as a distance. The function is its own inverse: given a rank,
    /// it returns the value.
    #[inline(always)]
    pub fn rank(&self, newest: u32, value: u32) -> u32 {
        self.ranks(Plain::one(newest), Plain::one(value)).get()
    }

    /// Returns [`Self::rank`] of the cell in each lane.
    #[inline(always)]
    pub fn ranks<L: Lanes>(&self, newest: L, value: L) -> L {
        // The scalar rule: an empty cell has the rank EMPTY, and any other has the rank
        // (newest − value) mod 2kT. A negative difference wraps to a huge number, so `min` then
        // picks the difference plus 2kT.
        let below = newest.sub(value);
        let rank = below.min(below.add(self.depth(2 * self.slices)));
        rank.or(value.equals(u32::from(EMPTY))).min(u32::from(EMPTY))
    }

    /// Returns [`Self::rank`] of the cell in each 16-bit lane.
    #[inline(always)]
    pub fn short_ranks<S: Shorts>(&self, newest: S, value: S) -> S {
        // The rule is the one in `ranks`. Here newest − value + 2kT may not fit in a lane, so the
        // sum saturates, and `min` still picks the plain difference if value ≤ newest.
        let full_turn = value.splat(self.depth(2 * self.slices));
        let if_wrapped = full_turn.sub(value).saturating_add(newest);
        newest.sub(value).min(if_wrapped).or(value.equals(value.splat(EMPTY.into())))
    }

    /// Returns the divider by T, which turns a rank within the longest window into its age. Such
    /// ranks have 15 bits, so the division is exact.
    pub fn age_divider(&self) -> Divider {
        let shift = 15 + self.tags().next_power_of_two().ilog2();
        Divider { multiplier: (1u32 << shift).div_ceil(self.tags()), shift }
    }

    /// Returns what a cell that holds `value` holds after an item of rank `rank` is written to it:
    /// the write with the lower rank stays. This is the paper's SetAT. `new_value` is
    /// `newest − rank`, which the caller works out for many cells at once.
    #[inline(always)]
    pub fn written(value: u16, newest: u32, rank: u32, new_value: u32) -> u16 {
        // A value above `newest`, the empty one too, wraps to more than any tag's rank.
        let stays = newest.wrapping_sub(value.into()) <= rank;
        std::hint::select_unpredictable(stays, value.into(), new_value) as u16
    }

    /// Returns `value`, or [`EMPTY`] if the cell has left the longest window and so must be emptied
    /// before the clock comes round to it again. This is the paper's PreserveAT. The cell's block
    /// must have a clock that shows 0 or k.
    #[inline(always)]
    pub fn preserved(&self, value: u16, newest: u32) -> u16 {
        // A cell stays if it was set in the last k − 1 slices. Its timestamp is then from 1 to
        // k − 1 if the clock shows k, and from k + 1 to 2k − 1 if the clock shows 0.
        let first = if newest < self.tags() { self.depth(self.slices + 1) } else { self.tags() };
        let stays = value.wrapping_sub(first as u16) < self.depth(self.slices - 1) as u16;
        if stays { value } else { EMPTY }
    }

    /// Starts the next slice, and returns the two blocks that are due to be preserved: the one
    /// whose clock shows 0, and the one whose clock shows k.
    pub fn tick(&mut self) -> [u32; 2] {
        let turn = 2 * self.slices;
        self.phase = (self.phase + 1) % turn;
        [(turn - self.phase) % turn, (turn + self.slices - self.phase) % turn]
    }

    /// Returns the range of cells that make up `block`.
    pub fn cells_of(&self, block: u32) -> Range<usize> {
        let units = self.cells() >> self.unit_bits;
        let start = |block: u32| {
            (block as usize * units).div_ceil(2 * self.slices as usize) << self.unit_bits
        };
        start(block)..start(block + 1)
    }

    /// Turns the values in `cells` into ranks, or ranks into values. `first` is the index in the
    /// pool of the first of these cells.
    pub fn convert(self, first: usize, cells: &mut [u16]) {
        for (piece, newest) in self.pieces(first..first + cells.len()) {
            for cell in &mut cells[piece.start - first..piece.end - first] {
                *cell = self.rank(newest, (*cell).into()) as u16;
            }
        }
    }

    /// Makes `ranks` older by `slices` slices, and empties those that leave the longest window.
    /// `slices` is negative if the clock went back. Ranks then get younger, though none gets
    /// younger than the present slice.
    pub fn age(self, ranks: &mut [u16], slices: i64) {
        let depth = self.depth(self.slices) as i32;
        let tags = self.tags() as i32;
        let shift = slices.clamp(-i64::from(self.slices), self.slices.into()) as i32 * tags;
        for rank in ranks {
            let old = i32::from(*rank);
            let new = old + shift;
            *rank = if old.max(new) >= depth {
                EMPTY
            } else if new < 0 {
                (old % tags) as u16
            } else {
                new as u16
            };
        }
    }

    /// Cuts a range of cells where blocks meet, and returns each piece with the newest value of its
    /// block. The range must not be empty.
    pub fn pieces(self, cells: Range<usize>) -> impl Iterator<Item = (Range<usize>, u32)> {
        (self.block(cells.start as u32)..=self.block((cells.end - 1) as u32)).map(move |block| {
            let whole = self.cells_of(block);
            (whole.start.max(cells.start)..whole.end.min(cells.end), self.newest(block))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::item::Item;

    fn layout(pool_bits: u32, slices: u32, tags: bool) -> Layout {
        let tags = if tags { Parameters::tags_for(slices) } else { 1 };
        let parameters = Parameters { pool_bits, slices, slots: 64, tags, ..Parameters::USUAL };
        Layout::best_for(&parameters)
    }

    fn any_k() -> impl Strategy<Value = u32> {
        prop_oneof![1..5u32, 1..400u32, 1..=32767u32, Just(32767)]
    }

    proptest! {
        #![proptest_config(properties::seeded(300))]

        #[test]
        fn an_at_agrees_with_a_plain_timestamp(
            k in any_k(), pool_bits in 10..=32u32, tags: bool, item: u64, seed: u64,
        ) {
            let mut layout = layout(pool_bits, k, tags);
            let mut rng = fastrand::Rng::with_seed(seed);
            let block = layout.block(layout.placement.place(Item(item)).cell);
            let mut cell = EMPTY;
            let mut plain = None::<(u32, u32)>;
            let mean_gap = rng.u32(1..=3 * k);
            for slice in 0..(12 * k).max(200) {
                let newest = layout.newest(block);
                for _ in 0..if rng.u32(..mean_gap) == 0 { rng.u32(1..4) } else { 0 } {
                    let tag = rng.u32(..layout.tags());
                    let rank = layout.tags() - 1 - tag;
                    cell = Layout::written(cell, newest, rank, newest - rank);
                    plain = plain.max(Some((slice, tag)));
                }
                let window = rng.u32(1..=k);
                let rank = layout.rank(newest, cell.into());
                let read = (rank < layout.depth(window))
                    .then(|| (slice - rank / layout.tags(), layout.tags() - 1 - rank % layout.tags()));
                prop_assert_eq!(read, plain.filter(|(set, _)| slice - set < window));
                if layout.tick().contains(&block) {
                    cell = layout.preserved(cell, layout.newest(block));
                }
            }
        }

        #[test]
        fn blocks_tile_the_pool_evenly(k in any_k(), pool_bits in 10..=32u32, tags: bool) {
            let layout = layout(pool_bits, k, tags);
            let mut next = 0;
            for block in 0..2 * k {
                let cells = layout.cells_of(block);
                prop_assert_eq!(cells.start, next);
                let unevenness = cells.len().abs_diff(layout.cells() / (2 * k as usize));
                prop_assert!(unevenness <= 1 << layout.unit_bits);
                for cell in cells.clone().take(1).chain(cells.clone().next_back()) {
                    prop_assert_eq!(layout.block(cell as u32), block);
                }
                next = cells.end;
            }
            prop_assert_eq!(next, layout.cells());
        }
    }
}
