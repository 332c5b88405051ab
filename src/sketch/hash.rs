//! Keyed hashes: from a host and a peer to the items that record them.
//!
//! An item is 48 bits of host key over 16 bits that number a slot among all the host's tiers.
//! These functions are part of the state file's and the cluster's formats.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::BitAnd;

use super::Host;
use crate::config::{self, MAX_MEASURES};

/// The bits of an item that name its host.
pub const HOST_BITS: u64 = !0xFFFF;
/// Each tier takes one in this many of the peers of the tier below.
pub const TIER_STEP: u32 = 16;

const ODD: [u64; 2] = [0x9E37_79B9_7F4A_7C15, 0xD6E8_FEB8_6659_FD93];

/// Both halves of a 128-bit product, so that every bit of the factors reaches every bit.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// An IPv4 or IPv6 address as a number.
pub trait Address: Copy + Default + Ord + BitAnd<Output = Self> + Into<u128> {
    const IS_V6: bool;
    /// Of the two given, the one for this family.
    fn pick(v4: u32, v6: u128) -> Self;
    fn to_ip(self) -> IpAddr;
    fn digest(self, key: [u64; 2]) -> u64;
}

impl Address for u32 {
    const IS_V6: bool = false;

    #[inline(always)]
    fn pick(v4: u32, _: u128) -> Self {
        v4
    }

    fn to_ip(self) -> IpAddr {
        Ipv4Addr::from(self).into()
    }

    #[inline(always)]
    fn digest(self, key: [u64; 2]) -> u64 {
        fold(u64::from(self) ^ key[0], ODD[0])
    }
}

impl Address for u128 {
    const IS_V6: bool = true;

    #[inline(always)]
    fn pick(_: u32, v6: u128) -> Self {
        v6
    }

    fn to_ip(self) -> IpAddr {
        Ipv6Addr::from(self).into()
    }

    #[inline(always)]
    fn digest(self, key: [u64; 2]) -> u64 {
        fold(fold((self >> 64) as u64 ^ key[1], ODD[1]) ^ self as u64 ^ key[0], ODD[0])
    }
}

/// What a host has distinct ones of: an address, a port or a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer<A> {
    Address(A),
    Port(u16),
    /// The two ends in rising order, so that both directions are one, and the protocol.
    Flow([(A, u16); 2], u8),
}

/// The hash functions of one measure.
#[derive(Clone, Copy)]
pub struct Hasher {
    host_key: [u64; 2],
    peer_key: [u64; 2],
    slots: u32,
    tiers: u32,
}

impl Hasher {
    /// One for each possible measure.
    pub fn all(sketch: &config::Sketch) -> [Self; MAX_MEASURES] {
        let mut state = sketch.key();
        let mut draw = move || {
            state = state.wrapping_add(ODD[0]);
            fold(fold(state, ODD[1]) ^ state, ODD[0])
        };
        std::array::from_fn(|_| Self {
            host_key: [draw(), draw()],
            peer_key: [draw(), draw()],
            slots: sketch.slots,
            tiers: sketch.tiers,
        })
    }

    /// The item of a host's first slot.
    #[inline(always)]
    pub fn host_key<A: Address>(&self, host: A) -> u64 {
        host.digest(self.host_key) << 16
    }

    /// [`Self::host_key`], for either family.
    pub fn key_of(hashers: &[Self], host: Host) -> u64 {
        let hasher = &hashers[usize::from(host.measure)];
        match host.address {
            IpAddr::V4(address) => hasher.host_key(address.to_bits()),
            IpAddr::V6(address) => hasher.host_key(address.to_bits()),
        }
    }

    /// The bits from which a pair's slots and tiers are drawn. They depend on the host too, so
    /// that hosts with the same peers do not share their errors.
    #[inline(always)]
    pub fn pair<A: Address>(&self, host_key: u64, peer: Peer<A>) -> u64 {
        let key = self.peer_key;
        let digest = match peer {
            Peer::Address(address) => address.digest(key),
            Peer::Port(port) => u32::from(port).digest(key),
            Peer::Flow([(first, from), (second, to)], protocol) => {
                let rest = u64::from(from) << 24 | u64::from(to) << 8 | u64::from(protocol);
                second.digest([fold(first.digest(key) ^ rest, ODD[1]), key[1]])
            }
        };
        fold(digest ^ host_key, ODD[1])
    }

    /// The pair's slot in tier 0.
    #[inline(always)]
    pub fn slot(&self, pair: u64) -> u32 {
        (((pair >> 32) * u64::from(self.slots)) >> 32) as u32
    }

    /// The pair's slot in each further tier that it reaches: none, 15 times out of 16.
    #[inline(always)]
    pub fn upper_slots(&self, pair: u64, mut each: impl FnMut(u32)) {
        if !pair.is_multiple_of(u64::from(TIER_STEP)) {
            return;
        }
        let mut bits = pair;
        for tier in 1..self.tiers.min(pair.trailing_zeros() / TIER_STEP.ilog2() + 1) {
            bits = fold(bits, ODD[0]);
            each(tier * self.slots + self.slot(bits));
        }
    }
}
