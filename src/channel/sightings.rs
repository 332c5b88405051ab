//! What a source tells the worker of its sampled packets, for rates and for the evidence of alerts.

use std::net::IpAddr;

use sketch::Host;
use wire::packet::{End, FirstBytes, Transport};

use super::HostVolume;

/// A host's peers fall into this many buckets by their draws. The peer with the least draw in a
/// bucket stands for the bucket, so a sample weighs peers and not packets.
pub const PEER_BUCKETS: usize = 128;

/// One packet of a sampled peer.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub host: Host,
    pub host_end: End,
    /// The address at the packet's other end.
    pub peer: IpAddr,
    /// The hash of the host and of what it counts as one peer. Under a rate it is a random number, which
    /// is lower for heavier packets.
    pub draw: u32,
    pub transport: Transport,
    /// Whether the packet stands for a flow that includes a whole TCP handshake.
    pub is_conversation: bool,
    /// Whether the measure counts the packet. One that goes the other way, or fails the match, only shows
    /// who began a conversation and who answered.
    pub is_counted: bool,
    pub bytes: FirstBytes,
}

pub fn peer_bucket(draw: u32) -> usize {
    draw as usize % PEER_BUCKETS
}

/// The sightings and the volumes in one batch. The lists never grow beyond their first capacity, and take no memory until
/// they are written to.
pub struct Sightings {
    pub packets: Vec<Sighting>,
    pub volumes: Vec<HostVolume>,
}

impl Sightings {
    const PACKETS: usize = 1024;
    const VOLUMES: usize = 4096;
    pub const MEMORY: usize =
        Self::PACKETS * size_of::<Sighting>() + Self::VOLUMES * size_of::<HostVolume>();

    pub(super) fn new() -> Self {
        Self {
            packets: Vec::with_capacity(Self::PACKETS),
            volumes: Vec::with_capacity(Self::VOLUMES),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty() && self.volumes.is_empty()
    }

    /// Returns how many more entries fit, of whichever kind.
    #[inline]
    pub(super) fn room(&self) -> usize {
        (Self::PACKETS - self.packets.len()).min(Self::VOLUMES - self.volumes.len())
    }

    pub(super) fn clear(&mut self) {
        self.packets.clear();
        self.volumes.clear();
    }
}
