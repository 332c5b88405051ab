//! Keyed hashes of hosts, peers and ports. Those of hosts and peers are part of the state file's format.

use std::net::IpAddr;

use ipnet::IpNet;

/// An odd multiplier with well-mixed bits: the golden ratio, as a fraction of 2^64.
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;

/// Returns a hash of two words. Both halves of a 128-bit product go into it, so that every bit of the
/// words reaches every bit.
#[inline(always)]
pub fn mix(hash: u64, more: u64) -> u64 {
    let product = u128::from(hash ^ more) * u128::from(MIXER);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
pub fn mix_address(hash: u64, address: u128) -> u64 {
    mix(mix(hash, address as u64), (address >> 64) as u64)
}

#[inline(always)]
pub fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The prefix lengths of a *block*, for IPv4 and IPv6. A known peer's cell says which block its host is in,
/// so that an attack on a subnet can be forgotten for all the hosts in it.
const BLOCK_LENGTHS: [u8; 2] = [24, 48];

/// Returns the blocks that a host has addresses in, up to as many as [`block_bits`] can tell apart.
pub(super) fn blocks_of(host: IpNet) -> impl Iterator<Item = IpNet> {
    let length = BLOCK_LENGTHS[usize::from(host.addr().is_ipv6())];
    let whole = IpNet::new_assert(host.addr(), host.prefix_len().min(length)).trunc();
    whole.subnets(length).into_iter().flatten().take(1 << u16::BITS)
}

/// Returns a keyed hash of the block in which a host begins.
#[inline]
pub(super) fn block_bits(key: u64, host: IpNet) -> u16 {
    let host_bits = host.max_prefix_len() - BLOCK_LENGTHS[usize::from(host.addr().is_ipv6())];
    mix(key, (number_of(host.network()) >> host_bits) as u64) as u16
}

/// A keyed hash of a host, from which the hashes of its peers and ports follow. Its lowest 16 bits are its
/// [`block_bits`].
#[derive(Clone, Copy)]
pub struct HostId(pub(super) u64);

impl HostId {
    #[inline]
    pub(super) fn new(key: u64, host: IpNet) -> Self {
        let shape = u64::from(host.max_prefix_len()) << 8 | u64::from(host.prefix_len());
        let hash = mix_address(mix(key, shape), number_of(host.network()));
        Self(hash << u16::BITS | u64::from(block_bits(key, host)))
    }

    #[inline(always)]
    pub(super) fn block_bits(self) -> u16 {
        self.0 as u16
    }

    /// Returns the hash of one of the host's peers.
    #[inline(always)]
    pub(super) fn peer(self, address: u128) -> u64 {
        mix_address(self.0, address)
    }
}
