//! Scan, estimate and preserve on a CPU.
//!
//! Scan and estimate wait on memory, so their arithmetic must hide behind the cache misses. Both
//! go eight cells at a time: place a group in one vector, prefetch it, and touch an earlier group.

use std::ops::Range;

use crate::sketch::layout::{Layout, Place};
use crate::sketch::survey::{Cohort, Probe, Reading, read_cohorts};
use crate::vector::{Lanes, Vector, WIDTH, prefetch, with_vectors};

/// Groups from the first prefetch to the touch, and from the second. A busy CPU drops some
/// prefetches, and a load that then misses holds up all behind it; asking twice gains a tenth.
const FAR: usize = 8;
const NEAR: usize = 4;

/// Where a group of items falls.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Group {
    cell: [u32; WIDTH],
    newest: [u32; WIDTH],
    rank: [u32; WIDTH],
    /// In a survey: whose slots these are, and how many of the lanes are in use.
    probe: u32,
    used: u32,
}

impl Group {
    #[inline(always)]
    fn set<V: Vector>(&mut self, layout: Layout, place: Place<V>) {
        self.newest = layout.newests(layout.blocks(place.cell)).to_array();
        (self.cell, self.rank) = (place.cell.to_array(), place.rank.to_array());
    }

    /// Makes cells count from `first`. Those then past `last` become writes to a cached cell
    /// with the worst rank, which change nothing.
    #[inline(always)]
    fn confine(&mut self, vector: impl Vector, first: u32, last: u32) {
        let cell = vector.load(self.cell).sub(first);
        let is_ours = cell.at_most(last);
        self.cell = is_ours.select(cell, vector.numbered()).to_array();
        self.rank = is_ours.select(vector.load(self.rank), vector.splat(u32::MAX)).to_array();
    }
}

/// Has `place` fill in each of `count` groups, and `touch` use it once its cells have come.
#[inline(always)]
fn stream<C: AsRef<[u16]>>(
    mut cells: C,
    count: usize,
    mut place: impl FnMut(usize, &mut Group),
    mut touch: impl FnMut(&mut C, &Group),
) {
    let mut ring = [Group::default(); FAR];
    for step in 0..count + FAR {
        // Until the ring has filled, these are cell 0.
        let (far, near) = (&ring[(step + FAR - 1) % FAR], &ring[(step + NEAR) % FAR]);
        for lane in 0..WIDTH {
            prefetch(cells.as_ref(), far.cell[lane] as usize);
            prefetch(cells.as_ref(), near.cell[lane] as usize);
        }
        if step >= FAR {
            touch(&mut cells, &ring[step % FAR]);
        }
        if step < count {
            place(step, &mut ring[step % FAR]);
        }
    }
}

/// Writes the items that fall in `cells`, which are the pool's from `first` on.
#[inline(always)]
pub fn scan(vector: impl Vector, layout: Layout, cells: &mut [u16], first: u32, items: &[u64]) {
    let (groups, rest) = items.as_chunks::<WIDTH>();
    // An item written twice is written once, so the last group is filled up with repeats.
    let tail = std::array::from_fn(|lane| rest.get(lane).or(rest.first()).copied().unwrap_or(0));
    let (is_shard, last) = (cells.len() < layout.cells(), (cells.len() - 1) as u32);
    stream(
        cells,
        items.len().div_ceil(WIDTH),
        #[inline(always)]
        |index, group| {
            prefetch(groups, index + 4 * FAR);
            let (low, high) = vector.halves(groups.get(index).unwrap_or(&tail));
            group.set(layout, layout.places(low, high));
            if is_shard {
                group.confine(vector, first, last);
            }
        },
        #[inline(always)]
        |cells, group| {
            for lane in 0..WIDTH {
                let cell = &mut cells[group.cell[lane] as usize];
                *cell = Layout::written(*cell, group.newest[lane], group.rank[lane]);
            }
        },
    );
}

const INACTIVE: u32 = u32::MAX;

/// What has been read of one probe.
#[derive(Default)]
struct Progress {
    hits: [u32; WIDTH],
    /// For each slot, its place in the cohorts taken as plain numbers, or [`INACTIVE`].
    indexes: Vec<[u32; WIDTH]>,
}

/// Reads a few hosts side by side, a stride of each in turn, so that no prefetch is wasted on a
/// host that its next check gives up.
pub struct Surveyor<'a> {
    layout: Layout,
    cells: &'a [u16],
    windows: &'a [u32],
    progress: Vec<Progress>,
    /// Of one probe: the indexes of its active cells, and its cohorts.
    active: Vec<u32>,
    by_age: Vec<Cohort>,
}

