//! Touching cells all over the pool at the speed of the memory.
//!
//! The arithmetic must hide behind the cache misses. So it goes eight cells at a time: place a
//! group in one vector, prefetch its cells, and touch those of an earlier group.

use crate::sketch::layout::Layout;
use crate::sketch::placement::Place;
use crate::vector::{Maker, Vector, WIDTH, prefetch, prefetch_far};

/// Groups from the first prefetch to the touch, and from the second.
const FAR: usize = 14;
const NEAR: usize = 6;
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

/// The groups that are due to be prefetched.
#[derive(Clone, Copy)]
pub struct Upcoming<'a> {
    /// `None` where one prefetch is enough.
    far: Option<&'a Group>,
    near: &'a Group,
}

impl Upcoming<'_> {
    /// To be called as each lane is touched. Of prefetches that come all at once, more are dropped.
    #[inline(always)]
    pub fn prefetch<C>(self, cells: &[C], lane: usize) {
        if let Some(far) = self.far {
            prefetch_far(cells, far.cell[lane] as usize);
        }
        prefetch(cells, self.near.cell[lane] as usize);
    }
}

/// Has `place` place each of `count` groups, and `touch` use it once its cells have come. Both get
/// the group's number.
#[inline(always)]
pub fn stream<V: Vector, C>(
    layout: &Layout,
    cells: &[C],
    count: usize,
    place: impl FnMut(usize) -> Place<V>,
    touch: impl FnMut(usize, &Group, Upcoming),
) {
    // A busy CPU of AMD's drops some prefetches, and a load that then misses holds up all behind it. So
    // asking twice gains a tenth there. On Intel's it loses a twentieth.
    match Maker::detect() {
        Maker::Amd => stream_with::<true, V, C>(layout, cells, count, place, touch),
        Maker::Other => stream_with::<false, V, C>(layout, cells, count, place, touch),
    }
}

#[inline(always)]
fn stream_with<const ASKS_TWICE: bool, V: Vector, C>(
    layout: &Layout,
    cells: &[C],
    count: usize,
    mut place: impl FnMut(usize) -> Place<V>,
    mut touch: impl FnMut(usize, &Group, Upcoming),
) {
    let mut ring = [Group::default(); RING];
    for step in 0..count + RING {
        // Until the ring has filled, these are cell 0.
        let upcoming = Upcoming {
            far: ASKS_TWICE.then_some(&ring[(step + FAR) % RING]),
            near: &ring[(step + NEAR) % RING],
        };
        if step >= RING {
            touch(step - RING, &ring[step % RING], upcoming);
        } else {
            (0..WIDTH).for_each(|lane| upcoming.prefetch(cells, lane));
        }
        if step < count {
            let Place { cell, rank } = place(step);
            let newest = layout.newests(layout.blocks(cell));
            ring[step % RING] = Group {
                cell: cell.to_array(),
                newest: newest.to_array(),
                rank: rank.to_array(),
                value: newest.sub(rank).to_array(),
            };
        }
    }
}
