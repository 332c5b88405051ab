//! Gives a probe's written cells their tally indexes, and tallies them.

use super::written::WrittenPairs;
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
    /// Of the cells of [`WrittenPairs`], a vector at a time. An inactive cell's is beyond the tallies.
    written: Vec<[u16; SHORTS]>,
    /// Scratch space for those of the active cells alone.
    active: Vec<u32>,
    vectors: usize,
}

impl Indexes {
    pub fn work_out(&mut self, layout: Layout, ages: u32, pairs: &WrittenPairs) -> CellCounts {
        with_simd!(|simd| self.work_out_with(simd, layout, ages, pairs))
    }

    /// `own_rank` is the rank of `Placement::places`, on 16-bit lanes.
    #[inline(always)]
    fn work_out_with(
        &mut self,
        simd: impl Simd,
        layout: Layout,
        ages: u32,
        pairs: &WrittenPairs,
    ) -> CellCounts {
        let vectors = pairs.length.div_ceil(WIDTH);
        self.vectors = vectors;
        self.written.resize(pairs.values.len() / WIDTH, [0; SHORTS]);
        let indexes = &mut self.written[..vectors];
        let [values, draws, newest] =
            [&pairs.values, &pairs.draws, &pairs.newest].map(|list| &list.as_chunks().0[..vectors]);
        let divider = layout.age_divider();

        let splat = |value: u32| simd.shorts([value as u16; SHORTS]);
        let tags = splat(layout.tags());
        // A rank times both, each as a fraction of 2^16, is its age.
        let divider = [splat(divider.multiplier), splat(1 << (32 - divider.shift))];
        let mut hits = splat(0);
        let mut active = splat(0);
        for (((index, &value), &draw), &newest) in
            indexes.iter_mut().zip(values).zip(draws).zip(newest)
        {
            let value = simd.load(value).as_shorts();
            let newest = simd.load(newest).as_shorts();
            let own_rank = simd.load(draw).as_shorts().mul_high(tags);

            let rank = layout.short_ranks(newest, value);
            // Beyond the longest window this can be a little high, which does no harm. With four
            // tags or more, it is small enough to be multiplied by the kinds.
            let age = rank.mul_high(divider[0]).mul_high(divider[1]);
            let rank_in_slice = rank.sub(age.mul(tags));
            let kind = rank_in_slice.add(splat(HIT)).saturating_sub(own_rank).min(splat(PASSED));
            *index = age.mul(splat(KINDS)).add(kind).to_array();

            let one_if_active = age.one_if_below(splat(ages));
            active = active.add(one_if_active);
            hits = hits.add(rank_in_slice.equals(own_rank).and(one_if_active));
        }
        CellCounts { hits: hits.sum(), active: active.sum() }
    }

    pub fn tally(&mut self, by_age: &mut [Cohort]) {
        let tallies: &mut [u32] = bytemuck::cast_slice_mut(by_age);
        let last_tally = tallies.len() as u32 - 1;
        self.active.resize(self.written.len() * SHORTS, 0);
        let active = &mut self.active[..];
        let written = &self.written[..self.vectors];
        let length = with_simd!(|simd| {
            let mut length = 0;
            for &pairs in written {
                let pairs = simd.load(bytemuck::cast(pairs));
                let room = &mut active[length..][..SHORTS];
                let mut added = 0;
                for index in [pairs.and(0xFFFF), pairs.shr(16)] {
                    added = index.append(index.at_most(last_tally), room, added);
                }
                length += added;
            }
            length
        });
        // The loop's own instructions would be a third of the work.
        let (fours, rest) = active[..length].as_chunks::<4>();
        for four in fours {
            four.iter().for_each(|&index| tallies[index as usize] += 1);
        }
        rest.iter().for_each(|&index| tallies[index as usize] += 1);
    }
}
