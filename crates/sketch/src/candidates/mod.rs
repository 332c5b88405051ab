//! Finding the hosts worth reading, in fixed memory.
//!
//! A pair is sampled if its slot is among the last few of its host's tier 0. The table keeps, for
//! each host, which of 48 buckets its sampled pairs fell into during the window. Their number is
//! the host's *weight*. A newcomer replaces the lightest of its set, so a sweep of one-peer hosts
//! evicts only its own kind.

mod sample;
mod shard;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use bytemuck::{Pod, Zeroable};

use super::Host;
use super::item::HostKey;
use super::threads::Threads;
use crate::huge_array::HugeArray;
use crate::simd::{Lanes, Simd, WIDTH, prefetch, set_bits, with_simd};
use sample::LOW_BYTE;
pub use sample::{SampledPair, bucket_of};
pub use shard::Shard;

/// The buckets that a host's samples fall into, and so the greatest weight that a host can have.
pub const BUCKETS: usize = 48;
/// Entries in a set. An entry's index within its set is its *way*.
const WAYS: usize = WIDTH;
/// Buckets expire in steps called *epochs*. The longest window has at most this many epochs.
const EPOCHS: u32 = 32;
/// How many sets one thread ages at a time.
const SETS_IN_JOB: usize = 2048;

/// The entries among which a host's key lets it choose. A set is a cache line of words, and then a
/// line for each entry. They lie side by side so that they need one page between them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Set {
    /// A word for each entry, laid out like [`SampledPair::word`] but with the host's weight in
    /// place of the bucket. A free entry has the word 0.
    words: [u64; WAYS],
    entries: [Entry; WAYS],
}

/// A host's address, and the buckets that it has marked.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    address: [u64; 2],
    /// Epochs until each bucket expires, or 0 for a bucket that is not marked.
    lives: [u8; BUCKETS],
}

/// A host of the table, as the state file has it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SavedHost {
    /// The host's key, measure and address, in the form of a sample whose bucket is 0.
    pub sample: SampledPair,
    lives: [u8; BUCKETS],
}

impl SavedHost {
    /// Returns the hosts that lie one after another in `bytes`, which need not be aligned.
    pub fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.chunks_exact(size_of::<Self>()).map(bytemuck::pod_read_unaligned)
    }
}

/// A host of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// The host's measure and address.
    pub host: Host,
    /// The key by which the host's slots are found in the pool.
    pub key: HostKey,
    /// How many buckets the host's samples have marked.
    pub weight: u32,
}

/// The table of candidates: a set-associative cache of the hosts whose pairs have been sampled.
pub struct Candidates {
    sets: HugeArray<Set>,
    /// An upper bound on the weights in each set, or 0 if the set is empty. A search reads only the
    /// few sets whose bound is high enough.
    heaviest: Vec<u8>,
    /// Slices in an epoch.
    epoch: u32,
    /// Slices that have passed of the current epoch.
    elapsed: u32,
    /// The epochs for which a sample marks its bucket.
    life: u8,
    /// The evictions in each epoch of the window, newest first.
    evictions: VecDeque<Evictions>,
    threads: Threads,
}

/// How many hosts were evicted in one epoch, and the weight of the heaviest. The fields are atomic
/// because every shard updates them.
#[derive(Default)]
struct Evictions {
    count: AtomicU64,
    heaviest: AtomicU64,
}

impl Candidates {
    /// Creates an empty table with room for `capacity` hosts, for a longest window of `slices`
    /// slices.
    pub fn new(capacity: u32, slices: u32, threads: Threads) -> Result<Self> {
        let sets = (capacity as usize).div_ceil(WAYS);
        let epoch = slices.div_ceil(EPOCHS);
        Ok(Self {
            sets: threads.new_array(sets, Set::zeroed())?,
            heaviest: vec![0; sets],
            epoch,
            elapsed: 0,
            // Enough for a sample from an epoch's last slice to outlast the window.
            life: ((slices - 1).div_ceil(epoch) + 1) as u8,
            evictions: [Evictions::default()].into(),
            threads,
        })
    }

    /// Returns the bytes that the entries of a table of `capacity` hosts take.
    pub fn memory(capacity: u32) -> u64 {
        u64::from(capacity) * (size_of::<Set>() / WAYS) as u64
    }

