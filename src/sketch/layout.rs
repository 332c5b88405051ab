//! The pool's cells: where an item falls, what it writes there, and how a cell ages.
//!
//! A cell is the paper's asynchronous timestamp with a tag below it, `clock · T + tag`. Reading
//! it against its block's clock gives its *rank*, `age · T + (T − 1 − tag)`. Of two writes the
//! lower rank stays: the newer slice, and within a slice the larger tag.
//!
//! Everything is in 32-bit arithmetic without branches or division, so that it vectorises.

use std::ops::Range;

use crate::config::Config;

/// A cell that holds nothing, and its rank.
pub const EMPTY: u16 = u16::MAX;
/// The pool's load is measured on this many of its first cells.
const STRETCH: usize = 1 << 20;

/// The shape of the pool, and the time that its blocks' clocks show.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Layout {
    pub pool_bits: u32,
    /// k.
    pub slices: u32,
    /// T.
    pub tags: u32,
    /// The clock of block 0. Each further block is one ahead, modulo 2k.
    pub phase: u32,
}

/// Where an item falls.
#[derive(Clone, Copy)]
pub struct Place {
    pub cell: u32,
    /// The rank that it has in the slice in which it is written.
    pub rank: u32,
}

impl Layout {
    pub fn new(config: &Config) -> Self {
        let slices = config.window.slices;
        let tags = config.sketch.tag_count(slices);
        Self { pool_bits: config.sketch.pool_bits, slices, tags, phase: 0 }
    }

    pub fn cells(&self) -> usize {
        1 << self.pool_bits
    }

    /// The cells on which the pool's load is measured. Cells are hashed evenly, so any will do.
    pub fn stretch(&self) -> Range<usize> {
        0..STRETCH.min(self.cells())
    }

    /// The host key is secret and random, so this need only mix.
    #[inline(always)]
    pub fn place(&self, item: u64) -> Place {
        let mut slot = (item as u32).wrapping_mul(0x9E37_79B1);
        slot ^= slot >> 15;
        let mut mixed = (slot ^ (item >> 32) as u32).wrapping_mul(0x85EB_CA6B);
        mixed ^= mixed >> 16;
        // `slot` joins in again, or items that meet in `mixed` would share the tag as well.
        let tag_bits = mixed.wrapping_add(slot) & 0xFFFF;
        Place {
            cell: mixed.wrapping_mul(0xC2B2_AE35) >> (32 - self.pool_bits),
            rank: tag_bits.wrapping_mul(self.tags) >> 16,
        }
    }

    #[inline(always)]
    pub fn block(&self, cell: u32) -> u32 {
        let position = cell << (32 - self.pool_bits);
        (u64::from(position).wrapping_mul(u64::from(self.slices.wrapping_mul(2))) >> 32) as u32
    }

    /// The value that has rank 0 in a block: its clock, with the largest tag.
    #[inline(always)]
    pub fn newest(&self, block: u32) -> u32 {
        let clock = self.phase.wrapping_add(block);
        let clock = clock.min(clock.wrapping_sub(self.slices.wrapping_mul(2)));
        clock.wrapping_add(1).wrapping_mul(self.tags).wrapping_sub(1)
    }

    /// Cells of a rank below this are active in a window of so many slices.
    #[inline(always)]
    pub fn depth(&self, window: u32) -> u32 {
        window.wrapping_mul(self.tags)
    }

    /// The paper's CheckAT, as a distance. It is its own inverse: of a rank it gives the value.
    #[inline(always)]
    pub fn rank(&self, newest: u16, value: u16) -> u16 {
        let turn = self.depth(self.slices.wrapping_mul(2)) as u16;
        let rank = newest.wrapping_sub(value).wrapping_add(if value > newest { turn } else { 0 });
        if value == EMPTY { EMPTY } else { rank }
    }

    /// The paper's SetAT: what a cell holds after an item of this rank is written to it.
    #[inline(always)]
    pub fn written(value: u16, newest: u16, rank: u16) -> u16 {
        // A value above `newest`, the empty one too, wraps to more than any tag's rank.
        newest.wrapping_sub(newest.wrapping_sub(value).min(rank))
    }

