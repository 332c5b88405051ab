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

/// The prefix lengths of a host's *neighbourhood*, for IPv4 and IPv6.
const NEIGHBOURHOOD_LENGTHS: [u8; 2] = [24, 48];
/// The bits of a [`HostId::label`] that are a hash of the neighbourhood, so that an attack on a subnet can be
/// forgotten for all the hosts in it. The others are a hash of the host itself.
pub(super) const OF_NEIGHBOURHOOD: u16 = 0xFFC0;

/// Returns the neighbourhoods that a subnet has addresses in. A few thousand have nearly every hash, so it
/// stops there.
pub(super) fn neighbourhoods_in(subnet: IpNet) -> impl Iterator<Item = IpNet> {
    let length = NEIGHBOURHOOD_LENGTHS[usize::from(subnet.addr().is_ipv6())];
    let whole = IpNet::new_assert(subnet.addr(), subnet.prefix_len().min(length)).trunc();
    whole.subnets(length).into_iter().flatten().take(4096)
}

/// A keyed hash of a host, from which the hashes of its peers and ports follow.
#[derive(Clone, Copy)]
pub struct HostId(pub(super) u64);

impl HostId {
    #[inline]
    pub(super) fn new(key: u64, host: IpNet) -> Self {
        let address = number_of(host.network());
        let shape = u64::from(host.max_prefix_len()) << 8 | u64::from(host.prefix_len());
        let own = mix_address(mix(key, shape), address);
        let length = NEIGHBOURHOOD_LENGTHS[usize::from(host.addr().is_ipv6())];
        let neighbourhood = mix(key, (address >> (host.max_prefix_len() - length)) as u64);
        let shared = u64::from(OF_NEIGHBOURHOOD);
        Self(own & !shared | neighbourhood & shared)
    }

    /// Returns the 16 bits by which the cells of the host's known peers name it.
    #[inline(always)]
    pub(super) fn label(self) -> u16 {
        self.0 as u16
    }

    /// Returns the hash of one of the host's peers.
    #[inline(always)]
    pub(super) fn peer(self, address: u128) -> u64 {
        mix_address(self.0, address)
    }
}
