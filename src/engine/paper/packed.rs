//! An array of counters that takes just their bits.

use anyhow::Result;
use sketch::huge_array::HugeArray;

pub struct Packed {
    bytes: HugeArray<u8>,
    bits: usize,
    length: usize,
}

impl Packed {
    /// `bits` is up to 57, or 64: a counter must lie within eight bytes.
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

    pub fn memory(length: usize, bits: u32) -> u64 {
        (length.max(8) as u64 * u64::from(bits)).div_ceil(8) + 8
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// The eight bytes around a counter: where they start, their value, and the counter's shift.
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
