//! Tallies a probe whose slots are scattered. Each costs a cache miss, beside which the rest is cheap.

use super::{KINDS, PASSED};
use crate::cpu::stream::stream;
use crate::layout::Layout;
use crate::simd::{Simd, WIDTH, with_simd};
use crate::survey::{Cohort, Probe};

/// Adds each of a probe's active cells to the cohort of its age.
pub fn tally(layout: Layout, cells: &[u16], probe: &Probe, by_age: &mut [Cohort]) {
    with_simd!(|simd| tally_with(simd, layout, cells, probe, by_age));
}

#[inline(always)]
fn tally_with(
    simd: impl Simd,
    layout: Layout,
    cells: &[u16],
    probe: &Probe,
    by_age: &mut [Cohort],
) {
    let last_active = layout.depth(by_age.len() as u32) - 1;
    let divider = layout.age_divider();
    let [low, high] = probe.item.halves();
    let high = simd.splat(high);
    let slots_of = |group: usize| simd.numbered().add((group * WIDTH) as u32);
    let groups = (probe.slots as usize).div_ceil(WIDTH);
    let mut active = vec![0; groups * WIDTH];
    let mut length = 0;
    let mut values = [0; WIDTH];
    stream(
        &layout,
        cells,
        groups,
        #[inline(always)]
        |number| layout.placement.places(slots_of(number).add(low), high),
        #[inline(always)]
        |number, group, lane| {
            values[lane] = cells[group.cell[lane] as usize].into();
            // Once all eight cells have been read, they are tallied together.
            if lane < WIDTH - 1 {
                return;
            }
            let rank = layout.ranks(simd.load(group.newest), simd.load(values));
            let is_asked = slots_of(number).at_most(probe.slots - 1);
            let is_active = rank.at_most(last_active).and(is_asked);
            let age = rank.mul(divider.multiplier).shr(divider.shift);
            let own_rank = age.mul(layout.tags()).add(simd.load(group.rank));
            // The kind is PASSED where rank > own_rank, HIT where they are equal, and else 0. A
            // comparison that holds is −1, so this is PASSED − 2 · (rank ≤ own_rank) + (rank = own_rank).
            let kind = rank.at_most(own_rank).shl(1).sub(rank.equals(own_rank)).add(PASSED);
            length = age.mul(KINDS).add(kind).append(is_active, &mut active, length);
        },
    );
    let tallies: &mut [u32] = bytemuck::cast_slice_mut(by_age);
    for &index in &active[..length] {
        tallies[index as usize] += 1;
    }
}
