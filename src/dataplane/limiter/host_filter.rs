//! Rules out the frames that no limit is for: a Bloom filter with one hash.

use std::net::IpAddr;

use ipnet::IpNet;
use sketch::simd::{Lanes, Plain, Simd, WIDTH, set_bits};
use wire::packet::End;

use crate::dataplane::addresses::{Addresses, MOST_FRAMES};

/// The set has 2^this bits.
const SET_BITS: u32 = 16;
const WORDS: usize = 1 << (SET_BITS - u32::BITS.ilog2());
/// As a fraction of 2^64.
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
    /// An empty set, for hosts like this one.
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

    /// A bit for each frame whose host may be in the set. Which those are is a matter of chance, so they are
    /// found without a branch. `hashes` gets each host's [`hash`].
    #[inline(always)]
    pub fn suspects(
        &self,
        simd: impl Simd,
        addresses: &Addresses,
        hashes: &mut [u32; MOST_FRAMES],
    ) -> u32 {
        let of_family = addresses.of_family(self.is_v6);
        if self.is_v6 {
            for place in set_bits(of_family) {
                hashes[place] = hash(self.host(addresses, place));
            }
        } else {
            for (first, wire) in (0..).step_by(WIDTH).zip(addresses.v4.as_chunks::<WIDTH>().0) {
                let (sources, destinations) = simd.halves(&bytemuck::cast(*wire));
                let ends = if self.end == End::Source { sources } else { destinations };
                mix(ends.swap_bytes().and(self.mask as u32)).write(hashes, first);
            }
        }
        let mut in_set = 0;
        for first in (0..MOST_FRAMES).step_by(WIDTH).take_while(|first| of_family >> first != 0) {
            let (word, bit) = place_of(simd.read(hashes, first));
            in_set |= u32::from(word.gather(&self.words).shl_each(bit).top_bits()) << first;
        }
        in_set & of_family
    }

    /// Of a frame that is of the set's family.
    #[inline(always)]
    pub fn host(&self, addresses: &Addresses, place: usize) -> u128 {
        let end = self.end as usize;
        let address = match self.is_v6 {
            true => addresses.v6_ends(place)[end],
            false => addresses.v4_ends(place)[end].into(),
        };
        address & self.mask
    }
}

pub fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Its top bits are the good ones.
#[inline(always)]
pub fn hash(host: u128) -> u32 {
    mix(Plain::one(fold(host))).get()
}

/// A host in 32 bits. The upper 96 are mixed down, with each product's good top half moved to where the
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

/// A word of the set, and a bit in that.
#[inline(always)]
fn place_of<L: Lanes>(hash: L) -> (L, L) {
    let place = hash.shr(u32::BITS - SET_BITS);
    (place.shr(u32::BITS.ilog2()), place.and(u32::BITS - 1))
}
