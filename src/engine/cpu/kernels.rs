//! Scan, estimate and preserve on a CPU.
//!
//! Scan and estimate wait on memory. Both work on chunks: the places of one chunk are computed in
//! vectors, then prefetched one by one while the chunk before is touched.

use std::ops::Range;

use crate::sketch::layout::Layout;
use crate::sketch::survey::{CHUNK, Cohort, Probe, Reading, read_cohorts};
use crate::vector::{prefetch, widest};

/// Where a chunk of items falls.
#[derive(Clone, Copy)]
struct Places {
    cell: [u32; CHUNK],
    newest: [u16; CHUNK],
    rank: [u16; CHUNK],
}

impl Places {
    /// Writing these changes nothing: no cell loses to the worst rank.
    const HARMLESS: Self = Self { cell: [0; CHUNK], newest: [0; CHUNK], rank: [u16::MAX; CHUNK] };

    #[inline(always)]
    fn locate(&mut self, layout: Layout, item: impl Fn(usize) -> u64) {
        for lane in 0..CHUNK {
            let place = layout.place(item(lane));
            self.cell[lane] = place.cell;
            self.newest[lane] = layout.newest(layout.block(place.cell)) as u16;
            self.rank[lane] = place.rank as u16;
        }
    }

    /// Makes cells count from `first`, and those past `last` then harmless writes to a cached one.
    #[inline(always)]
    fn confine(&mut self, first: u32, last: u32) {
        for lane in 0..CHUNK {
            let cell = self.cell[lane].wrapping_sub(first);
            self.cell[lane] = if cell <= last { cell } else { lane as u32 };
            self.rank[lane] = if cell <= last { self.rank[lane] } else { u16::MAX };
        }
    }
}

/// Writes the items that fall in `cells`, which are the pool's from `first` on.
pub fn scan(layout: Layout, cells: &mut [u16], first: u32, items: &[u64]) {
    let (chunks, rest) = items.as_chunks::<CHUNK>();
    // An item written twice is written once, so the last chunk is filled up with repeats.
    let tail = rest.first().map(|&filler| std::array::from_fn(|i| *rest.get(i).unwrap_or(&filler)));
    let is_shard = cells.len() < layout.cells();
    widest(
        #[inline(always)]
        || {
            let [mut now, mut next] = [&mut { Places::HARMLESS }, &mut { Places::HARMLESS }];
            for chunk in chunks.iter().chain(&tail) {
                next.locate(
                    layout,
                    #[inline(always)]
                    |lane| chunk[lane],
                );
                if is_shard {
                    next.confine(first, cells.len() as u32 - 1);
                }
                write(cells, now, next);
                std::mem::swap(&mut now, &mut next);
            }
            write(cells, now, now);
        },
    );
}

#[inline(always)]
fn write(cells: &mut [u16], now: &Places, next: &Places) {
    for lane in 0..CHUNK {
        prefetch(cells, next.cell[lane] as usize);
        let cell = &mut cells[now.cell[lane] as usize];
        *cell = Layout::written(*cell, now.newest[lane], now.rank[lane]);
    }
}

/// Reads hosts, with scratch space for one at a time.
pub struct Surveyor<'a> {
    layout: Layout,
    cells: &'a [u16],
    windows: &'a [u32],
    /// For each active cell of the host, its place in `by_age` taken as plain numbers.
    active: Vec<u32>,
    by_age: Vec<Cohort>,
    /// `rank · multiplier >> shift` is `rank / T` for every rank in a window.
    multiplier: u32,
    shift: u32,
}

impl<'a> Surveyor<'a> {
    pub fn new(layout: Layout, cells: &'a [u16], windows: &'a [u32]) -> Self {
        let by_age = vec![Cohort::default(); windows.last().map_or(0, |&longest| longest as usize)];
        let shift = 15 + layout.tags.next_power_of_two().ilog2();
        let multiplier = (1u32 << shift).div_ceil(layout.tags);
        Self { layout, cells, windows, active: Vec::new(), by_age, multiplier, shift }
    }

