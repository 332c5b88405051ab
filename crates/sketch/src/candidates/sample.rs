//! A sampled pair. Its bytes are part of the cluster's messages and of the state file.

use bytemuck::{Pod, Zeroable};

use super::BUCKETS;
use crate::Host;
use crate::hash::Address;
use crate::item::HostKey;

const V6_FLAG: u64 = 1 << 15;
const MEASURE_SHIFT: u32 = 8;
const MEASURE_BITS: u64 = 0x7F;
/// The low byte of a word is a sample's bucket, or an entry's weight.
pub(super) const LOW_BYTE: u64 = 0xFF;

/// Returns the bucket of a pair, from the top bits of its [`draw`](crate::hash::Pair::draw).
#[inline(always)]
pub fn bucket_of(draw: u32) -> u32 {
    ((u64::from(draw) * BUCKETS as u64) >> 32) as u32
}

/// A sampled pair, with the address that its item cannot give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct SampledPair {
    /// Four fields, highest first: 48 bits of host key, 1 bit that is set for IPv6, 7 bits of
    /// measure, and 8 bits of bucket.
    pub word: u64,
    /// The host as a number, low half first.
    pub address: [u64; 2],
}

impl SampledPair {
    /// Creates the sample of one of `host`'s pairs. The pair's `draw` chooses the bucket.
    #[inline(always)]
    pub fn new<A: Address>(host_key: HostKey, measure: u8, host: A, draw: u32) -> Self {
        let family = if A::IS_V6 { V6_FLAG } else { 0 };
        let host: u128 = host.into();
        let word = host_key.bits()
            | family
            | u64::from(measure) << MEASURE_SHIFT
            | u64::from(bucket_of(draw));
        Self { word, address: [host as u64, (host >> 64) as u64] }
    }

    /// Returns the key of the pair's host.
    #[inline(always)]
    pub fn host_key(&self) -> HostKey {
        HostKey::in_word(self.word)
    }

    /// Returns the bucket that the sample marks.
    pub fn bucket(&self) -> usize {
        (self.word & LOW_BYTE) as usize
    }

    /// Returns whether the sample's bucket exists and its measure is below `measures`. A sample
    /// from outside the process must pass this test before it is used.
    pub fn is_valid(&self, measures: usize) -> bool {
        self.bucket() < BUCKETS && usize::from(self.host().measure) < measures
    }

    /// Returns the measure and the address of the pair's host.
    pub fn host(&self) -> Host {
        let [low, high] = self.address.map(u128::from);
        let address = match self.word & V6_FLAG {
            0 => (low as u32).to_ip(),
            _ => (high << 64 | low).to_ip(),
        };
        Host { measure: (self.word >> MEASURE_SHIFT & MEASURE_BITS) as u8, address }
    }
}
