//! Some of a host's peers, with their packets of one direction.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use wire::matching::{Fields, Numbers};
use wire::packet::{End, Transport, mark};

use super::peers::{PeerPacket, SampledPeer};
use crate::support::time::Slice;

/// One kind of packet of one peer.
#[derive(Clone, Copy)]
pub struct PacketKind {
    /// The number of the packet's peer within its [`PeerSet`].
    pub peer: usize,
    pub address: IpAddr,
    pub transport: Transport,
    /// The shortest and the longest length among the packets of this kind.
    pub lengths: [u16; 2],
    /// When the peer came, and when it last sent this kind.
    pub came: Slice,
    pub last: Slice,
    /// Whether this is the only packet that the peer has sent, as is usual for a forged address.
    pub is_lone: bool,
    /// Whether the peer has been sent a packet of the same protocol.
    pub is_answered: bool,
    /// Whether the host began its conversation with the peer.
    pub is_called: bool,
    /// Whether this is TCP of a peer that went on from a SYN to an ACK, which a forged address
    /// cannot do.
    pub is_in_conversation: bool,
}

impl PacketKind {
    /// Returns a peer's only packet, with these ports and TCP flags, in the slice `came`.
    #[cfg(test)]
    pub fn lone(protocol: u8, ports: [u16; 2], flags: u8, came: u64) -> Self {
        let marks = mark::HAS_PORTS | if flags == 0 { 0 } else { flags | mark::HAS_FLAGS };
        Self {
            peer: 0,
            address: [192, 0, 2, 1].into(),
            transport: Transport { ports, length: 60, protocol, marks },
            lengths: [60; 2],
            came: Slice(came),
            last: Slice(came),
            is_lone: true,
            is_answered: false,
            is_called: false,
            is_in_conversation: false,
        }
    }

    /// Returns such a packet of a peer that was answered, and went on.
    #[cfg(test)]
    pub fn going_on(self) -> Self {
        let is_in_conversation = self.transport.has(mark::HAS_FLAGS);
        Self { is_lone: false, is_answered: true, is_in_conversation, ..self }
    }

    /// Returns whether `fields` match a packet of this kind at any length within `lengths`.
    pub fn may_match(&self, fields: &Fields) -> bool {
        let [shortest, longest] = self.lengths;
        let common = fields
            .length
            .as_ref()
            .and_then(|set| set.in_common(&Numbers::of([shortest..=longest])));
        let length = common.map_or(shortest, |lengths| lengths.ranges()[0].0);
        fields.holds(Transport { length, ..self.transport })
    }
}

/// A set of peers, flattened into their kinds of packet in one direction.
#[derive(Clone, Default)]
pub struct PeerSet {
    /// The packets, grouped by peer as [`count_peers`] needs them.
    pub packets: Vec<PacketKind>,
    /// The number of peers, including those that have no packet in `packets`.
    pub peers: usize,
}

impl PeerSet {
    /// Collects the packets of `peers` that have the host at `host_end`, and that both the measure and
    /// `counts` accept.
    pub fn of<'a>(
        peers: impl Iterator<Item = &'a SampledPeer>,
        host_end: End,
        counts: impl Fn(&PeerPacket) -> bool,
    ) -> Self {
        let mut sample = Self::default();
        for peer in peers {
            let packets = || peer.packets.iter().filter(|packet| packet.host_end == host_end);
            let has_tcp_with = |flag: u8| {
                let looked_at = mark::HAS_FLAGS | mark::SYN | mark::ACK | mark::RST;
                packets().any(|packet| packet.transport.marks & looked_at == mark::HAS_FLAGS | flag)
            };
            let goes_on = peer.has_conversed || has_tcp_with(mark::SYN) && has_tcp_with(mark::ACK);
            sample.packets.extend(
                packets().filter(|packet| packet.is_counted && counts(packet)).map(|packet| {
                    PacketKind {
                        peer: sample.peers,
                        address: peer.address,
                        transport: packet.transport,
                        lengths: packet.lengths,
                        came: peer.first,
                        last: packet.last,
                        is_lone: !packet.is_repeated
                            && !peer.has_conversed
                            && packets().count() == 1,
                        is_answered: peer.packets.iter().any(|other| {
                            other.host_end != host_end
                                && other.transport.protocol == packet.transport.protocol
                        }),
                        is_called: peer.is_called,
                        is_in_conversation: goes_on && packet.transport.has(mark::HAS_FLAGS),
                    }
                }),
            );
            sample.peers += 1;
        }
        sample
    }

    /// Returns a set with a peer for each of these packets.
    #[cfg(test)]
    pub fn with_one_each(packets: impl IntoIterator<Item = PacketKind>) -> Self {
        let packets: Vec<_> =
            (0..).zip(packets).map(|(peer, packet)| PacketKind { peer, ..packet }).collect();
        Self { peers: packets.len(), packets }
    }

    /// Returns the share of the peers that have a packet for which `holds` is true.
    pub fn share_with(&self, holds: impl Fn(&PacketKind) -> bool) -> f64 {
        count_peers(self.packets.iter().filter(|packet| holds(packet))) as f64
            / self.peers.max(1) as f64
    }

    /// Returns the share of the peers that have a packet of `vector`, rounded to a hundredth. A
    /// client's SYN is not counted as part of a SYN flood, though the vector matches it.
    pub fn share_of(&self, vector: &Fields) -> f64 {
        let belongs = |packet: &PacketKind| {
            vector.holds(packet.transport) && !(packet.is_in_conversation && vector.flags.is_some())
        };
        (100.0 * self.share_with(belongs)).round() / 100.0
    }
}

/// Counts the distinct peers of `packets`, which must be grouped by peer.
pub fn count_peers<'a>(packets: impl IntoIterator<Item = &'a PacketKind>) -> usize {
    let mut last = None;
    packets.into_iter().filter(|packet| last.replace(packet.peer) != Some(packet.peer)).count()
}

/// Returns the port at `end` that the most peers have, and the number of those peers. Returns
/// `None` if no packet has ports.
pub fn commonest_port(packets: &[PacketKind], end: End) -> Option<(u16, usize)> {
    let mut by_port = BTreeMap::<u16, Vec<&PacketKind>>::new();
    for packet in packets.iter().filter(|packet| packet.transport.has(mark::HAS_PORTS)) {
        by_port.entry(packet.transport.ports[end as usize]).or_default().push(packet);
    }
    let peers = by_port.into_iter().map(|(port, packets)| (port, count_peers(packets)));
    peers.max_by_key(|&(port, peers)| (peers, Reverse(port)))
}
