//! Estimate on a CPU: sorts a host's active cells into cohorts by age.
//!
//! Vectors give each cell its *tally index*: its place in the cohorts, taken as plain numbers. Only
//! the active cells are then counted one by one, and in a healthy pool they are few.

use std::ops::Range;

use super::stream::stream;
use crate::sketch::layout::{EMPTY, Layout};
use crate::sketch::placement::{Arrangement, LINE, POSITION_MIXER};
use crate::sketch::survey::{Cohort, Probe, Reading, read_cohorts};
use crate::vector::{SHORTS, Shorts, Vector, WIDTH, prefetch, prefetch_far, with_vectors};

/// A tally index is `age · KINDS + kind`, where the kind numbers a field of [`Cohort`].
const KINDS: u32 = 3;
const HIT: u32 = 1;
const PASSED: u32 = 2;

/// Where the lines of one probe lie.
#[derive(Default)]
struct Lines {
    first_cell: Vec<u32>,
    /// These have a number of 16 bits in both halves, so that one load fills a vector with it. The
    /// first two are the halves of the line's rank key.
    key: Vec<u32>,
    odd_factor: Vec<u32>,
    newest: Vec<u32>,
    /// The probe's slots among the cells of these lines. Its ends need not be those of a line.
    slots: Range<usize>,
}

impl Lines {
    #[inline(always)]
    fn place(&mut self, vector: impl Vector, layout: Layout, probe: &Probe) {
        let tier = vector.splat(probe.item.slot() / layout.placement.slots);
        let [low, high] = probe.item.halves();
        let high = vector.splat(high);
        let before = low as usize % LINE;
        self.slots = before..before + probe.slots as usize;
        let room = self.slots.end.div_ceil(LINE).next_multiple_of(WIDTH);
        for list in [&mut self.first_cell, &mut self.key, &mut self.odd_factor, &mut self.newest] {
            list.resize(room, 0);
        }
        for first in (0..room).step_by(WIDTH) {
            let offset = vector.numbered().add(first as u32).shl(LINE.ilog2());
            let lines = layout.placement.lines(tier, offset.add(low - before as u32), high);
            lines.first_cell.write(&mut self.first_cell, first);
            twice(lines.rank_key.and(0xFFFF)).write(&mut self.key, first);
            twice(lines.rank_key.shr(16).or(1)).write(&mut self.odd_factor, first);
            twice(layout.newests(layout.blocks(lines.first_cell))).write(&mut self.newest, first);
        }
    }
}

#[inline(always)]
fn twice<V: Vector>(shorts: V) -> V {
    shorts.or(shorts.shl(16))
}

/// Gives cells their tally indexes, and counts the hits and the active cells. This is
/// `Layout::ranks` and the rank of `Placement::places`, on 16-bit lanes.
struct Indexer<V: Vector> {
    vector: V,
    tags: V::Shorts,
    full_turn: V::Shorts,
    ages: V::Shorts,
    /// A rank times both, each as a fraction of 2^16, is its age.
    divider: [V::Shorts; 2],
    positions: [V::Shorts; LINE / SHORTS],
    hits: V::Shorts,
    active: V::Shorts,
}

impl<V: Vector> Indexer<V> {
    #[inline(always)]
    fn new(vector: V, layout: Layout, ages: u32) -> Self {
        let splat = |value: u32| vector.shorts([value as u16; SHORTS]);
        let divider = layout.age_divider();
        Self {
            vector,
            tags: splat(layout.tags()),
            full_turn: splat(layout.depth(2 * layout.slices)),
            ages: splat(ages),
            divider: [splat(divider.multiplier), splat(1 << (32 - divider.shift))],
            positions: std::array::from_fn(|half| {
                let position = |lane| ((half * SHORTS + lane) as u16).wrapping_mul(POSITION_MIXER);
                vector.shorts(std::array::from_fn(position))
            }),
            hits: splat(0),
            active: splat(0),
        }
    }

