//! Picks a probe's written cells out of its lines, so that the empty ones cost no arithmetic.
//!
//! AVX2 can pack only lanes of 32 bits. So a cell is picked out with its neighbour, which may be empty.

use std::ops::Range;

use super::lines::{LineGroup, Lines};
use crate::sketch::layout::EMPTY;
use crate::sketch::placement::{LINE, POSITION_MIXER};
use crate::vector::{Lanes, SHORTS, Shorts, Vector, WIDTH, prefetch, prefetch_far, with_vectors};

const PAIRS_IN_GROUP: usize = LineGroup::CELLS / 2;
/// Vectors are stored whole, so a list needs room for a line's pairs behind any entry.
const SLACK: usize = LINE / 2;
const EMPTY_PAIR: u32 = u32::MAX;
/// A probe's lines are already in the outer caches. They are fetched into the innermost so many groups ahead.
const GROUPS_AHEAD: usize = 2;
/// With fewer written pairs in the mean group, it pays to look for groups that are wholly empty.
const PAIRS_IN_SPARSE_GROUP: usize = 2;

/// For each half of a line, what its cells' draws start from.
const POSITIONS: [[u16; SHORTS]; 2] = {
    let mut positions = [[0; SHORTS]; 2];
    let mut cell = 0;
    while cell < LINE {
        positions[cell / SHORTS][cell % SHORTS] = (cell as u16).wrapping_mul(POSITION_MIXER);
        cell += 1;
    }
    positions
};

/// Each number is two of 16 bits, one for each cell of a pair. Empty pairs fill the last vector.
#[derive(Default)]
pub struct WrittenPairs {
    pub values: Vec<u32>,
    /// From these follow the ranks that the probe's host would write, as in `Placement::places`.
    pub draws: Vec<u32>,
    /// Of the cells' blocks.
    pub newest: Vec<u32>,
    pub length: usize,
}

impl WrittenPairs {
    /// It fetches the `upcoming` lines meanwhile, which must be as many.
    pub fn pick_out(&mut self, cells: &[u16], lines: &Lines, upcoming: &Lines) {
        for list in [&mut self.values, &mut self.draws, &mut self.newest] {
            list.resize(lines.groups.len() * PAIRS_IN_GROUP + SLACK, 0);
        }
        let pairs_of_last_probe = std::mem::take(&mut self.length);
        let is_sparse = pairs_of_last_probe < PAIRS_IN_SPARSE_GROUP * lines.groups.len();
        with_vectors!(|vector| {
            for (number, (group, upcoming)) in lines.groups.iter().zip(&upcoming.groups).enumerate()
            {
                let first = number * LineGroup::CELLS;
                let is_whole_run =
                    lines.groups_are_runs && first + LineGroup::CELLS <= lines.slots.end;
                let copy;
                let of_group = if is_whole_run {
                    cells[group.first_cell[0] as usize..]
                        .first_chunk()
                        .expect("a run lies in the pool")
                } else {
                    copy = copy_slots(cells, group, first, &lines.slots);
                    &copy
                };
                let soon = lines.groups.get(number + GROUPS_AHEAD).unwrap_or(group);
                let fetch_line = |place: usize| {
                    prefetch_far(cells, upcoming.first_cell[place] as usize);
                    prefetch(cells, soon.first_cell[place] as usize);
                };
                if is_sparse && of_group.iter().fold(EMPTY, |all, cell| all & cell) == EMPTY {
                    (0..WIDTH).for_each(fetch_line);
                } else {
                    self.append(vector, group, of_group, fetch_line);
                }
            }
            vector.splat(EMPTY_PAIR).write(&mut self.values, self.length);
        });
    }

    /// Adds a group's written pairs to the lists.
    #[inline(always)]
    fn append(
        &mut self,
        vector: impl Vector,
        group: &LineGroup,
        cells: &[u16; LineGroup::CELLS],
        with_each_line: impl Fn(usize),
    ) {
        let values = &mut self.values[self.length..][..PAIRS_IN_GROUP + SLACK];
        let draws = &mut self.draws[self.length..][..PAIRS_IN_GROUP + SLACK];
        let newest = &mut self.newest[self.length..][..PAIRS_IN_GROUP + SLACK];
        let mut added = 0;
        for (place, line) in cells.as_chunks::<LINE>().0.iter().enumerate() {
            with_each_line(place);
            let key = vector.splat(group.key[place]).as_shorts();
            let odd_factor = vector.splat(group.odd_factor[place]).as_shorts();
            let newest_of_line = vector.splat(group.newest[place]);
            // The remainder changes nothing, and spares the checks of the bounds.
            added %= PAIRS_IN_GROUP;
            for (&half, positions) in line.as_chunks::<SHORTS>().0.iter().zip(POSITIONS) {
                let pairs = vector.load(bytemuck::cast(half));
                let is_written = pairs.differs_from(EMPTY_PAIR);
                let positions = vector.load(bytemuck::cast(positions)).pack(is_written).as_shorts();
                let draw = positions.xor(key).mul(odd_factor);
                vector.load(bytemuck::cast(draw.to_array())).write(draws, added);
                newest_of_line.write(newest, added);
                added = pairs.append(is_written, values, added);
            }
        }
        self.length += added;
    }
}

/// The cells of a group, which are numbered from `first` on. Those outside `slots` are left empty.
#[inline(always)]
fn copy_slots(
    cells: &[u16],
    group: &LineGroup,
    first: usize,
    slots: &Range<usize>,
) -> [u16; LineGroup::CELLS] {
    let mut copy = [EMPTY; LineGroup::CELLS];
    for (line, first_cell) in copy.as_chunks_mut::<LINE>().0.iter_mut().zip(group.first_cell) {
        *line = *cells[first_cell as usize..].first_chunk().expect("a line lies in the pool");
    }
    copy[..slots.start.saturating_sub(first)].fill(EMPTY);
    copy[(slots.end - first).min(LineGroup::CELLS)..].fill(EMPTY);
    copy
}
