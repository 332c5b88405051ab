//! Finding the hosts worth reading, in fixed memory.
//!
//! A pair is sampled if its slot is among the last few of its host's tier 0. The table keeps, for
//! each host, which of 48 buckets its sampled pairs fell into during the window. Their number is
//! the host's *weight*. A newcomer replaces the lightest of its set, so a sweep of one-peer hosts
//! evicts only its own kind.

use std::collections::VecDeque;

use anyhow::Result;
use bytemuck::{Pod, Zeroable};

use super::Host;
use super::hash::{Address, HOST_BITS};
use crate::memory::Region;
use crate::vector::{Vector, WIDTH, prefetch, with_vectors};

pub const BUCKETS: usize = 48;
const WAYS: usize = WIDTH;
/// Buckets expire in steps of up to this share of the longest window.
const EPOCHS: u32 = 32;
const V6_FLAG: u64 = 1 << 15;
/// The low byte of a word is a sample's bucket, or an entry's weight.
const LOW_BYTE: u64 = 0xFF;

/// A sampled pair, with the address that its item cannot give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// From the top: 48 bits of host key, 1 for IPv6, 7 of measure, 8 of bucket.
    pub word: u64,
    /// The host as a number, low half first.
    pub address: [u64; 2],
}

impl Sample {
    #[inline(always)]
    pub fn new<A: Address>(host_key: u64, measure: u8, host: A, draw: u32) -> Self {
        let bucket = (u64::from(draw) * BUCKETS as u64) >> 32;
        let family = if A::IS_V6 { V6_FLAG } else { 0 };
        let host: u128 = host.into();
        let word = host_key | family | u64::from(measure) << 8 | bucket;
        Self { word, address: [host as u64, (host >> 64) as u64] }
    }

    pub fn bucket(&self) -> usize {
        (self.word & LOW_BYTE) as usize
    }

    /// Whether one from outside the process is fit to use, with so many measures.
    pub fn is_valid(&self, measures: usize) -> bool {
        self.bucket() < BUCKETS && usize::from(self.host().measure) < measures
    }

    pub fn host(&self) -> Host {
        let [low, high] = self.address.map(u128::from);
        let address = match self.word & V6_FLAG {
            0 => (low as u32).to_ip(),
            _ => (high << 64 | low).to_ip(),
        };
        Host { measure: (self.word >> 8 & 0x7F) as u8, address }
    }
}

/// One cache line of words like a sample's, with the weight in place of the bucket; 0 is free.
type Set = [u64; WAYS];

/// One cache line.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    address: [u64; 2],
    /// Epochs until each bucket expires.
    lives: [u8; BUCKETS],
}

/// A host of the table, as the state file has it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SavedHost {
    /// With bucket 0.
    pub sample: Sample,
    lives: [u8; BUCKETS],
}

impl SavedHost {
    pub fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.chunks_exact(size_of::<Self>()).map(bytemuck::pod_read_unaligned)
    }
}

pub struct Candidates {
    sets: Region<Set>,
    entries: Region<Entry>,
    /// A bit for each set that holds a host, so that a sweep of a sparse table is short.
    occupied: Vec<u64>,
    /// Slices in an epoch, and those that have passed of this one.
    epoch: u32,
    elapsed: u32,
    life: u8,
    /// For each epoch of the window, newest first.
    evictions: VecDeque<Evictions>,
}

#[derive(Clone, Copy, Default)]
struct Evictions {
    count: u64,
    heaviest: u64,
}

impl Candidates {
    pub fn new(capacity: u32, slices: u32) -> Result<Self> {
        let (sets, epoch) = ((capacity as usize).div_ceil(WAYS), slices.div_ceil(EPOCHS));
        Ok(Self {
            sets: Region::new(sets, [0; WAYS])?,
            entries: Region::new(sets * WAYS, Entry::zeroed())?,
            occupied: vec![0; sets.div_ceil(64)],
            epoch,
            elapsed: 0,
            evictions: [Evictions::default()].into(),
            // Enough for a sample from an epoch's last slice to outlast the window.
            life: ((slices - 1).div_ceil(epoch) + 1) as u8,
        })
    }

    pub fn memory(capacity: u32) -> u64 {
        u64::from(capacity) * (size_of::<u64>() + size_of::<Entry>()) as u64
    }

    pub fn observe(&mut self, samples: &[Sample]) {
        self.observe_for(samples, self.life);
    }