    /// The last argument has the line's entries of [`Lines`].
    #[inline(always)]
    fn index(&mut self, line: &[u16; LINE], indexes: &mut [u16; LINE], of_line: [u32; 3]) {
        let splat = |value: u32| self.vector.shorts([value as u16; SHORTS]);
        let key = self.vector.splat(of_line[0]).as_shorts();
        let odd_factor = self.vector.splat(of_line[1]).as_shorts();
        let newest = self.vector.splat(of_line[2]).as_shorts();
        for (half, position) in self.positions.into_iter().enumerate() {
            let value = self.vector.shorts(line.as_chunks().0[half]);
            let if_wrapped = self.full_turn.sub(value).saturating_add(newest);
            let rank = newest.sub(value).min(if_wrapped).or(value.equals(splat(EMPTY.into())));
            // Beyond the longest window this can be a little high, which does no harm.
            let age = rank.mul_high(self.divider[0]).mul_high(self.divider[1]);
            let own_rank = position.xor(key).mul(odd_factor).mul_high(self.tags);
            let rank_in_slice = rank.sub(age.mul(self.tags));
            let kind = rank_in_slice.add(splat(HIT)).saturating_sub(own_rank).min(splat(PASSED));
            indexes.as_chunks_mut().0[half] = age.mul(splat(KINDS)).add(kind).to_array();

            // A comparison that holds is −1. With four tags or more, an age has at most 15 bits.
            let is_active = age.signed_below(self.ages);
            self.active = self.active.sub(is_active);
            self.hits = self.hits.sub(rank_in_slice.equals(own_rank).and(is_active));
        }
    }
}

/// Reads probes one after another, and keeps its scratch space between them.
pub struct Surveyor<'a> {
    layout: Layout,
    cells: &'a [u16],
    /// Shortest first.
    windows: &'a [u32],
    /// Of the probe being read, and of the next, whose lines are fetched meanwhile.
    lines: Lines,
    next_lines: Lines,
    /// A tally index for each slot of the lines that are not wholly empty, and how many lines those are.
    indexes: Vec<[u16; LINE]>,
    indexed_lines: usize,
    /// The tally indexes of just the active cells.
    active: Vec<u16>,
    /// For each age of the longest window. They are all zero between probes.
    by_age: Vec<Cohort>,
}

impl<'a> Surveyor<'a> {
    pub fn new(layout: Layout, cells: &'a [u16], windows: &'a [u32]) -> Self {
        let longest = windows.last().map_or(0, |&longest| longest as usize);
        Self {
            layout,
            cells,
            windows,
            lines: Lines::default(),
            next_lines: Lines::default(),
            indexes: Vec::new(),
            indexed_lines: 0,
            active: Vec::new(),
            by_age: vec![Cohort::default(); longest],
        }
    }

    /// Gives each probe a reading for each window. The probes must all be of the same slots.
    pub fn read(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        with_vectors!(|vector| match self.layout.placement.arrangement {
            Arrangement::Runs => self.read_runs(vector, probes, readings),
            Arrangement::Scattered => {
                for (probe, readings) in probes.iter().zip(readings.chunks_mut(self.windows.len()))
                {
                    self.tally_scattered(vector, probe);
                    self.read_tallies(probe, readings);
                }
            }
        });
    }

    #[inline(always)]
    fn read_tallies(&mut self, probe: &Probe, readings: &mut [Reading]) {
        read_cohorts(probe.slots, &self.by_age, self.windows, readings);
        self.by_age.fill(Cohort::default());
    }

    #[inline(always)]
    fn read_runs(&mut self, vector: impl Vector, probes: &[Probe], readings: &mut [Reading]) {
        let Some(first) = probes.first() else { return };
        self.next_lines.place(vector, self.layout, first);
        for &cell in &self.next_lines.first_cell {
            prefetch(self.cells, cell as usize);
        }
        for (index, readings) in readings.chunks_mut(self.windows.len()).enumerate() {
            let probe = &probes[index];
            std::mem::swap(&mut self.lines, &mut self.next_lines);
            self.next_lines.place(vector, self.layout, probes.get(index + 1).unwrap_or(probe));
            let (hits, vacant) = self.index_lines(vector);
            if probe.is_too_light(hits, vacant) {
                readings.fill(Reading::SKIPPED);
            } else {
                self.tally_indexes(vector);
                self.read_tallies(probe, readings);
            }
        }
    }

