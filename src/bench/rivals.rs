//! Two other ways to count peers, for comparison.

use std::hash::BuildHasher;

use anyhow::Result;
use foldhash::quality::FixedState;
use sketch::huge_array::HugeArray;

fn hash(value: impl std::hash::Hash) -> u64 {
    FixedState::with_seed(1).hash_one(value)
}

/// The GSE sketch, in which each host has a virtual bitmap within one shared pool of bits. A bit
/// has no age, so the pool must be reset for each window.
pub struct BitPool {
    words: HugeArray<u64>,
    slots: u64,
    /// How many bits of the pool are set.
    ones: u64,
}

impl BitPool {
    pub fn new(bytes: usize, slots: u32) -> Result<Self> {
        Ok(Self { words: HugeArray::new(bytes / 8, 0)?, slots: slots.into(), ones: 0 })
    }

    /// Returns the index of the word that holds a host's slot, and the mask of the slot's bit.
    fn locate(&self, host: u32, slot: u64) -> (usize, u64) {
        let bit = hash((host, slot));
        ((bit >> 6) as usize % self.words.len(), 1 << (bit % 64))
    }

    pub fn insert(&mut self, host: u32, peer: u32) {
        let (word, bit) = self.locate(host, hash(peer) % self.slots);
        self.ones += u64::from(self.words[word] & bit == 0);
        self.words[word] |= bit;
    }

    /// Returns the estimate of the host's peers, g · (ln Zp − ln Zv), where Zp and Zv are the
    /// shares of zeros in the pool and in the host's slots.
    pub fn count(&self, host: u32) -> f64 {
        let places = (0..self.slots).map(|slot| self.locate(host, slot));
        let zeros = places.filter(|&(word, bit)| self.words[word] & bit == 0).count().max(1);
        let pool = 1.0 - self.ones as f64 / (64 * self.words.len()) as f64;
        self.slots as f64 * (pool.ln() - (zeros as f64 / self.slots as f64).ln())
    }
}

/// One host's Sliding HyperLogLog, after Chabchoub and Hébrail: each register keeps the ranks that
/// may yet be its maximum, with their slices.
pub struct SlidingHll(Vec<Vec<(u32, u8)>>);

impl SlidingHll {
    pub fn new(registers: usize) -> Self {
        Self(vec![Vec::new(); registers])
    }

    pub fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }

    /// Records `peer` in `slice`, which must not be before the slice of an earlier call.
    pub fn insert(&mut self, slice: u32, peer: u32) {
        let bits = hash(peer);
        let registers = self.0.len();
        let list = &mut self.0[bits as u32 as usize % registers];
        let rank = bits.leading_zeros() as u8 + 1;
        while list.pop_if(|(_, older)| *older <= rank).is_some() {}
        if list.last().is_none_or(|(last, _)| *last < slice) {
            list.push((slice, rank));
        }
    }

    /// Returns the bytes that the sketch would take if packed tightly: four for the host's address,
    /// one for each list's length, and two for each entry.
    pub fn bytes(&self) -> usize {
        4 + self.0.iter().map(|list| 1 + 2 * list.len()).sum::<usize>()
    }

    /// Returns the estimate of the distinct peers in the slices from `first` on.
    pub fn count(&self, first: u32) -> f64 {
        let m = self.0.len() as f64;
        let ranks = self
            .0
            .iter()
            .map(|list| list.iter().find(|(slice, _)| *slice >= first).map_or(0, |entry| entry.1));
        let (sum, empty) = ranks.fold((0.0, 0.0), |(sum, empty), rank| {
            (sum + 0.5f64.powi(rank.into()), empty + f64::from(rank == 0))
        });
        // This is HyperLogLog's estimate, with linear counting in its place for small counts.
        let raw = 0.7213 / (1.0 + 1.079 / m) * m * m / sum;
        if raw <= 2.5 * m && empty > 0.0 { m * (m / empty).ln() } else { raw }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_count_well_with_room_enough() {
        let mut bits = BitPool::new(1 << 20, 4096).unwrap();
        let mut hll = SlidingHll::new(4096);
        for peer in 0..6000 {
            bits.insert(7, peer);
            hll.insert(peer / 1000, peer);
        }
        for (count, truth) in
            [(bits.count(7), 6000.0), (hll.count(0), 6000.0), (hll.count(4), 2000.0)]
        {
            assert!((count / truth - 1.0f64).abs() < 0.05, "{count} for {truth}");
        }
        assert!(bits.count(8).abs() < 10.0);
    }
}
