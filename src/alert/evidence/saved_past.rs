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
/// Stands for a port that only one peer had, as each client has its own.
const OWN_PORT: u16 = u16::MAX;

/// The earlier peers, indexed by the host's end of their packets.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedPast([SavedPeers; 2]);

#[derive(Clone, Serialize, Deserialize)]
struct SavedPeers {
    peers: usize,
    /// Each kind with its shortest and its longest length, and its number of peers.
    kinds: Vec<(Kind, [u16; 2], usize)>,
}

/// The fields of a [`PacketKind`] that the rules ask of an earlier peer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Kind {
    protocol: u8,
    marks: u8,
    ports: [u16; 2],
    is_lone: bool,
    is_in_conversation: bool,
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
        let mut kinds = BTreeMap::<Kind, ([u16; 2], usize)>::new();
        for packet in &set.packets {
            let Transport { protocol, marks, ports, .. } = packet.transport;
            let ports = End::BOTH.map(|end| {
                let port = ports[end as usize];
                let is_shared = uses[&(end as usize, port)] > packets_of_peer(set, packet.peer);
                if is_shared || is_service_port(port) { port } else { OWN_PORT }
            });
            let PacketKind { is_lone, is_in_conversation, lengths, .. } = *packet;
            let kind = Kind { protocol, marks, ports, is_lone, is_in_conversation };
            let ([shortest, longest], peers) = kinds.entry(kind).or_insert((lengths, 0));
            *shortest = lengths[0].min(*shortest);
            *longest = lengths[1].max(*longest);
            *peers += 1;
        }
        let mut kinds: Vec<_> =
            kinds.into_iter().map(|(kind, (lengths, peers))| (kind, lengths, peers)).collect();
        kinds.sort_by_key(|&(_, _, peers)| Reverse(peers));
        kinds.truncate(MOST_KINDS);
        Self { peers: set.peers, kinds }
    }

    /// Deals the kinds out to the peers in turn, so that they overlap as little as they can.
    fn restored(&self) -> PeerSet {
        let all = self.peers.min(2 * PEER_BUCKETS);
        let mut turns = (0..all).cycle();
        let mut packets = Vec::new();
        for &(kind, lengths, peers) in self.kinds.iter().take(MOST_KINDS) {
            let Kind { protocol, marks, ports, is_lone, is_in_conversation } = kind;
            packets.extend(turns.by_ref().take(peers.min(all)).map(|peer| PacketKind {
                peer,
                address: Ipv4Addr::UNSPECIFIED.into(),
                transport: Transport { ports, length: lengths[0], protocol, marks },
                lengths: [lengths[0], lengths[1].max(lengths[0])],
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