    /// Cuts the table into up to `count` shards, which threads can fill side by side. A set sees
    /// its samples in the same order however the table is cut, so the result is the same.
    pub fn shards(&mut self, count: usize) -> impl Iterator<Item = Shard<'_>> {
        let all_sets = self.sets.len();
        let life = self.life;
        let evictions = &self.evictions[0];
        let size = all_sets.div_ceil(count);
        let ranges = self.sets.chunks_mut(size).zip(self.heaviest.chunks_mut(size));
        ranges.enumerate().map(move |(index, (sets, heaviest))| Shard {
            first_set: index * size,
            all_sets,
            sets,
            heaviest,
            life,
            evictions,
        })
    }

    /// Returns whether an epoch has begun with this slice. Short of an eviction, weights fall at no
    /// other time.
    pub fn has_just_aged(&self) -> bool {
        self.elapsed == 0
    }

    /// Returns whether weights can fall with every slice, as they do in a short window.
    pub fn ages_every_slice(&self) -> bool {
        self.epoch == 1
    }

    /// Starts the next slice. If that ends an epoch, ages every host's buckets.
    pub fn preserve(&mut self) {
        self.elapsed = (self.elapsed + 1) % self.epoch;
        if self.elapsed > 0 {
            return;
        }
        self.evictions.push_front(Evictions::default());
        self.evictions.truncate(self.life.into());
        let jobs = self.sets.chunks_mut(SETS_IN_JOB).zip(self.heaviest.chunks_mut(SETS_IN_JOB));
        self.threads.share(jobs, || |(sets, heaviest)| age(sets, heaviest));
    }

    /// Returns the hosts in a range of the table's entries. The range may reach past the table's
    /// end.
    pub fn save(&self, range: Range<usize>) -> Vec<SavedHost> {
        let mut hosts = Vec::new();
        for index in range.start..range.end.min(self.sets.len() * WAYS) {
            let set = &self.sets[index / WAYS];
            let word = set.words[index % WAYS];
            if word != 0 {
                let Entry { address, lives } = set.entries[index % WAYS];
                hosts.push(SavedHost {
                    sample: SampledPair { word: word & !LOW_BYTE, address },
                    lives,
                });
            }
        }
        hosts
    }

    /// Takes back a host that was saved `elapsed` slices ago, by a table of any size.
    pub fn restore(&mut self, host: &SavedHost, elapsed: i64) {
        let epochs = (elapsed / i64::from(self.epoch)).clamp(0, u8::MAX.into()) as u8;
        for (bucket, life) in (0..).zip(host.lives).filter(|(_, life)| *life > epochs) {
            let sample = SampledPair { word: host.sample.word & !LOW_BYTE | bucket, ..host.sample };
            for whole_table in self.shards(1) {
                Shard { life: life - epochs, ..whole_table }.observe(&[sample]);
            }
        }
    }

    /// Returns whether hosts that would have reached `weight` may be missing. That is so if a host
    /// of that weight was evicted, or if the table turns over so fast that a host's first sample is
    /// often gone before its second comes.
    pub fn is_crowded(&self, weight: u32) -> bool {
        const TURNS: u64 = 16;
        let evictions: u64 = self.evictions.iter().map(|epoch| epoch.count.load(Relaxed)).sum();
        self.evictions.iter().any(|epoch| epoch.heaviest.load(Relaxed) >= weight.into())
            || evictions > TURNS * (self.sets.len() * WAYS) as u64
    }

    /// Returns the hosts whose weight is at least `weight`, heaviest first. `weight` must be 1 or
    /// more.
    pub fn at_least(&self, weight: u32) -> Vec<Candidate> {
        const AHEAD: usize = 32;
        let sets = &self.sets[..];
        let numbers = sets_that_reach(&self.heaviest, weight);
        // For each weight, the entries that have it, as a set's number · WAYS + a way.
        let mut by_weight = vec![Vec::new(); BUCKETS + 1];
        with_simd!(|simd| for (index, &number) in numbers.iter().enumerate() {
            prefetch(sets, numbers.get(index + AHEAD).copied().unwrap_or(0));
            // The scalar rule: take each way whose word has a low byte of at least `weight`.
            let weights = simd.halves(&sets[number].words).0.and(LOW_BYTE as u32);
            let heavy_ways = simd.splat(weight).at_most(weights).top_bits();
            for way in set_bits(heavy_ways.into()) {
                by_weight[weights.to_array()[way] as usize].push(number * WAYS + way);
            }
        });
        by_weight.reverse();
        let entries = by_weight.concat();
        let candidate = |(index, &entry): (usize, &usize)| {
            if let Some(&upcoming) = entries.get(index + AHEAD) {
                prefetch(sets, upcoming / WAYS);
                prefetch(&sets[upcoming / WAYS].entries, upcoming % WAYS);
            }
            sets[entry / WAYS].candidate(entry % WAYS)
        };
        entries.iter().enumerate().map(candidate).collect()
    }
}

/// Returns the numbers of the sets that may have a host of at least `weight`.
fn sets_that_reach(heaviest: &[u8], weight: u32) -> Vec<usize> {
    const AT_ONCE: usize = 64;
    let reaches = |heaviest: u8| u32::from(heaviest) >= weight;
    let mut numbers = Vec::new();
    for (first, weights) in (0..).step_by(AT_ONCE).zip(heaviest.chunks(AT_ONCE)) {
        if !reaches(weights.iter().copied().fold(0, u8::max)) {
            continue;
        }
        // This is a filter without a branch, which would be mispredicted at random: every number is
        // written, but `length` moves past only those that reach the weight.
        let mut found = [0; AT_ONCE];
        let mut length = 0;
        for (number, &heaviest) in (first..).zip(weights) {
            found[length] = number;
            length += usize::from(reaches(heaviest));
        }
        numbers.extend(&found[..length]);
    }
    numbers
}

