//! Taking samples into a range of the table's sets.

use std::sync::atomic::Ordering::Relaxed;

use super::sample::{LOW_BYTE, SampledPair};
use super::{BUCKETS, Entry, Evictions, Set, WAYS};
use crate::simd::{Simd, prefetch, with_simd};

/// How many samples lie between a prefetch and the use of what it fetched.
const AHEAD: usize = 16;

/// A range of the table's sets, which one thread can fill while other threads fill the rest.
pub struct Shard<'a> {
    /// The number, in the whole table, of the shard's first set.
    pub(super) first_set: usize,
    /// How many sets the whole table has.
    pub(super) all_sets: usize,
    pub(super) sets: &'a mut [Set],
    pub(super) heaviest: &'a mut [u8],
    /// The epochs for which a sample marks its bucket.
    pub(super) life: u8,
    pub(super) evictions: &'a Evictions,
}

/// A sample that falls in this shard, and is yet to be marked.
#[derive(Clone, Copy, Default)]
struct Pending {
    /// The sample's index in the list of samples.
    sample: u32,
    /// The index of the sample's set within the shard.
    set: u32,
}

impl Shard<'_> {
    /// Records the samples that fall in this shard's sets, and ignores the others.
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

    /// Returns the samples that fall in this shard, in order, each with its set.
    fn pick(&self, samples: &[SampledPair]) -> Vec<Pending> {
        let mut own = vec![Pending::default(); samples.len()];
        let mut length = 0;
        for (index, sample) in samples.iter().enumerate() {
            let hash = sample.host_key().bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
            let set = (((hash * self.all_sets as u64) >> 32) as usize).wrapping_sub(self.first_set);
            // Every sample is written, but `length` moves past only the shard's own. With two
            // shards, a branch would be mispredicted half of the time.
            own[length] = Pending { sample: index as u32, set: set as u32 };
            length += usize::from(set < self.sets.len());
        }
        own.truncate(length);
        own
    }

    /// Marks the sample's bucket in set `number`, and adds the sample's host if it is new. `way` is
    /// where the host is expected. Returns the weight of the host that was evicted, or 0 if none
    /// was.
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

/// Returns whether an entry's `word` belongs to the sample's host, which is so if the two words
/// differ only in the low byte.
#[inline(always)]
fn is_of(word: u64, sample: &SampledPair) -> bool {
    word ^ sample.word <= LOW_BYTE
}

/// Returns the way that holds the sample's host, or else the way of the lightest host. A free way
/// has the weight 0.
#[inline(always)]
fn way_for(simd: impl Simd, set: &Set, sample: &SampledPair) -> usize {
    // The scalar rule: a way costs 0 if `is_of` holds for it, and its weight + 1 otherwise, and the
    // cheapest way wins. The way's number rides in the low bits of the cost, so that one minimum
    // finds both.
    let (low, high) = simd.halves(&set.words);
    let difference = low.xor(sample.word as u32).shr(8).or(high.xor((sample.word >> 32) as u32));
    let weight = low.and(LOW_BYTE as u32);
    let cost = difference.equals(0).select(simd.splat(0), weight.add(1));
    // Ties go to a way that differs from host to host, or all newcomers would fight over one.
    let turn = (sample.word >> 16) as usize % WAYS;
    let best = cost.mul(WAYS as u32).add(simd.numbered().xor(turn as u32)).least();
    (best as usize % WAYS) ^ turn
}
