//! Picks a probe's active cells out of its lines, so that the others cost no further arithmetic.
//!
//! AVX2 can pack only lanes of 32 bits. So a cell is picked out together with its neighbour, which may
//! be inactive. Two such cells are *twins* here.

use std::ops::Range;

use super::lines::{LineGroup, Lines};
use crate::layout::{EMPTY, Layout};
use crate::placement::{LINE, POSITION_MIXER};
use crate::simd::{Lanes, SHORTS, Shorts, Simd, WIDTH, prefetch, with_simd};

const TWINS_IN_GROUP: usize = LineGroup::CELLS / 2;
const EMPTY_TWINS: u32 = u32::MAX;

/// For each half of a line, each cell's position in the line times [`POSITION_MIXER`].
const POSITIONS: [[u16; SHORTS]; 2] = {
    let mut positions = [[0; SHORTS]; 2];
    let mut cell = 0;
    while cell < LINE {
        positions[cell / SHORTS][cell % SHORTS] = (cell as u16).wrapping_mul(POSITION_MIXER);
        cell += 1;
    }
    positions
};

/// The twins of a probe that have an active cell, in two lists side by side. Each entry is two numbers
/// of 16 bits, one for each twin. Empty twins fill up the last SIMD register.
#[derive(Default)]
pub struct ActiveTwins {
    /// The cells' ranks.
    pub ranks: Vec<u32>,
    /// The hashes from which follow the ranks that the probe's own host writes to these cells.
    pub tag_hashes: Vec<u32>,
    /// How many entries are in use.
    pub length: usize,
}

impl ActiveTwins {
    /// Fills the lists from a probe's `lines`, for a window of `ages` slices.
    ///
    /// With each line that it reads, it prefetches one of the `next` probe's. A CPU drops prefetches that all come
    /// at once: `replay-every-slice` then takes half as long again on an AMD EPYC (Zen 3).
    pub fn pick_out(
        &mut self,
        layout: Layout,
        ages: u32,
        cells: &[u16],
        lines: &Lines,
        next: &Lines,
    ) {
        let capacity = lines.groups.len() * TWINS_IN_GROUP + WIDTH;
        self.ranks.resize(capacity, 0);
        self.tag_hashes.resize(capacity, 0);
        self.length = 0;
        with_simd!(|simd| {
            for (number, group) in lines.groups.iter().enumerate() {
                let groups = [group, next.groups.get(number).unwrap_or(group)];
                self.add_group(simd, layout, ages, cells, groups, lines.slots_in_group(number));
            }
            simd.splat(EMPTY_TWINS).write(&mut self.ranks, self.length);
        });
    }

    /// Adds the active twins of a group, of whose cells only `slots` are the probe's.
    #[inline(always)]
    fn add_group(
        &mut self,
        simd: impl Simd,
        layout: Layout,
        ages: u32,
        cells: &[u16],
        [group, to_prefetch]: [&LineGroup; 2],
        slots: Range<usize>,
    ) {
        let all_ranks = room_for_group(&mut self.ranks, self.length);
        let all_tag_hashes = room_for_group(&mut self.tag_hashes, self.length);
        let depth = simd.shorts([layout.depth(ages) as u16; SHORTS]);
        let is_whole = slots.len() == LineGroup::CELLS;
        let mut added = 0;
        for number in 0..WIDTH {
            prefetch(cells, to_prefetch.first_cell[number] as usize);
            let first_cell = group.first_cell[number] as usize;
            let mut line: &[u16; LINE] =
                cells[first_cell..].first_chunk().expect("a line lies in the pool");
            let cut_line;
            if !is_whole {
                cut_line = only_slots(line, number * LINE, &slots);
                line = &cut_line;
            }
            let key = simd.splat(group.key[number]).as_shorts();
            let odd_factor = simd.splat(group.odd_factor[number]).as_shorts();
            let newest = simd.splat(group.newest[number]).as_shorts();
            for (&values, positions) in line.as_chunks::<SHORTS>().0.iter().zip(POSITIONS) {
                let ranks = layout.short_ranks(newest, simd.shorts(values));
                // A cell is active if its rank is below the depth, and the difference is then not 0.
                let is_active = !simd.pairs_of(depth.saturating_sub(ranks)).equals(0).top_bits();
                // As in `Placement::places`: (position · mixer ^ key) · odd factor.
                let positions = simd.load(bytemuck::cast(positions)).pack(is_active).as_shorts();
                let tag_hashes = positions.xor(key).mul(odd_factor);
                // The remainder changes nothing, and spares the checks of the bounds.
                let end = added % TWINS_IN_GROUP;
                simd.pairs_of(tag_hashes).write(all_tag_hashes, end);
                simd.pairs_of(ranks).pack(is_active).write(all_ranks, end);
                added = end + is_active.count_ones() as usize;
            }
        }
        self.length += added;
    }
}

/// Returns the part of a list from `length` on that one group's writes can reach.
#[inline(always)]
fn room_for_group(list: &mut [u32], length: usize) -> &mut [u32; TWINS_IN_GROUP + WIDTH] {
    list[length..].first_chunk_mut().expect("a list has room for all twins")
}

/// Returns a copy of a line in which the cells outside `slots` are empty. The line's cells are
/// numbered from `first` on.
#[inline(always)]
fn only_slots(line: &[u16; LINE], first: usize, slots: &Range<usize>) -> [u16; LINE] {
    let mut copy = *line;
    copy[..slots.start.saturating_sub(first).min(LINE)].fill(EMPTY);
    copy[slots.end.saturating_sub(first).min(LINE)..].fill(EMPTY);
    copy
}