/// Lets an epoch pass in those of the sets that have a host.
fn age(sets: &mut [Set], heaviest: &mut [u8]) {
    const AHEAD: usize = 4;
    let numbers = sets_that_reach(heaviest, 1);
    with_simd!(|_| for (index, &number) in numbers.iter().enumerate() {
        if let Some(&upcoming) = numbers.get(index + AHEAD) {
            prefetch(sets, upcoming);
            (0..WAYS).for_each(|way| prefetch(&sets[upcoming].entries, way));
        }
        heaviest[number] = sets[number].age();
    });
}

impl Set {
    fn candidate(&self, way: usize) -> Candidate {
        let word = self.words[way];
        let host = SampledPair { word, address: self.entries[way].address }.host();
        Candidate { host, key: HostKey::in_word(word), weight: (word & LOW_BYTE) as u32 }
    }

    /// Lets an epoch pass, and frees the entries whose last bucket expires. Returns the greatest
    /// weight that is left.
    #[inline(always)]
    fn age(&mut self) -> u8 {
        let mut heaviest = 0;
        for (word, entry) in self.words.iter_mut().zip(&mut self.entries) {
            let mut weight = 0u8;
            for life in &mut entry.lives {
                *life = life.saturating_sub(1);
                weight += u8::from(*life > 0);
            }
            *word = if weight == 0 { 0 } else { *word & !LOW_BYTE | u64::from(weight) };
            heaviest = heaviest.max(weight);
        }
        heaviest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::Address;
    use crate::threads::ThreadPlan;

    fn sample(host: u32, bucket: u64) -> SampledPair {
        let key = HostKey::in_word(u128::from(host).digest([1, 2]) << 16);
        SampledPair::new(key, 0, host, (bucket << 32).div_ceil(BUCKETS as u64) as u32)
    }

    impl Candidates {
        fn observe(&mut self, samples: &[SampledPair]) {
            self.shards(1).for_each(|whole| whole.observe(samples));
        }
    }

    #[test]
    fn a_crowded_table_is_the_same_however_it_is_cut_into_shards() {
        let mut rng = fastrand::Rng::with_seed(1);
        let samples: Vec<_> = (0..50_000).map(|_| sample(rng.u32(..9000), rng.u64(..48))).collect();
        let [whole, cut] = [1, 3].map(|shards| {
            let mut table = Candidates::new(5000, 10, Threads::ONE).unwrap();
            table.shards(shards).for_each(|shard| shard.observe(&samples));
            (table.at_least(1), table.evictions[0].count.load(Relaxed))
        });
        assert!(whole.0.len() > 4500 && whole.1 > 1000 && whole == cut);
    }

    #[test]
    fn a_table_that_threads_age_keeps_just_the_hosts_of_the_window() {
        let plan = ThreadPlan { threads: 3, scanners: 1, cores: Vec::new() };
        let capacity = (5 * SETS_IN_JOB * WAYS + WAYS) as u32;
        let mut table = Candidates::new(capacity, 3, Threads::start(&plan).unwrap()).unwrap();
        let of_slice = |slice: u32| (1000 * slice + 1..=1000 * (slice + 1)).map(|n| sample(n, 0));
        for slice in 0..8 {
            table.observe(&of_slice(slice).collect::<Vec<_>>());
            let mut found: Vec<Host> = table.at_least(1).iter().map(|found| found.host).collect();
            found.sort();
            let in_window = (slice.saturating_sub(2)..=slice).flat_map(of_slice);
            assert_eq!(found, in_window.map(|sample| sample.host()).collect::<Vec<_>>());
            table.preserve();
        }
    }

    #[test]
    fn a_repeated_pair_weighs_one() {
        let mut table = Candidates::new(64, 10, Threads::ONE).unwrap();
        table.observe(&[sample(7, 3); 100]);
        let key = sample(7, 0).host_key();
        assert_eq!(table.at_least(1), [Candidate { host: sample(7, 0).host(), key, weight: 1 }]);
    }

    #[test]
    fn a_host_stays_for_the_window_and_not_much_longer() {
        for (k, start) in [(1, 0), (5, 2), (33, 0), (33, 1), (300, 0), (300, 9), (32767, 1023)] {
            let mut table = Candidates::new(64, k, Threads::ONE).unwrap();
            (0..start).for_each(|_| table.preserve());
            table.observe(&[sample(7, 0)]);
            let mut stayed = 0;
            while !table.at_least(1).is_empty() {
                table.preserve();
                stayed += 1;
            }
            assert!((k..=k + k / 16).contains(&stayed), "k = {k}: {stayed}");
        }
    }

    #[test]
    fn a_sweep_evicts_only_its_own_kind() {
        let mut table = Candidates::new(1024, 10, Threads::ONE).unwrap();
        let heavy: Vec<_> = (0..100).flat_map(|host| [sample(host, 0), sample(host, 1)]).collect();
        table.observe(&heavy);
        table.observe(&(1000..100_000).map(|host| sample(host, 0)).collect::<Vec<_>>());
        assert_eq!(table.at_least(2).len(), 100);
    }
}