    /// Gives each slot its tally index, and counts the hits and the vacant slots.
    #[inline(always)]
    fn index_lines<V: Vector>(&mut self, vector: V) -> (u32, u32) {
        let slots = self.lines.slots.clone();
        let count = slots.end.div_ceil(LINE);
        self.indexes.resize(count, [0; LINE]);
        let cells = self.cells;
        let Lines { first_cell, key, odd_factor, newest, .. } = &self.lines;
        let line_at = |first_cell: u32| &cells.as_chunks::<LINE>().0[first_cell as usize / LINE];
        let upcoming = &self.next_lines.first_cell[..count];
        // The TLB has only a few misses under way at a time, and each holds up all behind it. So the
        // next probe's pages are asked for together, before the arithmetic comes between them.
        for &cell in upcoming.iter().step_by((1 << self.layout.placement.run_bits) / LINE) {
            prefetch_far(cells, cell as usize);
        }

        let mut indexer = Indexer::new(vector, self.layout, self.by_age.len() as u32);
        let mut unused = self.indexes.iter_mut();
        let whole = slots.start.div_ceil(LINE)..slots.end / LINE;
        for number in [0, count - 1].into_iter().take(count).filter(|end| !whole.contains(end)) {
            let line = only_slots(line_at(first_cell[number]), number * LINE, &slots);
            let indexes = unused.next().expect("there is room for every line");
            indexer.index(&line, indexes, [key[number], odd_factor[number], newest[number]]);
        }
        let [first_cell, key, odd_factor, newest] =
            [first_cell, key, odd_factor, newest].map(|list| &list[..count]);
        for number in whole.start..whole.end.min(count) {
            prefetch_far(cells, upcoming[number] as usize);
            let line = line_at(first_cell[number]);
            if line.iter().fold(EMPTY, |all, cell| all & cell) != EMPTY {
                let indexes = unused.next().expect("there is room for every line");
                indexer.index(line, indexes, [key[number], odd_factor[number], newest[number]]);
            }
        }
        self.indexed_lines = count - unused.len();
        let sum = |lanes: V::Shorts| lanes.to_array().into_iter().map(u32::from).sum::<u32>();
        (sum(indexer.hits), slots.len() as u32 - sum(indexer.active))
    }

    #[inline(always)]
    fn tally_indexes(&mut self, vector: impl Vector) {
        let tallies: &mut [u32] = bytemuck::cast_slice_mut(&mut self.by_age);
        let last_tally = vector.shorts([tallies.len() as u16 - 1; SHORTS]);
        let indexes = self.indexes[..self.indexed_lines].as_flattened();
        self.active.resize(self.indexes.len() * LINE, 0);
        let active = &mut self.active[..];
        let mut length = 0;
        for &indexes in indexes.as_chunks().0 {
            let indexes = vector.shorts(indexes);
            let room = active[length..].first_chunk_mut().expect("there is room for every slot");
            length += indexes.compress(indexes.at_most(last_tally), room);
        }
        for &index in &active[..length] {
            tallies[usize::from(index)] += 1;
        }
    }

    /// Scattered slots cost a cache miss each, beside which the tally is cheap.
    #[inline(always)]
    fn tally_scattered(&mut self, vector: impl Vector, probe: &Probe) {
        let layout = self.layout;
        let cells = self.cells;
        let last_active = layout.depth(self.by_age.len() as u32) - 1;
        let divider = layout.age_divider();
        let [low, high] = probe.item.halves();
        let high = vector.splat(high);
        let slots_of = |group: usize| vector.numbered().add((group * WIDTH) as u32);
        let groups = (probe.slots as usize).div_ceil(WIDTH);
        let mut active = vec![0; groups * WIDTH];
        let mut length = 0;
        stream(
            &layout,
            cells,
            groups,
            #[inline(always)]
            |number| layout.placement.places(slots_of(number).add(low), high),
            #[inline(always)]
            |number, group, upcoming| {
                let mut values = [0; WIDTH];
                for (lane, value) in values.iter_mut().enumerate() {
                    upcoming.prefetch(cells, lane);
                    *value = cells[group.cell[lane] as usize].into();
                }
                let rank = layout.ranks(vector.load(group.newest), vector.load(values));
                let is_asked = slots_of(number).at_most(probe.slots - 1);
                let is_active = rank.at_most(last_active).and(is_asked);
                let age = rank.mul(divider.multiplier).shr(divider.shift);
                let own_rank = age.mul(layout.tags()).add(vector.load(group.rank));
                // A comparison that holds is −1.
                let kind = rank.at_most(own_rank).shl(1).sub(rank.equals(own_rank)).add(PASSED);
                length = age.mul(KINDS).add(kind).append(is_active, &mut active, length);
            },
        );
        let tallies: &mut [u32] = bytemuck::cast_slice_mut(&mut self.by_age);
        for &index in &active[..length] {
            tallies[index as usize] += 1;
        }
    }
}

/// A copy of the line that starts at `first`, in which the cells outside `slots` are empty.
#[cold]
fn only_slots(line: &[u16; LINE], first: usize, slots: &Range<usize>) -> [u16; LINE] {
    std::array::from_fn(
        |position| if slots.contains(&(first + position)) { line[position] } else { EMPTY },
    )
}
