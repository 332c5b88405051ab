//! Some of a host's peers, with their packets of one direction.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use wire::matching::{Fields, Numbers};
use wire::packet::{End, Transport, mark};

use super::peers::{PeerPacket, SampledPeer};
use crate::support::time::Slice;

/// One kind of packet of one peer.
#[derive(Clone, Copy)]
pub struct PacketKind {
    /// The number of its peer.
    peer: usize,
    pub transport: Transport,
    /// The least and the most of that kind.
    pub lengths: [u16; 2],
    pub last: Slice,
    /// Whether its peer went on from a SYN. A forged address cannot.
    pub is_in_conversation: bool,
}

impl PacketKind {
    /// Whether the fields take any packet of its kind.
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

#[derive(Clone, Default)]
pub struct PeerSet {
    /// In the order of their peers.
    pub packets: Vec<PacketKind>,
    pub peers: usize,
}

impl PeerSet {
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
            let goes_on = has_tcp_with(mark::SYN) && has_tcp_with(mark::ACK);
            sample.packets.extend(packets().filter(|packet| counts(packet)).map(|packet| {
                PacketKind {
                    peer: sample.peers,
                    transport: packet.transport,
                    lengths: packet.lengths,
                    last: packet.last,
                    is_in_conversation: goes_on && packet.transport.has(mark::HAS_FLAGS),
                }
            }));
            sample.peers += 1;
        }
        sample
    }

    /// The share of its peers that sent such a packet.
    pub fn share_with(&self, holds: impl Fn(&PacketKind) -> bool) -> f64 {
        count_peers(self.packets.iter().filter(|packet| holds(packet))) as f64
            / self.peers.max(1) as f64
    }

    /// To a hundredth. A client's SYN is no part of a SYN flood, though the vector takes it.
    pub fn share_of(&self, vector: &Fields) -> f64 {
        let belongs = |packet: &PacketKind| {
            vector.holds(packet.transport) && !(packet.is_in_conversation && vector.flags.is_some())
        };
        (100.0 * self.share_with(belongs)).round() / 100.0
    }
}

/// The packets must be in the order of their peers.
pub fn count_peers<'a>(packets: impl IntoIterator<Item = &'a PacketKind>) -> usize {
    let mut last = None;
    packets.into_iter().filter(|packet| last.replace(packet.peer) != Some(packet.peer)).count()
}

/// With the number of peers that have it.
pub fn commonest_port(packets: &[PacketKind], end: End) -> Option<(u16, usize)> {
    let mut by_port = BTreeMap::<u16, Vec<&PacketKind>>::new();
    for packet in packets.iter().filter(|packet| packet.transport.has(mark::HAS_PORTS)) {
        by_port.entry(packet.transport.ports[end as usize]).or_default().push(packet);
    }
    let peers = by_port.into_iter().map(|(port, packets)| (port, count_peers(packets)));
    peers.max_by_key(|&(port, peers)| (peers, Reverse(port)))
}
