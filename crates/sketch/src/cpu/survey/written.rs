//! Picks a probe's written cells out of its lines, so that the empty ones cost no arithmetic.
//!
//! AVX2 can pack only lanes of 32 bits. So a cell is picked out with its neighbour, which may be empty.

use std::ops::Range;

use super::lines::{LineGroup, Lines};
use crate::layout::EMPTY;
use crate::placement::{LINE, POSITION_MIXER};
use crate::simd::{Lanes, ListEnd, SHORTS, Shorts, Simd, WIDTH};
use crate::simd::{prefetch, prefetch_far, unrolled, with_simd};

const PAIRS_IN_LINE: usize = LINE / 2;
const PAIRS_IN_GROUP: usize = LineGroup::CELLS / 2;
/// A run's entries in `newest` are filled so many at a time. In a healthy pool one step is enough.
const PAIRS_IN_FILL: usize = 4 * WIDTH;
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

type GroupCells = [u16; LineGroup::CELLS];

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
        let capacity = lines.groups.len() * PAIRS_IN_GROUP + WIDTH;
        for list in [&mut self.values, &mut self.draws, &mut self.newest] {
            list.resize(capacity, 0);
        }
        let pairs_of_last_probe = self.length;
        let is_sparse = pairs_of_last_probe < PAIRS_IN_SPARSE_GROUP * lines.groups.len();
        self.length = with_simd!(|simd| {
            let values = &mut self.values[..capacity];
            let draws = &mut self.draws[..capacity];
            let newest = &mut self.newest[..capacity];
            let whole_runs = lines.whole_runs();
            let mut length = 0;
            for (number, (group, later)) in lines.groups.iter().zip(&upcoming.groups).enumerate() {
                let soon = lines.groups.get(number + GROUPS_AHEAD).unwrap_or(group);
                let mut room = Room {
                    values: room_for_group(values, length),
                    draws: room_for_group(draws, length),
                    newest: room_for_group(newest, length),
                    end: ListEnd::default(),
                };
                let ahead = Ahead { cells, soon, later };
                if number < whole_runs && group.has_one_clock() {
                    let first = group.first_cell[0] as usize;
                    let run = cells[first..].first_chunk().expect("a run lies in the pool");
                    if is_sparse && is_all_empty(run) {
                        (0..WIDTH).for_each(ahead.fetcher_of_runs());
                    } else {
                        room.add_run(simd, group, run, ahead.fetcher_of_runs());
                    }
                } else {
                    let copy = copy_slots(cells, group, number * LineGroup::CELLS, &lines.slots);
                    if is_sparse && is_all_empty(&copy) {
                        (0..WIDTH).for_each(ahead.fetcher());
                    } else {
                        room.add_lines(simd, group, &copy, ahead.fetcher());
                    }
                }
                length += room.end.length();
            }
            simd.splat(EMPTY_PAIR).write(values, length);
            length
        });
    }
}

/// The two groups that are prefetched, line by line, while another is read.
#[derive(Clone, Copy)]
struct Ahead<'a> {
    cells: &'a [u16],
    /// Of the same probe.
    soon: &'a LineGroup,
    /// Of the next probe.
    later: &'a LineGroup,
}

impl Ahead<'_> {
    /// Gives what fetches the lines at one place in both groups.
    #[inline(always)]
    fn fetcher(self) -> impl Fn(usize) {
        move |place| {
            let soon = self.soon.first_cell[place] as usize;
            let later = self.later.first_cell[place] as usize;
            self.fetch(place, soon, later);
        }
    }

    /// The same for groups that are runs, with no load for each line.
    #[inline(always)]
    fn fetcher_of_runs(self) -> impl Fn(usize) {
        let soon = self.soon.first_cell[0] as usize;
        let later = self.later.first_cell[0] as usize;
        move |place| self.fetch(place, soon + place * LINE, later + place * LINE)
    }

    #[inline(always)]
    fn fetch(self, place: usize, cell_of_soon: usize, cell_of_later: usize) {
        // `Lines::prefetch_pages` has asked for the first line and the last.
        if (1..WIDTH - 1).contains(&place) {
            prefetch_far(self.cells, cell_of_later);
        }
        prefetch(self.cells, cell_of_soon);
    }
}

