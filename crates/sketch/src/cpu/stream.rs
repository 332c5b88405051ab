//! Touching cells all over the pool at the speed of the memory.
//!
//! The arithmetic must hide behind the cache misses. So it goes eight cells at a time: work out where
//! eight items fall, prefetch those cells, and touch the cells of eight earlier items.

use crate::layout::Layout;
use crate::placement::Place;
use crate::simd::{Simd, WIDTH, prefetch, prefetch_far};

/// How many steps pass between the placing of eight items and the touching of their cells.
const STEPS_AHEAD: usize = 16;
/// The cells are asked for again this many steps before they are touched, since a busy CPU drops some
/// prefetches. That makes `scan` a tenth faster on an AMD EPYC (Zen 3).
const STEPS_AHEAD_AGAIN: usize = 6;

/// Where eight items fall, and what they write there.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Placed {
    pub cell: [u32; WIDTH],
    /// The value that has rank 0 in each cell.
    pub newest: [u32; WIDTH],
    /// The rank that each item writes.
    pub rank: [u32; WIDTH],
    /// The value that has that rank.
    pub value: [u32; WIDTH],
}

impl Placed {
    #[inline(always)]
    fn new<V: Simd>(layout: &Layout, Place { cell, rank }: Place<V>) -> Self {
        let newest = layout.newests(layout.blocks(cell));
        Self {
            cell: cell.to_array(),
            newest: newest.to_array(),
            rank: rank.to_array(),
            value: newest.sub(rank).to_array(),
        }
    }
}

/// Calls `place` with each number below `count` to learn where eight items fall. Once their cells have
/// come, it calls `touch` with that number, the places, and each of the eight lanes.
#[inline(always)]
pub fn stream<V: Simd, C>(
    layout: &Layout,
    cells: &[C],
    count: usize,
    mut place: impl FnMut(usize) -> Place<V>,
    mut touch: impl FnMut(usize, &Placed, usize),
) {
    // Until the ring has filled, its entries are at cell 0.
    let mut ring = [Placed::default(); STEPS_AHEAD];
    for step in 0..count + STEPS_AHEAD {
        let oldest = step % STEPS_AHEAD;
        let just_placed = (step + STEPS_AHEAD - 1) % STEPS_AHEAD;
        let due_soon = (step + STEPS_AHEAD_AGAIN) % STEPS_AHEAD;
        // Prefetches and touches take turns, so that the memory is never left idle.
        for lane in 0..WIDTH {
            prefetch_far(cells, ring[just_placed].cell[lane] as usize);
            prefetch(cells, ring[due_soon].cell[lane] as usize);
            if step >= STEPS_AHEAD {
                touch(step - STEPS_AHEAD, &ring[oldest], lane);
            }
        }
        if step < count {
            ring[oldest] = Placed::new(layout, place(step));
        }
    }
}
