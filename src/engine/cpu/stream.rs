//! Touching cells all over the pool at the speed of the memory.
//!
//! The arithmetic must hide behind the cache misses. So it goes eight cells at a time: place a
//! group in one vector, prefetch its cells, and touch those of an earlier group.

use crate::sketch::layout::Layout;
use crate::sketch::placement::Place;
use crate::vector::{Vector, WIDTH, prefetch};

/// Groups from the first prefetch to the touch, and from the second. A busy CPU drops some
/// prefetches, and a load that then misses holds up all behind it; asking twice gains a tenth.
const FAR: usize = 16;
const NEAR: usize = 6;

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

/// Has `place` place each of `count` groups, and `touch` use it once its cells have come. Both get
/// the group's number.
#[inline(always)]
pub fn stream<V: Vector, C>(
    layout: &Layout,
    cells: &[C],
    count: usize,
    mut place: impl FnMut(usize) -> Place<V>,
    mut touch: impl FnMut(usize, &Group),
) {
    let mut ring = [Group::default(); FAR];
    for step in 0..count + FAR {
        // Until the ring has filled, these are cell 0.
        let far = &ring[(step + FAR - 1) % FAR];
        let near = &ring[(step + NEAR) % FAR];
        for lane in 0..WIDTH {
            prefetch(cells, far.cell[lane] as usize);
            prefetch(cells, near.cell[lane] as usize);
        }
        if step >= FAR {
            touch(step - FAR, &ring[step % FAR]);
        }
        if step < count {
            let Place { cell, rank } = place(step);
            let newest = layout.newests(layout.blocks(cell));
            ring[step % FAR] = Group {
                cell: cell.to_array(),
                newest: newest.to_array(),
                rank: rank.to_array(),
                value: newest.sub(rank).to_array(),
            };
        }
    }
}
