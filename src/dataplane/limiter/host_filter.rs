//! Rules out the frames that no limit is for: a Bloom filter with one hash.

use ipnet::IpNet;
use sketch::simd::{Lanes, Plain, Simd, WIDTH, set_bits};
use wire::packet::{BURST, End, Headers};

use crate::gate::number_of;

/// The set has 2^this bits.
const SET_BITS: u32 = 16;
const WORDS: usize = 1 << (SET_BITS - u32::BITS.ilog2());
/// The golden ratio, as a fraction of 2^64.
const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;

/// A set of hosts that are at one end of a packet, and are prefixes of one length.
pub struct HostFilter {
    end: End,
    is_v6: bool,
    mask: u128,
    /// By the top bits of a host's hash, whether it may be in the set. A word's first bit is its highest,
    /// so that a shift to the left brings any bit to where [`Simd::top_bits`] reads it.
    words: Box<[u32; WORDS]>,
}

impl HostFilter {
    /// Returns an empty set, for hosts like this one.
    pub fn new(end: End, host: IpNet) -> Self {
        Self {
            end,
            is_v6: host.addr().is_ipv6(),
            mask: number_of(host.netmask()),
            words: Box::new([0; _]),
        }
    }

    pub fn insert(&mut self, host: u128) {
        let (word, bit) = place_of(Plain::one(hash(host)));
        self.words[word.get() as usize] |= 1 << 31 >> bit.get();
    }

    /// Returns a bit for each frame whose host may be in the set.
    /// `hashes` gets each host's [`hash`].
    #[inline(always)]
    pub fn possible_frames(
        &self,
        simd: impl Simd,
        headers: &Headers,
        hashes: &mut [u32; BURST],
    ) -> u32 {
        let of_family = if self.is_v6 { headers.v6_frames() } else { headers.v4_frames() };
        if self.is_v6 {
            for place in set_bits(of_family) {
                hashes[place] = hash(self.host(headers, place));
            }
        } else {
            for (number, eight) in headers.v4_addresses.as_chunks::<WIDTH>().0.iter().enumerate() {
                let (sources, destinations) = simd.halves(&bytemuck::cast(*eight));
                let ends = if self.end == End::Source { sources } else { destinations };
                mix(ends.swap_bytes().and(self.mask as u32)).write(hashes, number * WIDTH);
            }
        }
        let mut in_set = 0;
        for first in (0..BURST).step_by(WIDTH) {
            let (word, bit) = place_of(simd.read(hashes, first));
            in_set |= u32::from(word.gather(&self.words).shl_each(bit).top_bits()) << first;
        }
        in_set & of_family
    }

    /// Takes the first of some `possible` frames out of that set, with all others that have its host. Returns the host
    /// and those frames. `hashes` is as [`Self::possible_frames`] has left it.
    #[inline(always)]
    pub fn take_host(
        &self,
        simd: impl Simd,
        headers: &Headers,
        hashes: &[u32; BURST],
        possible: &mut u32,
    ) -> Option<(u128, u32)> {
        let first = set_bits(*possible).next()?;
        let host = self.host(headers, first);
        let mut frames = 0;
        for place in (0..BURST).step_by(WIDTH) {
            frames |= u32::from(simd.read(hashes, place).equals(hashes[first]).top_bits()) << place;
        }
        frames &= *possible;
        // Only IPv6 hosts can share a hash.
        if self.is_v6 {
            for place in set_bits(frames).filter(|&place| self.host(headers, place) != host) {
                frames &= !(1 << place);
            }
        }
        *possible &= !frames;
        Some((host, frames))
    }

    /// Returns the host of a frame that is of the set's family.
    #[inline(always)]
    pub fn host(&self, headers: &Headers, place: usize) -> u128 {
        headers.address(self.end, place) & self.mask
    }
}

/// Returns a host's hash, of which the top bits are the well-mixed ones.
#[inline(always)]
pub fn hash(host: u128) -> u32 {
    mix(Plain::one(fold(host))).get()
}

/// Folds a host into 32 bits. The upper 96 are mixed down, with each product's good top half moved to where the
/// next part meets it. For IPv4 they are 0, so its address stays as it is.
#[inline(always)]
fn fold(host: u128) -> u32 {
    let high = ((host >> 64) as u64).wrapping_mul(GOLDEN_RATIO).rotate_left(32);
    let upper = (high ^ (host >> 32) as u32 as u64).wrapping_mul(GOLDEN_RATIO);
    (upper >> 32) as u32 ^ host as u32
}

/// Multiples of the golden ratio fall evenly, so the hosts of one network do not collide.
#[inline(always)]
fn mix<L: Lanes>(folded: L) -> L {
    folded.mul((GOLDEN_RATIO >> 32) as u32)
}

/// Returns the word of the set that a hash falls in, and the bit in that word.
#[inline(always)]
fn place_of<L: Lanes>(hash: L) -> (L, L) {
    let place = hash.shr(u32::BITS - SET_BITS);
    (place.shr(u32::BITS.ilog2()), place.and(u32::BITS - 1))
}