    /// The paper's PreserveAT: a cell that has left the longest window is emptied before its
    /// block's clock comes round to it again.
    #[inline(always)]
    pub fn preserved(&self, value: u16, newest: u16) -> u16 {
        if self.rank(newest, value) < self.depth(self.slices) as u16 { value } else { EMPTY }
    }

    /// Starts the next slice, and gives the two blocks that are due: those whose clocks show 0 or k.
    pub fn advance(&mut self) -> [u32; 2] {
        let turn = 2 * self.slices;
        self.phase = (self.phase + 1) % turn;
        [(turn - self.phase) % turn, (turn + self.slices - self.phase) % turn]
    }

    pub fn cells_of(&self, block: u32) -> Range<usize> {
        let start =
            |block: u32| ((block as usize) << self.pool_bits).div_ceil(2 * self.slices as usize);
        start(block)..start(block + 1)
    }

    /// Turns the values of the cells from `first` on into their ranks, or ranks into values.
    pub fn convert(self, first: usize, cells: &mut [u16]) {
        for (piece, newest) in self.pieces(first..first + cells.len()) {
            for cell in &mut cells[piece.start - first..piece.end - first] {
                *cell = self.rank(newest, *cell);
            }
        }
    }

    /// Cuts a range of cells where blocks meet, and gives each piece with its newest value.
    pub fn pieces(self, cells: Range<usize>) -> impl Iterator<Item = (Range<usize>, u16)> {
        (self.block(cells.start as u32)..=self.block((cells.end - 1) as u32)).map(move |block| {
            let whole = self.cells_of(block);
            (whole.start.max(cells.start)..whole.end.min(cells.end), self.newest(block) as u16)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn layout(pool_bits: u32, slices: u32, tags: bool) -> Layout {
        let tags = crate::config::Sketch { tags, ..Default::default() }.tag_count(slices);
        Layout { pool_bits, slices, tags, phase: 0 }
    }

    fn any_k() -> impl Strategy<Value = u32> {
        prop_oneof![1..5u32, 1..400u32, 1..=32767u32, Just(32767)]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn an_at_agrees_with_a_plain_timestamp(
            k in any_k(), pool_bits in 10..=32u32, tags: bool, item: u64, seed: u64,
        ) {
            let (mut layout, mut rng) = (layout(pool_bits, k, tags), fastrand::Rng::with_seed(seed));
            let block = layout.block(layout.place(item).cell);
            let (mut cell, mut plain) = (EMPTY, None::<(u32, u32)>);
            let mean_gap = rng.u32(1..=3 * k);
            for slice in 0..(12 * k).max(200) {
                let newest = layout.newest(block) as u16;
                for _ in 0..if rng.u32(..mean_gap) == 0 { rng.u32(1..4) } else { 0 } {
                    let tag = rng.u32(..layout.tags);
                    cell = Layout::written(cell, newest, (layout.tags - 1 - tag) as u16);
                    plain = plain.max(Some((slice, tag)));
                }
                let (window, rank) = (rng.u32(1..=k), u32::from(layout.rank(newest, cell)));
                let read = (rank < layout.depth(window))
                    .then(|| (slice - rank / layout.tags, layout.tags - 1 - rank % layout.tags));
                prop_assert_eq!(read, plain.filter(|(set, _)| slice - set < window));
                if layout.advance().contains(&block) {
                    cell = layout.preserved(cell, layout.newest(block) as u16);
                }
            }
        }

        #[test]
        fn blocks_tile_the_pool_evenly(k in any_k(), pool_bits in 10..=32u32) {
            let layout = layout(pool_bits, k, true);
            let mut next = 0;
            for block in 0..2 * k {
                let cells = layout.cells_of(block);
                prop_assert_eq!(cells.start, next);
                prop_assert!(cells.len().abs_diff(layout.cells() / (2 * k as usize)) <= 1);
                for cell in cells.clone().take(1).chain(cells.clone().next_back()) {
                    prop_assert_eq!(layout.block(cell as u32), block);
                }
                next = cells.end;
            }
            prop_assert_eq!(next, layout.cells());
        }
    }
}
