//! An array of counters that takes just their bits.

use anyhow::Result;
use sketch::huge_array::HugeArray;

/// `length` counters of `bits` bits each, with no padding between them.
pub struct Packed {
    bytes: HugeArray<u8>,
    bits: usize,
    length: usize,
}

impl Packed {
    /// Creates `length` counters that all hold `value`. `bits` must be at most 57, or exactly 64,
    /// so that every counter lies within eight bytes.
    pub fn new(length: usize, bits: u32, value: u64) -> Result<Self> {
        let size = Self::memory(length, bits) as usize;
        let bits = bits as usize;
        let mut packed = Self { bytes: HugeArray::new(size, 0)?, bits, length };
        // Eight counters fill whole bytes, and the rest repeats those.
        (0..8).for_each(|index| packed.set(index, value));
        let mut filled = bits;
        while filled < size {
            packed.bytes.copy_within(..filled.min(size - filled), filled);
            filled *= 2;
        }
        Ok(packed)
    }

    /// Returns the bytes that `length` counters take. Eight spare bytes let the last counter be
    /// read as a whole word.
    pub fn memory(length: usize, bits: u32) -> u64 {
        (length.max(8) as u64 * u64::from(bits)).div_ceil(8) + 8
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Finds the eight bytes that hold a counter. Returns the index of the first byte, the bytes as
    /// a word, and the counter's shift within that word.
    #[inline]
    fn word(&self, index: usize) -> (usize, u64, usize) {
        let byte = index * self.bits / 8;
        let shift = index * self.bits % 8;
        (byte, bytemuck::pod_read_unaligned::<u64>(&self.bytes[byte..byte + 8]).to_le(), shift)
    }

    #[inline]
    fn mask(&self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    #[inline]
    pub fn get(&self, index: usize) -> u64 {
        let (_, word, shift) = self.word(index);
        word >> shift & self.mask()
    }

    #[inline]
    pub fn set(&mut self, index: usize, value: u64) {
        let (byte, word, shift) = self.word(index);
        let word = word & !(self.mask() << shift) | value << shift;
        self.bytes[byte..byte + 8].copy_from_slice(&word.to_le_bytes());
    }
}