    fn observe_for(&mut self, samples: &[Sample], life: u8) {
        let mut table = Table {
            sets: &mut self.sets,
            entries: &mut self.entries,
            occupied: &mut self.occupied,
            evictions: self.evictions[0],
        };
        with_vectors!(|vector| table.observe(vector, samples, life));
        self.evictions[0] = table.evictions;
    }

    /// Starts the next slice.
    pub fn advance(&mut self) {
        self.elapsed = (self.elapsed + 1) % self.epoch;
        if self.elapsed > 0 {
            return;
        }
        self.evictions.push_front(Evictions::default());
        self.evictions.truncate(self.life.into());
        for set in occupied(&self.occupied.clone()) {
            for (way, word) in self.sets[set].iter_mut().enumerate().filter(|(_, word)| **word != 0)
            {
                let lives = &mut self.entries[set * WAYS + way].lives;
                *lives = lives.map(|life| life.saturating_sub(1));
                let weight = lives.iter().map(|&life| u8::from(life > 0)).sum::<u8>();
                *word = if weight == 0 { 0 } else { *word & !LOW_BYTE | u64::from(weight) };
            }
            if self.sets[set] == [0; WAYS] {
                self.occupied[set / 64] &= !(1 << (set % 64));
            }
        }
    }

    /// The hosts in a range of the table's entries.
    pub fn save(&self, range: std::ops::Range<usize>) -> Vec<SavedHost> {
        let entries = self
            .sets
            .as_flattened()
            .iter()
            .zip(self.entries.iter())
            .take(range.end)
            .skip(range.start);
        let saved = |(word, entry): (&u64, &Entry)| SavedHost {
            sample: Sample { word: word & !LOW_BYTE, address: entry.address },
            lives: entry.lives,
        };
        entries.filter(|(word, _)| **word != 0).map(saved).collect()
    }

    /// Takes back a host that was saved so many slices ago, by a table of any size.
    pub fn restore(&mut self, host: &SavedHost, elapsed: i64) {
        let epochs = (elapsed / i64::from(self.epoch)).clamp(0, u8::MAX.into()) as u8;
        for (bucket, life) in (0..).zip(host.lives).filter(|(_, life)| *life > epochs) {
            let sample = Sample { word: host.sample.word & !LOW_BYTE | bucket, ..host.sample };
            self.observe_for(&[sample], life - epochs);
        }
    }

    /// Whether hosts that would have reached this weight may be missing: one that had was evicted,
    /// or the table turns over so fast that a first sample is often gone before the second comes.
    pub fn is_crowded(&self, weight: u32) -> bool {
        const TURNS: u64 = 16;
        self.evictions.iter().any(|epoch| epoch.heaviest >= weight.into())
            || self.evictions.iter().map(|epoch| epoch.count).sum::<u64>()
                > TURNS * self.entries.len() as u64
    }

    /// The hosts of at least this weight, which must be 1 or more, each with its own.
    pub fn at_least(&self, weight: u32) -> impl Iterator<Item = (Host, u32)> {
        let (words, entries) = (self.sets.as_flattened(), &*self.entries);
        let weight_of = move |index: usize| (words[index] & LOW_BYTE) as u32;
        let indexes = occupied(&self.occupied).flat_map(|set| set * WAYS..(set + 1) * WAYS);
        let heavy = indexes.filter(move |&index| weight_of(index) >= weight);
        let host = move |index: usize| {
            Sample { word: words[index], address: entries[index].address }.host()
        };
        heavy.map(move |index| (host(index), weight_of(index)))
    }
}

fn occupied(bitmap: &[u64]) -> impl Iterator<Item = usize> {
    bitmap.iter().enumerate().flat_map(|(index, &word)| {
        let unvisited = |bits: u64| Some(bits).filter(|&bits| bits != 0);
        std::iter::successors(unvisited(word), move |bits| unvisited(bits & (bits - 1)))
            .map(move |bits| index * 64 + bits.trailing_zeros() as usize)
    })
}

/// The arrays of [`Candidates`], as plain slices for the hot loop.
struct Table<'a> {
    sets: &'a mut [Set],
    entries: &'a mut [Entry],
    occupied: &'a mut [u64],
    evictions: Evictions,
}