    pub fn read(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        for (probe, readings) in probes.iter().zip(readings.chunks_mut(self.windows.len())) {
            self.active.resize(probe.slots as usize + CHUNK, 0);
            match widest(
                #[inline(always)]
                || self.gather(probe),
            ) {
                Ok(active) => {
                    self.by_age.fill(Cohort::default());
                    let tallies: &mut [u32] = bytemuck::cast_slice_mut(&mut self.by_age);
                    self.active[..active].iter().for_each(|&index| tallies[index as usize] += 1);
                    read_cohorts(probe.slots, &self.by_age, self.windows, readings);
                }
                Err(slots_read) => readings.fill(Reading { slots_read, ..Default::default() }),
            }
        }
    }

    /// Fills `active` and gives its length, or else the slots read before giving up.
    #[inline(always)]
    fn gather(&mut self, probe: &Probe) -> Result<usize, u32> {
        let (layout, cells, active) = (self.layout, self.cells, &mut self.active[..]);
        let (multiplier, shift) = (self.multiplier, self.shift);
        let (depth, inactive) =
            (layout.depth(self.by_age.len() as u32), 3 * self.by_age.len() as u32);
        let (key, first) = (probe.item & !0xFFFF_FFFF, probe.item as u32);
        let item = |slot: u32, lane: usize| {
            key | u64::from(first.wrapping_add(slot).wrapping_add(lane as u32))
        };

        let [mut now, mut next] = [&mut { Places::HARMLESS }, &mut { Places::HARMLESS }];
        now.locate(
            layout,
            #[inline(always)]
            |lane| item(0, lane),
        );
        now.cell.iter().for_each(|&cell| prefetch(cells, cell as usize));
        let (mut length, mut hits, mut check) = (0, 0u32, 0);
        let (mut values, mut indexes) = ([0; CHUNK], [inactive; CHUNK]);
        for slot in (0..probe.slots).step_by(CHUNK) {
            if slot == probe.stride * (check + 1) {
                if hits < probe.floors[check as usize] {
                    return Err(slot);
                }
                check += 1;
            }
            next.locate(
                layout,
                #[inline(always)]
                |lane| item(slot + CHUNK as u32, lane),
            );
            for lane in 0..CHUNK {
                prefetch(cells, next.cell[lane] as usize);
                values[lane] = cells[now.cell[lane] as usize];
                // The chunk before is sorted out here, in the shadow of the cache misses.
                active[length] = indexes[lane];
                length += usize::from(indexes[lane] < inactive);
            }
            let left = probe.slots - slot;
            for lane in 0..CHUNK {
                let rank = u32::from(layout.rank(now.newest[lane], values[lane]));
                let rank = if (lane as u32) < left { rank.min(depth) } else { depth };
                let age = rank.wrapping_mul(multiplier) >> shift;
                let own = layout.depth(age).wrapping_add(now.rank[lane].into());
                let field = u32::from(rank >= own).wrapping_add(u32::from(rank > own));
                indexes[lane] = age.wrapping_mul(3).wrapping_add(field);
                hits = hits.wrapping_add(u32::from((rank == own) & (rank < depth)));
            }
            std::mem::swap(&mut now, &mut next);
        }
        for index in indexes {
            active[length] = index;
            length += usize::from(index < inactive);
        }
        Ok(length)
    }
}

/// How many of a range of cells have a rank of `depth` or more.
pub fn inactive(layout: Layout, cells: &[u16], range: Range<usize>, depth: u32) -> usize {
    let count = |(piece, newest): (Range<usize>, u16)| {
        widest(
            #[inline(always)]
            || {
                let is_inactive = |&value| u32::from(layout.rank(newest, value) >= depth as u16);
                cells[piece].iter().map(is_inactive).fold(0, u32::wrapping_add) as usize
            },
        )
    };
    layout.pieces(range).map(count).sum()
}

pub fn preserve(layout: Layout, block: &mut [u16], newest: u16) {
    widest(
        #[inline(always)]
        || {
            for cell in block {
                *cell = layout.preserved(*cell, newest);
            }
        },
    );
}