impl<'a> Surveyor<'a> {
    pub fn new(layout: Layout, cells: &'a [u16], windows: &'a [u32]) -> Self {
        let by_age = vec![Cohort::default(); windows.last().map_or(0, |&longest| longest as usize)];
        Self { layout, cells, windows, progress: Vec::new(), active: Vec::new(), by_age }
    }

    /// The probes must all have as many slots.
    pub fn read(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        let Some(&Probe { slots, stride, .. }) = probes.first() else { return };
        self.progress.resize_with(probes.len(), Progress::default);
        for progress in &mut self.progress {
            progress.indexes.clear();
            progress.hits = [0; WIDTH];
        }
        let (mut going, width): (Vec<usize>, _) = ((0..probes.len()).collect(), self.windows.len());
        for (check, start) in (0..slots).step_by(stride as usize).enumerate() {
            let end = slots.min(start + stride);
            with_vectors!(|vector| self.gather(vector, probes, &going, start..end));
            going.retain(|&probe| {
                readings[probe * width..][..width]
                    .fill(Reading { slots_read: end, ..Default::default() });
                end == slots
                    || self.progress[probe].hits.iter().sum::<u32>() >= probes[probe].floors[check]
            });
        }
        for probe in going {
            let (indexes, active) = (&self.progress[probe].indexes, &mut self.active);
            active.resize(indexes.len() * WIDTH, 0);
            let length = with_vectors!(|vector| {
                let mut length = 0;
                for &index in indexes {
                    length = vector.load(index).append(
                        vector.load(index).at_most(INACTIVE - 1),
                        active,
                        length,
                    );
                }
                length
            });
            self.by_age.fill(Cohort::default());
            let tallies: &mut [u32] = bytemuck::cast_slice_mut(&mut self.by_age);
            active[..length].iter().for_each(|&index| tallies[index as usize] += 1);
            read_cohorts(
                slots,
                &self.by_age,
                self.windows,
                &mut readings[probe * width..][..width],
            );
        }
    }

    #[inline(always)]
    fn gather(
        &mut self,
        vector: impl Vector,
        probes: &[Probe],
        going: &[usize],
        slots: Range<u32>,
    ) {
        let (layout, progress, longest) =
            (self.layout, &mut self.progress[..], self.by_age.len() as u32);
        // `rank · multiplier >> shift` is `rank / T` for every rank in a window.
        let shift = 15 + layout.tags.next_power_of_two().ilog2();
        let (multiplier, depth) = ((1u32 << shift).div_ceil(layout.tags), layout.depth(longest));
        let (mut turn, mut slot) = (0, slots.start);
        stream(
            self.cells,
            going.len() * slots.len().div_ceil(WIDTH),
            #[inline(always)]
            |_, group| {
                let item = probes[going[turn]].item + u64::from(slot);
                let (low, high) =
                    (vector.numbered().add(item as u32), vector.splat((item >> 32) as u32));
                group.set(layout, layout.places(low, high));
                (group.probe, group.used) = (going[turn] as u32, slots.end - slot);
                slot += WIDTH as u32;
                if slot >= slots.end {
                    (turn, slot) = (turn + 1, slots.start);
                }
            },
            #[inline(always)]
            |cells, group| {
                let Progress { hits, indexes } = &mut progress[group.probe as usize];
                let mut values = [0; WIDTH];
                for (value, &cell) in values.iter_mut().zip(&group.cell) {
                    *value = cells[cell as usize].into();
                }
                let rank = layout.ranks(vector.load(group.newest), vector.load(values));
                let is_active =
                    rank.at_most(depth - 1).and(vector.numbered().at_most(group.used - 1));
                let age = rank.mul(multiplier).shr(shift);
                let own = age.mul(layout.tags).add(vector.load(group.rank));
                // A comparison that holds is −1, so a hit or a hiding tag steps back from `passed`.
                let is_hit = rank.equals(own);
                let is_hidden = rank.at_most(own).xor(is_hit);
                let index = age.mul(3).add(2).add(is_hit).add(is_hidden.shl(1));
                *hits = vector.load(*hits).sub(is_hit.and(is_active)).to_array();
                indexes.push(is_active.select(index, vector.splat(INACTIVE)).to_array());
            },
        );
    }
}

/// How many of a range of cells have a rank of `depth` or more.
pub fn inactive(layout: Layout, cells: &[u16], range: Range<usize>, depth: u32) -> usize {
    let count = |(piece, newest): (Range<usize>, u32)| {
        let is_inactive = |&value: &u16| u32::from(layout.rank(newest, value.into()) >= depth);
        with_vectors!(|_| cells[piece].iter().map(is_inactive).fold(0, u32::wrapping_add)) as usize
    };
    layout.pieces(range).map(count).sum()
}

#[inline(always)]
pub fn preserve(layout: Layout, block: &mut [u16], newest: u32) {
    for cell in block {
        *cell = layout.preserved(*cell, newest);
    }
}