impl Table<'_> {
    /// A sample costs two cache misses, the second known only after the first. So each sample is
    /// visited three times, a few places apart: to fetch its set, to fetch its entry, to mark it.
    #[inline(always)]
    fn observe(&mut self, vector: impl Vector, samples: &[Sample], life: u8) {
        const AHEAD: usize = 16;
        let mut found = [0; AHEAD];
        for step in 0..samples.len() + AHEAD {
            if let Some(sample) = samples.get(step + AHEAD) {
                prefetch(self.sets, self.set_of(sample));
            }
            if let Some(sample) = samples.get(step.wrapping_sub(AHEAD)) {
                self.mark(vector, found[step % AHEAD], sample, life);
            }
            if let Some(sample) = samples.get(step) {
                found[step % AHEAD] = self.index_of(vector, sample);
                prefetch(self.entries, found[step % AHEAD]);
            }
        }
    }

    #[inline(always)]
    fn set_of(&self, sample: &Sample) -> usize {
        let bits = (sample.word & HOST_BITS).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        ((bits * self.sets.len() as u64) >> 32) as usize
    }

    /// Where the sample's host is, or else the place of the lightest in its set.
    #[inline(always)]
    fn index_of(&self, vector: impl Vector, sample: &Sample) -> usize {
        let set = self.set_of(sample);
        let ((low, high), (ways, _)) =
            (vector.halves(&self.sets[set]), vector.halves(&[0, 1, 2, 3, 4, 5, 6, 7]));
        let is_host =
            low.xor(sample.word as u32).shr(8).or(high.xor((sample.word >> 32) as u32)).equals(0);
        let cost = is_host.select(vector.splat(0), low.and(LOW_BYTE as u32).add(1));
        // Ties go to a way that differs from host to host, or all newcomers would fight over one.
        let turn = (sample.word >> 16) as usize % WAYS;
        let best = cost.mul(WAYS as u32).add(ways.xor(turn as u32)).least();
        set * WAYS + ((best as usize % WAYS) ^ turn)
    }

    #[inline(always)]
    fn mark(&mut self, vector: impl Vector, mut index: usize, sample: &Sample, life: u8) {
        if !is_of(self.sets.as_flattened()[index], sample) {
            // The set may have changed since the place was chosen.
            index = self.index_of(vector, sample);
        }
        let (word, entry) = (&mut self.sets.as_flattened_mut()[index], &mut self.entries[index]);
        if !is_of(*word, sample) {
            self.evictions.count += u64::from(*word != 0);
            self.evictions.heaviest = self.evictions.heaviest.max(*word & LOW_BYTE);
            *word = sample.word & !LOW_BYTE;
            *entry = Entry { address: sample.address, lives: [0; BUCKETS] };
            self.occupied[index / WAYS / 64] |= 1 << (index / WAYS % 64);
        }
        *word += u64::from(entry.lives[sample.bucket()] == 0);
        entry.lives[sample.bucket()] = life;
    }
}

#[inline(always)]
fn is_of(word: u64, sample: &Sample) -> bool {
    word ^ sample.word <= LOW_BYTE
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(host: u32, bucket: u64) -> Sample {
        let key = u128::from(host).digest([1, 2]) << 16;
        Sample::new(key, 0, host, (bucket << 32).div_ceil(BUCKETS as u64) as u32)
    }

    #[test]
    fn a_repeated_pair_weighs_one() {
        let mut table = Candidates::new(64, 10).unwrap();
        table.observe(&[sample(7, 3); 100]);
        assert_eq!(Vec::from_iter(table.at_least(1)), [(sample(7, 0).host(), 1)]);
    }

    #[test]
    fn a_host_stays_for_the_window_and_not_much_longer() {
        for (k, start) in [(1, 0), (5, 2), (33, 0), (33, 1), (300, 0), (300, 9), (32767, 1023)] {
            let mut table = Candidates::new(64, k).unwrap();
            (0..start).for_each(|_| table.advance());
            table.observe(&[sample(7, 0)]);
            let mut stayed = 0;
            while table.at_least(1).next().is_some() {
                table.advance();
                stayed += 1;
            }
            assert!((k..=k + k / 16).contains(&stayed), "k = {k}: {stayed}");
        }
    }

    #[test]
    fn a_sweep_evicts_only_its_own_kind() {
        let mut table = Candidates::new(1024, 10).unwrap();
        let heavy: Vec<_> = (0..100).flat_map(|host| [sample(host, 0), sample(host, 1)]).collect();
        table.observe(&heavy);
        table.observe(&(1000..100_000).map(|host| sample(host, 0)).collect::<Vec<_>>());
        assert_eq!(table.at_least(2).count(), 100);
    }
}
