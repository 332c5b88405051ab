//! Scan on a CPU: writes items to their cells.
//!
//! With several threads, each owns some of the pool's stripes and picks their items out of the
//! batch. So no two threads touch one cell, and a relaxed load and store are enough to update it.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use super::stream::{Group, stream};
use crate::item::Item;
use crate::layout::Layout;
use crate::simd::{Maker, Simd, WIDTH};

/// Groups of items that are prefetched ahead. Another core has usually just written them.
const ITEMS_AHEAD: usize = 32;

/// Items as whole groups, and the rest. An item written twice is written once, so the rest is filled
/// up with repeats.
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
    let maker = Maker::detect();
    let (whole, rest) = in_groups(items);
    let count = whole.len() + usize::from(rest.is_some());
    let rest = rest.unwrap_or_default();
    stream(
        simd,
        &layout,
        cells,
        count,
        #[inline(always)]
        |number| {
            maker.prefetch_once(whole, number + ITEMS_AHEAD);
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
    /// How long its thread took for the latest batches.
    pub time: Duration,
    /// The halves of the items that it has picked.
    lows: Box<[u32; Self::ROOM]>,
    highs: Box<[u32; Self::ROOM]>,
}

impl Share {
    /// It picks from so many items at a time. Its lists then stay in the cache until they are written.
    pub const ITEMS_AT_ONCE: usize = 4096;
    const ROOM: usize = Self::ITEMS_AT_ONCE + WIDTH;

    /// Shares for up to so many threads. A small pool has too few stripes for many.
    pub fn all(layout: &Layout, threads: usize) -> Vec<Self> {
        let stripes = layout.placement.stripes;
        let count = stripes.min(threads as u32);
        let share = |index: u32| Self {
            stripes: stripes * index / count..stripes * (index + 1) / count,
            time: Duration::ZERO,
            lows: Box::new([0; Self::ROOM]),
            highs: Box::new([0; Self::ROOM]),
        };
        (0..count).map(share).collect()
    }

    /// Moves a stripe from each thread to a neighbour that would still have been done first. All wait for
    /// the slowest, and a core is slowed by its hyperthread, by interrupts, or by a stripe that is flooded.
    pub fn balance(shares: &mut [Self]) {
        for index in 1..shares.len() {
            let [left, right] =
                shares.get_disjoint_mut([index - 1, index]).expect("two neighbours");
            if left.should_give_to(right) {
                left.stripes.end -= 1;
            } else if right.should_give_to(left) {
                left.stripes.end += 1;
            }
            right.stripes.start = left.stripes.end;
        }
    }

    fn should_give_to(&self, other: &Self) -> bool {
        let with_one_more = other.time + other.time / other.stripes.len() as u32;
        self.stripes.len() > 1 && with_one_more < self.time
    }

    /// Writes those of the items that are its own.
    #[inline(always)]
    pub fn scan(&mut self, simd: impl Simd, layout: Layout, cells: &[AtomicU16], items: &[Item]) {
        for items in items.chunks(Self::ITEMS_AT_ONCE) {
            let groups = self.pick(simd, layout, items);
            let lows = &self.lows.as_chunks().0[..groups];
            let highs = &self.highs.as_chunks().0[..groups];
            stream(
                simd,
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

    /// Picks its own out of up to [`Self::ITEMS_AT_ONCE`] items, and says how many groups they make. This
    /// is the only work that every thread does on every item.
    #[inline(always)]
    pub fn pick(&mut self, simd: impl Simd, layout: Layout, items: &[Item]) -> usize {
        let maker = Maker::detect();
        let (whole, rest) = in_groups(items);
        let (first, last) = layout.placement.hashes_in(self.stripes.clone()).into_inner();
        let lows = &mut self.lows[..];
        let highs = &mut self.highs[..];
        let mut picked = 0;
        for groups in [whole, rest.as_slice()] {
            for (number, group) in groups.iter().enumerate() {
                maker.prefetch_once(groups, number + ITEMS_AHEAD);
                let (low, high) = simd.halves(group);
                let is_own =
                    layout.placement.stripe_hashes(low, high).sub(first).at_most(last - first);
                low.append(is_own, lows, picked);
                picked = high.append(is_own, highs, picked);
            }
        }
        for halves in [lows, highs] {
            let repeat = halves[0];
            halves[picked..picked + WIDTH].fill(repeat);
        }
        picked.div_ceil(WIDTH)
    }
}

#[inline(always)]
fn write(cells: &[AtomicU16], group: &Group, lane: usize) {
    let cell = &cells[group.cell[lane] as usize];
    let old = cell.load(Relaxed);
    let new = Layout::written(old, group.newest[lane], group.rank[lane], group.value[lane]);
    cell.store(new, Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Parameters;

    /// The stripes of threads that take so many microseconds for each, once they have settled.
    fn settled(micros: &[u64]) -> Vec<Range<u32>> {
        let mut shares = Share::all(&Layout::best_for(&Parameters::USUAL), micros.len());
        for _ in 0..100 {
            for (share, micros) in shares.iter_mut().zip(micros) {
                share.time = Duration::from_micros(micros * share.stripes.len() as u64);
            }
            Share::balance(&mut shares);
        }
        shares.into_iter().map(|share| share.stripes).collect()
    }

    #[test]
    fn a_slower_thread_gets_fewer_stripes_and_keeps_at_least_one() {
        assert_eq!(settled(&[10, 10]), [0..32, 32..64]);
        assert_eq!(settled(&[30, 10]), [0..16, 16..64]);
        assert_eq!(settled(&[10, 30]), [0..48, 48..64]);
        assert_eq!(settled(&[10, 9000, 10])[1].len(), 1);
    }
}
