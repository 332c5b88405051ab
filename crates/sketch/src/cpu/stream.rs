//! Touching cells all over the pool at the speed of the memory.
//!
//! The arithmetic must hide behind the cache misses. So it goes eight cells at a time: place a
//! group in one vector, prefetch its cells, and touch those of an earlier group.

use crate::layout::Layout;
use crate::placement::Place;
use crate::simd::{Maker, Simd, WIDTH, prefetch, prefetch_far, unrolled};

/// Groups from a prefetch to the touch. Only some CPUs get the far one.
const FAR: usize = 14;
const NEAR: usize = 6;
/// Groups from the reading of their clocks to the touch.
const CLOCKED: usize = 4;
/// Groups from the placing to the touch.
const RING: usize = 16;

/// Where a group of items falls.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Group {
    pub cell: [u32; WIDTH],
    /// The value that has rank 0 in each cell.
    pub newest: [u32; WIDTH],
    pub rank: [u32; WIDTH],
    /// The value that has that rank.
    pub value: [u32; WIDTH],
}

impl Group {
    /// Works out `newest` and `value` from the cells and the ranks.
    #[inline(always)]
    fn read_clocks(&mut self, simd: impl Simd, layout: &Layout) {
        let newest = layout.newests(layout.blocks(simd.load(self.cell)));
        self.newest = newest.to_array();
        self.value = newest.sub(simd.load(self.rank)).to_array();
    }
}

/// Has `place` place each of `count` groups, and `touch` use each of its lanes once the cells have come.
/// Both get the group's number.
#[inline(always)]
pub fn stream<V: Simd, C>(
    simd: V,
    layout: &Layout,
    cells: &[C],
    count: usize,
    place: impl FnMut(usize) -> Place<V>,
    touch: impl FnMut(usize, &Group, usize),
) {
    // A busy CPU of AMD's drops some prefetches, and a load that then misses holds up all behind it. So
    // asking twice gains a tenth there. On Intel's it loses a twentieth.
    match Maker::detect() {
        Maker::Amd => stream_with::<true, V, C>(simd, layout, cells, count, place, touch),
        Maker::Other => stream_with::<false, V, C>(simd, layout, cells, count, place, touch),
    }
}

/// The prefetches are spread evenly through the arithmetic, so that the memory is never left idle.
#[inline(always)]
fn stream_with<const ASKS_TWICE: bool, V: Simd, C>(
    simd: V,
    layout: &Layout,
    cells: &[C],
    count: usize,
    mut place: impl FnMut(usize) -> Place<V>,
    mut touch: impl FnMut(usize, &Group, usize),
) {
    // Until the ring has filled, its groups are at cell 0.
    let mut ring = [Group::default(); RING];
    for step in 0..count + RING {
        let ahead = |groups: usize| (step + groups) % RING;
        unrolled(
            #[inline(always)]
            |lane| {
                if ASKS_TWICE {
                    prefetch_far(cells, ring[ahead(FAR)].cell[lane] as usize);
                }
                prefetch(cells, ring[ahead(NEAR)].cell[lane] as usize);
                if step >= RING {
                    touch(step - RING, &ring[ahead(0)], lane);
                }
                if lane + 1 == WIDTH / 2 {
                    ring[ahead(CLOCKED)].read_clocks(simd, layout);
                }
            },
        );
        if step < count {
            let Place { cell, rank } = place(step);
            ring[ahead(0)].cell = cell.to_array();
            ring[ahead(0)].rank = rank.to_array();
        }
    }
}
