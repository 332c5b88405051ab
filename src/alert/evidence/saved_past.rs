//! What a host had before an attack, in the few bytes that are saved with an open alert. Without it, the
//! host's customers would pass for a new vector after a restart.
//!
//! It has kinds of packet and their numbers of peers, and no address. Its JSON is part of the events file.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};
use wire::matching::is_service_port;
use wire::packet::{End, Transport};

use super::past::Past;
use super::sample::{PacketKind, PeerSet};
use crate::channel::PEER_BUCKETS;
use crate::support::time::Slice;

/// The most kinds that are saved for each direction. The rarest are left out.
const MOST_KINDS: usize = 24;

/// The earlier peers, indexed by the host's end of their packets.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedPast([SavedPeers; 2]);

#[derive(Clone, Serialize, Deserialize)]
struct SavedPeers {
    peers: usize,
    kinds: Vec<(Kind, Spread)>,
}

/// The fields of a [`PacketKind`] that the rules ask of an earlier peer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Kind {
    protocol: u8,
    marks: u8,
    /// `None` for a port that only one peer had, as each client has its own.
    ports: [Option<u16>; 2],
    is_lone: bool,
    is_in_conversation: bool,
}

/// How many peers sent a kind, and the least and the greatest of its lengths and of each end's ports.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Spread {
    peers: usize,
    lengths: [u16; 2],
    ports: [[u16; 2]; 2],
}

impl Spread {
    fn add(&mut self, more: Self) {
        let widened = |own: [u16; 2], other: [u16; 2]| [own[0].min(other[0]), own[1].max(other[1])];
        self.peers += more.peers;
        self.lengths = widened(self.lengths, more.lengths);
        self.ports = [0, 1].map(|end| widened(self.ports[end], more.ports[end]));
    }

    /// Returns the ports of the peer with this number, so that all peers together span the ranges evenly.
    fn ports_of(self, number: usize) -> [u16; 2] {
        let steps = self.peers.saturating_sub(1).max(1);
        self.ports.map(|[least, greatest]| {
            least + (usize::from(greatest.saturating_sub(least)) * number / steps) as u16
        })
    }
}

impl SavedPast {
    /// Returns `None` if the earlier peers are not known.
    pub(super) fn of(past: &Past) -> Option<Self> {
        Some(Self(past.earlier.as_ref()?.each_ref().map(SavedPeers::of)))
    }

    /// Returns a past for a sample that starts afresh, so that all its peers are new.
    pub(super) fn restored(&self) -> Past {
        Past { onset: Slice(0), earlier: Some(self.0.each_ref().map(SavedPeers::restored)) }
    }
}

impl SavedPeers {
    fn of(set: &PeerSet) -> Self {
        let mut uses = BTreeMap::<(usize, u16), usize>::new();
        for port in set.packets.iter().flat_map(|own| own.transport.ports.into_iter().enumerate()) {
            *uses.entry(port).or_default() += 1;
        }
        let mut kinds = BTreeMap::<Kind, Spread>::new();
        for packet in &set.packets {
            let Transport { protocol, marks, ports, .. } = packet.transport;
            let PacketKind { is_lone, is_in_conversation, lengths, .. } = *packet;
            let spread = Spread { peers: 1, lengths, ports: ports.map(|port| [port; 2]) };
            let ports = End::BOTH.map(|end| {
                let port = ports[end as usize];
                let is_shared = uses[&(end as usize, port)] > packets_of_peer(set, packet.peer);
                (is_shared || is_service_port(port)).then_some(port)
            });
            let kind = Kind { protocol, marks, ports, is_lone, is_in_conversation };
            kinds.entry(kind).and_modify(|all| all.add(spread)).or_insert(spread);
        }
        let mut kinds: Vec<_> = kinds.into_iter().collect();
        kinds.sort_by_key(|(_, spread)| Reverse(spread.peers));
        kinds.truncate(MOST_KINDS);
        Self { peers: set.peers, kinds }
    }

    /// Deals the kinds out to the peers in turn, so that they overlap as little as they can.
    fn restored(&self) -> PeerSet {
        let all = self.peers.min(2 * PEER_BUCKETS);
        let mut turns = (0..all).cycle();
        let mut packets = Vec::new();
        for &(kind, spread) in self.kinds.iter().take(MOST_KINDS) {
            let Kind { protocol, marks, is_lone, is_in_conversation, .. } = kind;
            let [shortest, longest] = spread.lengths;
            let peers = (0..spread.peers.min(all)).zip(turns.by_ref());
            packets.extend(peers.map(|(number, peer)| PacketKind {
                peer,
                address: Ipv4Addr::UNSPECIFIED.into(),
                transport: Transport {
                    ports: spread.ports_of(number),
                    length: shortest,
                    protocol,
                    marks,
                },
                lengths: [shortest, longest.max(shortest)],
                came: Slice(0),
                last: Slice(0),
                is_lone,
                is_answered: false,
                is_called: false,
                is_in_conversation,
            }));
        }
        packets.sort_by_key(|packet| packet.peer);
        PeerSet { packets, peers: all }
    }
}

fn packets_of_peer(set: &PeerSet, peer: usize) -> usize {
    let up_to = |peer: usize| set.packets.partition_point(|packet| packet.peer < peer);
    up_to(peer + 1) - up_to(peer)
}

#[cfg(test)]
mod tests {
    use wire::packet::protocol::UDP;

    use super::*;

    #[test]
    fn peers_come_back_with_their_shared_ports_and_the_range_of_their_own() {
        let ports = |n: u16| if n < 30 { [53, 40_000 + n] } else { [20_000 + n, 7777] };
        let before =
            PeerSet::with_one_each((0..100).map(|n| PacketKind::lone(UDP, ports(n), 0, 5)));
        let json = serde_json::to_string(&SavedPeers::of(&before)).unwrap();
        let after = serde_json::from_str::<SavedPeers>(&json).unwrap().restored();
        let sorted_ports = |set: &PeerSet| {
            let mut all: Vec<_> = set.packets.iter().map(|own| own.transport.ports).collect();
            all.sort();
            all
        };
        assert!(json.len() < 400 && after.peers == 100, "{json}");
        assert_eq!(sorted_ports(&after), sorted_ports(&before));
    }
}
