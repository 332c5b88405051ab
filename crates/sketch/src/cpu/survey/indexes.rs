//! Gives a probe's active cells their tally indexes, and tallies them.

use super::active::ActiveTwins;
use super::{HIT, KINDS, PASSED};
use crate::layout::Layout;
use crate::simd::{Lanes, SHORTS, Shorts, Simd, WIDTH, with_simd};
use crate::survey::Cohort;

/// How many of a probe's cells are hits, and how many are active, in the longest window.
pub struct CellCounts {
    pub hits: u32,
    pub active: u32,
}

#[derive(Default)]
pub struct Indexes {
    /// The tally index of each cell of [`ActiveTwins`], sixteen at a time. An inactive cell's index lies
    /// beyond the last tally.
    of_twins: Vec<[u16; SHORTS]>,
    /// Scratch space for the indexes of the active cells alone.
    active: Vec<u32>,
    /// How many entries of `of_twins` are in use.
    registers: usize,
}

impl Indexes {
    /// Works out the cells' tally indexes, for a longest window of `ages` slices.
    pub fn work_out(&mut self, layout: Layout, ages: u32, twins: &ActiveTwins) -> CellCounts {
        with_simd!(|simd| self.work_out_with(simd, layout, ages, twins))
    }

    #[inline(always)]
    fn work_out_with(
        &mut self,
        simd: impl Simd,
        layout: Layout,
        ages: u32,
        twins: &ActiveTwins,
    ) -> CellCounts {
        let registers = twins.length.div_ceil(WIDTH);
        self.registers = registers;
        self.of_twins.resize(twins.ranks.len() / WIDTH, [0; SHORTS]);
        let indexes = &mut self.of_twins[..registers];
        let [ranks, tag_hashes] =
            [&twins.ranks, &twins.tag_hashes].map(|list| &list.as_chunks().0[..registers]);
        let divider = layout.age_divider();

        let splat = |value: u32| simd.shorts([value as u16; SHORTS]);
        let tags = splat(layout.tags());
        // SIMD has no division. So rank / T is `rank * multiplier >> shift`, which takes two multiplications
        // that each keep the upper 16 bits of their product.
        let divider = [splat(divider.multiplier), splat(1 << (32 - divider.shift))];
        let mut hits = splat(0);
        let mut active = splat(0);
        for ((index, &rank), &tag_hash) in indexes.iter_mut().zip(ranks).zip(tag_hashes) {
            let rank = simd.load(rank).as_shorts();
            // The rank that the host would write to the cell, as `Placement::places` gives it.
            let own_rank = simd.load(tag_hash).as_shorts().mul_high(tags);

            // The age is rank / T. Beyond the longest window it can come out a little high, which does
            // no harm. With four tags or more, it is small enough to be multiplied by the kinds.
            let age = rank.mul_high(divider[0]).mul_high(divider[1]);
            let rank_in_slice = rank.sub(age.mul(tags));
            // The kind is 0 where rank_in_slice < own_rank, HIT where the two are equal, and PASSED where
            // it is greater. That is rank_in_slice − own_rank + HIT, held between 0 and PASSED.
            let kind = rank_in_slice.add(splat(HIT)).saturating_sub(own_rank).min(splat(PASSED));
            *index = age.mul(splat(KINDS)).add(kind).to_array();

            let one_if_active = age.one_if_below(splat(ages));
            active = active.add(one_if_active);
            hits = hits.add(rank_in_slice.equals(own_rank).and(one_if_active));
        }
        CellCounts { hits: hits.sum(), active: active.sum() }
    }

    /// Adds one to the cohorts for each active cell.
    pub fn tally(&mut self, by_age: &mut [Cohort]) {
        let tallies: &mut [u32] = bytemuck::cast_slice_mut(by_age);
        let last_tally = tallies.len() as u32 - 1;
        self.active.resize(self.of_twins.len() * SHORTS, 0);
        let active = &mut self.active[..];
        let of_twins = &self.of_twins[..self.registers];
        let length = with_simd!(|simd| {
            let mut length = 0;
            for &twins in of_twins {
                let twins = simd.load(bytemuck::cast(twins));
                // Each lane holds two indexes. Keep those that lie within the tallies.
                let room = &mut active[length..][..SHORTS];
                let mut added = 0;
                for index in [twins.and(0xFFFF), twins.shr(16)] {
                    added = index.append(index.at_most(last_tally), room, added);
                }
                length += added;
            }
            length
        });
        // Taking eight indexes at a time makes `replay-every-slice` 7 % faster on an AMD EPYC (Zen 4).
        let (eights, rest) = active[..length].as_chunks::<8>();
        for &eight in eights {
            eight.into_iter().for_each(|index| tallies[index as usize] += 1);
        }
        rest.iter().for_each(|&index| tallies[index as usize] += 1);
    }
}
