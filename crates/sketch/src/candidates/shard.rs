//! Taking samples into a range of the table's sets.

use std::sync::atomic::Ordering::Relaxed;

use super::sample::{LOW_BYTE, SampledPair};
use super::{BUCKETS, Entry, Evictions, Set, WAYS};
use crate::simd::{Simd, prefetch, with_simd};

/// Samples from a prefetch to the use of what it fetched.
const AHEAD: usize = 16;

pub struct Shard<'a> {
    pub(super) first_set: usize,
    /// In the whole table.
    pub(super) all_sets: usize,
    pub(super) sets: &'a mut [Set],
    pub(super) heaviest: &'a mut [u8],
    /// The epochs for which a sample marks its bucket.
    pub(super) life: u8,
    pub(super) evictions: &'a Evictions,
}

/// A sample of this shard's, on its way in.
#[derive(Clone, Copy, Default)]
struct Pending {
    /// Its place among the samples.
    sample: u32,
    set: u32,
}

impl Shard<'_> {
    /// Takes in those of the samples that fall in its sets.
    ///
    /// A sample costs two cache misses, the second known only after the first. So each sample is
    /// visited three times, a few places apart: to fetch its set's words, to choose a way and fetch
    /// that entry, and to mark the entry.
    pub fn observe(mut self, samples: &[SampledPair]) {
        let own = self.pick(samples);
        let mut ways = [0; AHEAD];
        let mut evictions = 0;
        let mut heaviest_evicted = 0;
        with_simd!(|simd| for step in 0..own.len() + AHEAD {
            if let Some(pending) = own.get(step + AHEAD) {
                prefetch(self.sets, pending.set as usize);
            }
            let way = &mut ways[step % AHEAD];
            if let Some(pending) = own.get(step.wrapping_sub(AHEAD)) {
                let sample = &samples[pending.sample as usize];
                let evicted = self.mark(simd, pending.set as usize, *way, sample);
                evictions += u64::from(evicted > 0);
                heaviest_evicted = heaviest_evicted.max(evicted);
            }
            if let Some(pending) = own.get(step) {
                let set = &self.sets[pending.set as usize];
                *way = way_for(simd, set, &samples[pending.sample as usize]);
                prefetch(&set.entries, *way);
            }
        });
        self.evictions.count.fetch_add(evictions, Relaxed);
        self.evictions.heaviest.fetch_max(heaviest_evicted, Relaxed);
    }

    fn pick(&self, samples: &[SampledPair]) -> Vec<Pending> {
        let mut own = vec![Pending::default(); samples.len()];
        let mut length = 0;
        for (index, sample) in samples.iter().enumerate() {
            let hash = sample.host_key().bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
            let set = (((hash * self.all_sets as u64) >> 32) as usize).wrapping_sub(self.first_set);
            // Without a branch, which with two shards would go the wrong way half of the time.
            own[length] = Pending { sample: index as u32, set: set as u32 };
            length += usize::from(set < self.sets.len());
        }
        own.truncate(length);
        own
    }

    /// Marks the sample's bucket. Gives the weight of the host that had to make room, or 0.
    #[inline(always)]
    fn mark(
        &mut self,
        simd: impl Simd,
        number: usize,
        mut way: usize,
        sample: &SampledPair,
    ) -> u64 {
        let set = &mut self.sets[number];
        let mut evicted = 0;
        if !is_of(set.words[way % WAYS], sample) {
            // The set may have changed since the way was chosen.
            way = way_for(simd, set, sample);
            if !is_of(set.words[way], sample) {
                evicted = set.words[way] & LOW_BYTE;
                set.words[way] = sample.word & !LOW_BYTE;
                set.entries[way] = Entry { address: sample.address, lives: [0; BUCKETS] };
            }
        }
        let life = &mut set.entries[way % WAYS].lives[sample.bucket()];
        set.words[way % WAYS] += u64::from(*life == 0);
        *life = self.life;
        let weight = (set.words[way % WAYS] & LOW_BYTE) as u8;
        self.heaviest[number] = self.heaviest[number].max(weight);
        evicted
    }
}

#[inline(always)]
fn is_of(word: u64, sample: &SampledPair) -> bool {
    word ^ sample.word <= LOW_BYTE
}

/// The way in which the sample's host is, or else that of the lightest host.
#[inline(always)]
fn way_for(simd: impl Simd, set: &Set, sample: &SampledPair) -> usize {
    let (low, high) = simd.halves(&set.words);
    let difference = low.xor(sample.word as u32).shr(8).or(high.xor((sample.word >> 32) as u32));
    let weight = low.and(LOW_BYTE as u32);
    let cost = difference.equals(0).select(simd.splat(0), weight.add(1));
    // Ties go to a way that differs from host to host, or all newcomers would fight over one.
    let turn = (sample.word >> 16) as usize % WAYS;
    let best = cost.mul(WAYS as u32).add(simd.numbered().xor(turn as u32)).least();
    (best as usize % WAYS) ^ turn
}