#[inline(always)]
fn is_all_empty(cells: &GroupCells) -> bool {
    cells.iter().fold(EMPTY, |all, cell| all & cell) == EMPTY
}

#[inline(always)]
fn room_for_group(list: &mut [u32], length: usize) -> &mut [u32; PAIRS_IN_GROUP] {
    list[length..].first_chunk_mut().expect("a list has room for every pair")
}

/// Where one group's pairs go in the lists of [`WrittenPairs`].
struct Room<'a> {
    values: &'a mut [u32; PAIRS_IN_GROUP],
    draws: &'a mut [u32; PAIRS_IN_GROUP],
    newest: &'a mut [u32; PAIRS_IN_GROUP],
    end: ListEnd,
}

impl Room<'_> {
    /// Adds the written pairs of any group.
    #[inline(always)]
    fn add_lines(
        &mut self,
        simd: impl Simd,
        group: &LineGroup,
        cells: &GroupCells,
        with_each_line: impl Fn(usize),
    ) {
        for place in 0..WIDTH {
            with_each_line(place);
            self.newest[self.end.length()..][..PAIRS_IN_LINE].fill(group.newest[place]);
            self.add_line(simd, group, cells, place);
        }
    }

    /// The same for a group that has one clock. A third of an estimate's time is spent here, and every
    /// instruction in the loop shows.
    #[inline(always)]
    fn add_run(
        &mut self,
        simd: impl Simd,
        group: &LineGroup,
        cells: &GroupCells,
        with_each_line: impl Fn(usize),
    ) {
        unrolled(
            #[inline(always)]
            |place| {
                with_each_line(place);
                self.add_line(simd, group, cells, place);
            },
        );
        let fills = self.end.length().div_ceil(PAIRS_IN_FILL);
        for part in self.newest.as_chunks_mut::<PAIRS_IN_FILL>().0.iter_mut().take(fills) {
            part.fill(group.newest[0]);
        }
    }

    /// Adds to `values` and `draws`, and leaves `newest` to the caller.
    #[inline(always)]
    fn add_line(&mut self, simd: impl Simd, group: &LineGroup, cells: &GroupCells, place: usize) {
        let line = &cells.as_chunks::<LINE>().0[place];
        let key = simd.splat(group.key[place]).as_shorts();
        let odd_factor = simd.splat(group.odd_factor[place]).as_shorts();
        for (&half, positions) in line.as_chunks::<SHORTS>().0.iter().zip(POSITIONS) {
            let pairs = simd.load(bytemuck::cast(half));
            let is_empty = pairs.equals(EMPTY_PAIR);
            let positions = simd.load(bytemuck::cast(positions)).without(is_empty);
            let draws = positions.as_shorts().xor(key).mul(odd_factor);
            self.end.write(simd.load(bytemuck::cast(draws.to_array())), self.draws);
            self.end.write(pairs.without(is_empty), self.values);
            self.end.advance(is_empty);
        }
    }
}

/// The cells of a group, which are numbered from `first` on. Those outside `slots` are left empty.
#[inline(always)]
fn copy_slots(cells: &[u16], group: &LineGroup, first: usize, slots: &Range<usize>) -> GroupCells {
    let mut copy = [EMPTY; LineGroup::CELLS];
    for (line, first_cell) in copy.as_chunks_mut::<LINE>().0.iter_mut().zip(group.first_cell) {
        *line = *cells[first_cell as usize..].first_chunk().expect("a line lies in the pool");
    }
    copy[..slots.start.saturating_sub(first)].fill(EMPTY);
    copy[(slots.end - first).min(LineGroup::CELLS)..].fill(EMPTY);
    copy
}
