//! Amounts of traffic, which sources add up by host for rates and for evidence.

use std::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};
use sketch::Host;

use crate::support::amount::Unit;

/// An amount of traffic, as a sample shows it. The bytes are those of its IP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Volume {
    pub packets: f64,
    pub bytes: f64,
    /// The variance that sampling gives to [`Self::amount`], in the unit of the host's measure. It is
    /// infinite if the sampling is unknown, and the volume so only a lower bound.
    pub variance: f64,
}

impl Volume {
    #[inline]
    pub fn add(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.variance += more.variance;
    }

    /// Returns its bits for a rate of bits, and otherwise its packets.
    #[inline]
    pub fn amount(self, unit: Unit) -> f64 {
        if unit == Unit::BitsPerSecond { 8.0 * self.bytes } else { self.packets }
    }

    /// Returns one of `parts` equal parts. Their errors all go the same way, so a part's variance is not
    /// divided by the square. Any number of parts then has at least its true variance.
    pub fn part(self, parts: u64) -> Self {
        let [packets, bytes, variance] =
            [self.packets, self.bytes, self.variance].map(|whole| whole / parts as f64);
        Self { packets, bytes, variance }
    }
}

/// A host, in bytes that are part of the formats of cluster messages and of the state file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct PackedHost {
    /// An IPv4 address is stored in its IPv4-mapped form.
    address: [u8; 16],
    is_v6: u32,
    measure: u32,
}

impl PackedHost {
    #[inline]
    pub fn new(Host { measure, address }: Host) -> Self {
        let mapped = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped(),
            IpAddr::V6(v6) => v6,
        };
        Self { address: mapped.octets(), is_v6: address.is_ipv6().into(), measure: measure.into() }
    }

    #[inline]
    pub fn measure(self) -> u8 {
        self.measure as u8
    }

    pub fn get(self) -> Host {
        let address = IpAddr::V6(Ipv6Addr::from(self.address));
        let address = if self.is_v6 == 0 { address.to_canonical() } else { address };
        Host { measure: self.measure(), address }
    }
}

/// Some of a host's traffic in one slice. A host can have several of these in a slice.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct HostVolume {
    pub host: PackedHost,
    pub volume: Volume,
}

impl HostVolume {
    /// Returns whether it could have come from a meter, for bytes that come from the network.
    pub fn is_valid(&self, measures: usize) -> bool {
        const MOST: f64 = 1e30;
        let Volume { packets, bytes, variance } = self.volume;
        PackedHost::new(self.host.get()) == self.host
            && usize::from(self.host.measure()) < measures
            && (0.0..MOST).contains(&packets)
            && (0.0..MOST).contains(&bytes)
            && variance >= 0.0
    }
}
