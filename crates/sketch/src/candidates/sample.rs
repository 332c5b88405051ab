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

/// The bucket of a pair with this draw.
#[inline(always)]
pub fn bucket_of(draw: u32) -> u32 {
    ((u64::from(draw) * BUCKETS as u64) >> 32) as u32
}

/// A sampled pair, with the address that its item cannot give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct SampledPair {
    /// From the top: 48 bits of host key, 1 for IPv6, 7 of measure, 8 of bucket.
    pub word: u64,
    /// The host as a number, low half first.
    pub address: [u64; 2],
}

impl SampledPair {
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

    #[inline(always)]
    pub fn host_key(&self) -> HostKey {
        HostKey::in_word(self.word)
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
        Host { measure: (self.word >> MEASURE_SHIFT & MEASURE_BITS) as u8, address }
    }
}
