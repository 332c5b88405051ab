//! Scan on a CPU: writes items to their cells.
//!
//! With several threads, each owns some of the pool's stripes and picks their items out of the
//! batch. So no two threads touch one cell, and a relaxed load and store are enough to update it.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::stream::{Group, Upcoming, stream};
use crate::sketch::item::Item;
use crate::sketch::layout::Layout;
use crate::vector::{Vector, WIDTH, prefetch_once};

/// Groups of items that are prefetched ahead. Another core has usually just written them.
const ITEMS_AHEAD: usize = 32;

/// A batch's items in whole groups. An item written twice is written once, so the last group is
/// filled up with repeats.
struct Groups<'a> {
    whole: &'a [[u64; WIDTH]],
    last: [u64; WIDTH],
    count: usize,
}

impl<'a> Groups<'a> {
    fn new(items: &'a [Item]) -> Self {
        let (whole, rest) = bytemuck::cast_slice::<Item, u64>(items).as_chunks();
        let mut last = [rest.first().copied().unwrap_or(0); WIDTH];
        last[..rest.len()].copy_from_slice(rest);
        Self { whole, last, count: items.len().div_ceil(WIDTH) }
    }

    /// The low and the high halves of a group's items.
    #[inline(always)]
    fn halves<V: Vector>(&self, vector: V, number: usize) -> (V, V) {
        prefetch_once(self.whole, number + ITEMS_AHEAD);
        vector.halves(self.whole.get(number).unwrap_or(&self.last))
    }
}

/// Writes all the items.
#[inline(always)]
pub fn scan(vector: impl Vector, layout: Layout, cells: &[AtomicU16], items: &[Item]) {
    let groups = Groups::new(items);
    stream(
        &layout,
        cells,
        groups.count,
        #[inline(always)]
        |number| {
            let (low, high) = groups.halves(vector, number);
            layout.placement.places(low, high)
        },
        #[inline(always)]
        |_, group, upcoming| write(cells, group, upcoming),
    );
}

/// One thread's share of a scan.
pub struct Share {
    stripes: Range<u32>,
    /// The halves of the items that it has picked, and how many groups they make.
    lows: Vec<u32>,
    highs: Vec<u32>,
    groups: usize,
}

impl Share {
    /// Shares for up to so many threads. A small pool has too few stripes for many.
    pub fn all(layout: &Layout, threads: usize) -> Vec<Self> {
        let stripes = layout.placement.stripes;
        let count = stripes.min(threads as u32);
        let share = |index: u32| Self {
            stripes: stripes * index / count..stripes * (index + 1) / count,
            lows: Vec::new(),
            highs: Vec::new(),
            groups: 0,
        };
        (0..count).map(share).collect()
    }

    /// Picks its own items. This is the only work that every thread does on every item.
    #[inline(always)]
    pub fn pick(&mut self, vector: impl Vector, layout: Layout, items: &[Item]) {
        let groups = Groups::new(items);
        let room = self.lows.len().max((groups.count + 1) * WIDTH);
        self.lows.resize(room, 0);
        self.highs.resize(room, 0);
        let lows = &mut self.lows[..room];
        let highs = &mut self.highs[..room];
        let Range { start, end } = self.stripes;
        let mut picked = 0;
        for number in 0..groups.count {
            let (low, high) = groups.halves(vector, number);
            let is_own = layout.placement.stripes_of(low, high).sub(start).at_most(end - start - 1);
            low.append(is_own, lows, picked);
            picked = high.append(is_own, highs, picked);
        }
        for halves in [lows, highs] {
            let repeat = halves[0];
            halves[picked..picked + WIDTH].fill(repeat);
        }
        self.groups = picked.div_ceil(WIDTH);
    }

    /// Writes the items that it has picked.
    #[inline(always)]
    pub fn write(&self, vector: impl Vector, layout: Layout, cells: &[AtomicU16]) {
        let lows = self.lows.as_chunks().0;
        let highs = self.highs.as_chunks().0;
        stream(
            &layout,
            cells,
            self.groups,
            #[inline(always)]
            |number| layout.placement.places(vector.load(lows[number]), vector.load(highs[number])),
            #[inline(always)]
            |_, group, upcoming| write(cells, group, upcoming),
        );
    }
}

#[inline(always)]
fn write(cells: &[AtomicU16], group: &Group, upcoming: Upcoming) {
    for lane in 0..WIDTH {
        upcoming.prefetch(cells, lane);
        let cell = &cells[group.cell[lane] as usize];
        let old = cell.load(Relaxed);
        let new = Layout::written(old, group.newest[lane], group.rank[lane], group.value[lane]);
        cell.store(new, Relaxed);
    }
}
