//! Scan on a CPU: writes items to their cells.
//!
//! With several threads, each owns some of the pool's stripes and picks their items out of the
//! batch. So no two threads touch one cell, and a relaxed load and store are enough to update it.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::stream::{Placed, stream};
use crate::item::Item;
use crate::layout::Layout;
use crate::simd::{Simd, WIDTH, prefetch};

/// How far ahead the items themselves are prefetched, in groups of eight. Another core has usually just
/// written them.
const GROUPS_AHEAD: usize = 32;

/// Returns the items in whole groups of eight, and a last group for any that are left. Writing an item
/// twice changes nothing, so that group is filled up with repeats.
#[inline(always)]
fn in_groups(items: &[Item]) -> (&[[u64; WIDTH]], Option<[u64; WIDTH]>) {
    let (whole, rest) = bytemuck::cast_slice::<Item, u64>(items).as_chunks();
    let filled_up = rest.first().map(|&repeat| {
        let mut group = [repeat; WIDTH];
        group[..rest.len()].copy_from_slice(rest);
        group
    });
    (whole, filled_up)
}

/// Writes all the items.
#[inline(always)]
pub fn scan(simd: impl Simd, layout: Layout, cells: &[AtomicU16], items: &[Item]) {
    let (whole, rest) = in_groups(items);
    let count = whole.len() + usize::from(rest.is_some());
    let rest = rest.unwrap_or_default();
    stream(
        &layout,
        cells,
        count,
        #[inline(always)]
        |number| {
            prefetch(whole, number + GROUPS_AHEAD);
            let (low, high) = simd.halves(whole.get(number).unwrap_or(&rest));
            layout.placement.places(low, high)
        },
        #[inline(always)]
        |_, group, lane| write(cells, group, lane),
    );
}

/// One thread's share of a scan.
pub struct Share {
    stripes: Range<u32>,
    /// The low and the high halves of the items that the share has picked.
    lows: Box<[u32; Self::ROOM]>,
    highs: Box<[u32; Self::ROOM]>,
}

impl Share {
    /// How many items a share picks from at a time. Its lists then stay in the cache until they are used.
    pub const ITEMS_AT_ONCE: usize = 4096;
    const ROOM: usize = Self::ITEMS_AT_ONCE + WIDTH;

    /// Returns a share for each of up to `threads` threads. A small pool has too few stripes for many.
    pub fn all(layout: &Layout, threads: usize) -> Vec<Self> {
        let stripes = layout.placement.stripes;
        let count = stripes.min(threads as u32);
        let share = |index: u32| Self {
            stripes: stripes * index / count..stripes * (index + 1) / count,
            lows: Box::new([0; Self::ROOM]),
            highs: Box::new([0; Self::ROOM]),
        };
        (0..count).map(share).collect()
    }

    /// Writes those of the items that fall in the share's stripes.
    #[inline(always)]
    pub fn scan(&mut self, simd: impl Simd, layout: Layout, cells: &[AtomicU16], items: &[Item]) {
        for items in items.chunks(Self::ITEMS_AT_ONCE) {
            let groups = self.pick(simd, layout, items);
            let lows = &self.lows.as_chunks().0[..groups];
            let highs = &self.highs.as_chunks().0[..groups];
            stream(
                &layout,
                cells,
                groups,
                #[inline(always)]
                |number| layout.placement.places(simd.load(lows[number]), simd.load(highs[number])),
                #[inline(always)]
                |_, group, lane| write(cells, group, lane),
            );
        }
    }

    /// Picks the share's own out of up to [`Self::ITEMS_AT_ONCE`] items, and returns how many groups of
    /// eight they make. This is the only work that every thread does on every item.
    #[inline(always)]
    pub fn pick(&mut self, simd: impl Simd, layout: Layout, items: &[Item]) -> usize {
        let (whole, rest) = in_groups(items);
        let (first, last) = layout.placement.hashes_in(self.stripes.clone()).into_inner();
        let lows = &mut self.lows[..];
        let highs = &mut self.highs[..];
        let mut picked = 0;
        for groups in [whole, rest.as_slice()] {
            for (number, group) in groups.iter().enumerate() {
                prefetch(groups, number + GROUPS_AHEAD);
                let (low, high) = simd.halves(group);
                let is_own =
                    layout.placement.stripe_hashes(low, high).sub(first).at_most(last - first);
                low.append(is_own, lows, picked);
                picked = high.append(is_own, highs, picked);
            }
        }
        // The last group is filled up with repeats.
        for halves in [lows, highs] {
            let repeat = halves[0];
            halves[picked..picked + WIDTH].fill(repeat);
        }
        picked.div_ceil(WIDTH)
    }
}

/// Writes one item to its cell.
#[inline(always)]
fn write(cells: &[AtomicU16], group: &Placed, lane: usize) {
    let cell = &cells[group.cell[lane] as usize];
    let old = cell.load(Relaxed);
    let new = Layout::written(old, group.newest[lane], group.rank[lane], group.value[lane]);
    cell.store(new, Relaxed);
}
