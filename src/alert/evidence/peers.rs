//! The sample of one host's peers.

use std::net::IpAddr;

use wire::matching::is_service_port;
use wire::packet::{End, Transport};

use super::traffic::HostTraffic;
use crate::channel::{PEER_BUCKETS, Sighting, peer_bucket};
use crate::support::amount::Unit;
use crate::support::time::Slice;

/// The most kinds of packet that are kept for a peer. Six cover the opening, the middle and the end
/// of a conversation, in both directions.
const KINDS_OF_PACKET: usize = 6;

/// The first packet of one kind that was seen between a host and a peer.
pub struct PeerPacket {
    pub host_end: End,
    pub transport: Transport,
    /// The shortest and the longest length among the packets of this kind.
    pub lengths: [u16; 2],
    /// The slices in which this kind was first and last seen.
    pub first: Slice,
    pub last: Slice,
    /// Whether a second packet of this kind was seen.
    pub is_repeated: bool,
    /// Whether the measure counts this kind. Only such kinds make vectors.
    pub is_counted: bool,
    /// The packet's first bytes. Empty unless a pcap is wanted.
    pub bytes: Box<[u8]>,
}

/// One peer in a host's sample, with a packet of each kind that it exchanged with the host.
pub struct SampledPeer {
    /// The hash of host and peer, which picks the peer's bucket and its rank in the bucket.
    draw: u32,
    pub address: IpAddr,
    pub first: Slice,
    pub last: Slice,
    pub packets: Vec<PeerPacket>,
    /// Whether a flow record has shown a whole TCP handshake.
    pub has_conversed: bool,
    /// Whether the host began their conversation, as of the last `direction::note_who_began`.
    pub is_called: bool,
}

/// How long a host's peers matter, in slices, and what is kept of them.
#[derive(Clone, Copy)]
pub struct Retention {
    /// The longest window of an alert on the measure.
    pub window: u64,
    /// What the measure counts in.
    pub unit: Unit,
    /// Whether packets' first bytes are kept for a pcap.
    pub keeps_bytes: bool,
}

impl Retention {
    /// Returns the slices of silence after which a peer no longer says what the host had.
    pub fn memory(self) -> u64 {
        2 * self.window + 60
    }
}

/// One host's sampled peers, and its volume of traffic.
pub struct HostPeers {
    /// The window's peer with the least draw in each bucket that has any, in the order of the
    /// buckets. These are a fair sample of the peers that the count counts.
    pub least: Vec<SampledPeer>,
    /// The earliest peer that has had to make way in each bucket. A flood cannot push these out.
    displaced: Vec<SampledPeer>,
    /// For each bucket, a peer of which the measure has counted no packet yet. If one comes, it is known
    /// what went before, such as the request that it answers.
    uncounted: Vec<SampledPeer>,
    /// The slice of the host's first packet that the measure counted, and whether there has been one.
    pub first: Slice,
    has_counted: bool,
    pub traffic: HostTraffic,
}

impl HostPeers {
    pub fn new(slice: Slice) -> Self {
        Self {
            least: Vec::new(),
            displaced: Vec::new(),
            uncounted: Vec::new(),
            first: slice,
            has_counted: false,
            traffic: HostTraffic::default(),
        }
    }

    /// Returns how many peers take up memory.
    pub fn len(&self) -> usize {
        self.least.len() + self.displaced.len() + self.uncounted.len()
    }

    /// Returns the peers that the measure has counted.
    pub fn all(&self) -> impl Iterator<Item = &SampledPeer> {
        self.least.iter().chain(&self.displaced)
    }

    /// Adds a sighting. Its peer takes over the bucket if it has a lower draw than the bucket's
    /// peer, or if that peer has left the window.
    pub fn note(&mut self, sighting: &Sighting, slice: Slice, retention: Retention) {
        let place = place_of(&self.least, sighting.draw);
        if let Ok(place) = place {
            let present = &mut self.least[place];
            if present.draw == sighting.draw {
                return present.note(sighting, slice, retention.keeps_bytes);
            } else if present.draw < sighting.draw && slice.since(present.last) < retention.window {
                return;
            }
        }
        if !sighting.is_counted {
            return self.note_uncounted(sighting, slice);
        }
        if !std::mem::replace(&mut self.has_counted, true) {
            self.first = slice;
        }
        let mut peer = SampledPeer::new(sighting, slice);
        if let Ok(earlier) = place_of(&self.uncounted, sighting.draw)
            && self.uncounted[earlier].draw == sighting.draw
        {
            peer.packets = self.uncounted.remove(earlier).packets;
        }
        peer.note(sighting, slice, retention.keeps_bytes);
        match place {
            Ok(place) => {
                let old = std::mem::replace(&mut self.least[place], peer);
                self.displace(old, slice, retention);
            }
            Err(place) => self.least.insert(place, peer),
        }
    }

    /// Keeps a packet that the measure does not count, of a peer that would take its bucket with one that
    /// it counts. A peer with a lower draw has the place instead, until the slice after its own.
    fn note_uncounted(&mut self, sighting: &Sighting, slice: Slice) {
        let place = place_of(&self.uncounted, sighting.draw).unwrap_or_else(|place| {
            self.uncounted.insert(place, SampledPeer::new(sighting, slice));
            place
        });
        let waiting = &mut self.uncounted[place];
        if sighting.draw < waiting.draw || slice.since(waiting.first) > 1 {
            *waiting = SampledPeer::new(sighting, slice);
        }
        if waiting.draw == sighting.draw {
            waiting.note(sighting, slice, false);
        }
    }

    /// Keeps a peer that has lost its bucket, unless an earlier one is kept that still matters.
    fn displace(&mut self, peer: SampledPeer, slice: Slice, retention: Retention) {
        match place_of(&self.displaced, peer.draw) {
            Err(place) => self.displaced.insert(place, peer),
            Ok(place) => {
                let kept = &mut self.displaced[place];
                if peer.first < kept.first || slice.since(kept.last) > retention.memory() {
                    *kept = peer;
                }
            }
        }
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(&SampledPeer) -> bool) {
        self.least.retain(|peer| !is_forgotten(peer));
        self.displaced.retain(|peer| !is_forgotten(peer));
        self.uncounted.retain(|peer| !is_forgotten(peer));
    }

    /// Returns how many peers each peer in `least` stands for, where pairs are sampled up to
    /// `most_draw`.
    ///
    /// The least of n draws is nearly exponential with a mean of 1 / n, and an empty bucket says
    /// only that its least is above `most_draw`. The result is the maximum-likelihood estimate of
    /// n.
    pub fn weight_of_each(&self, most_draw: u32) -> f64 {
        let empty = (PEER_BUCKETS - self.least.len()) as u64;
        let draws: u64 = self.least.iter().map(|peer| u64::from(peer.draw.min(most_draw))).sum();
        PEER_BUCKETS as f64 * f64::from(u32::MAX)
            / (draws + empty * u64::from(most_draw)).max(1) as f64
    }
}

/// Finds the bucket of `draw` in `peers`. Returns the index of its peer, or else where to insert
/// one.
fn place_of(peers: &[SampledPeer], draw: u32) -> Result<usize, usize> {
    peers.binary_search_by_key(&peer_bucket(draw), |peer| peer_bucket(peer.draw))
}

impl SampledPeer {
    fn new(sighting: &Sighting, slice: Slice) -> Self {
        let packets = Vec::with_capacity(1);
        Self {
            draw: sighting.draw,
            address: sighting.peer,
            first: slice,
            last: slice,
            packets,
            has_conversed: false,
            is_called: false,
        }
    }

    /// Adds a packet of this peer. If its kind is new and there is no room, the kind that has been
    /// silent for longest makes way. A kind that the measure counts never does so for one that it does not.
    fn note(&mut self, sighting: &Sighting, slice: Slice, keeps_bytes: bool) {
        let Sighting { host_end, transport, is_counted, .. } = *sighting;
        if is_counted {
            self.last = slice;
            self.has_conversed |= sighting.is_conversation;
        }
        let is_alike = |known: &&mut PeerPacket| {
            (known.host_end, known.is_counted) == (host_end, is_counted)
                && kind_of(known.transport) == kind_of(transport)
        };
        if let Some(known) = self.packets.iter_mut().find(is_alike) {
            known.last = slice;
            known.is_repeated = true;
            let [shortest, longest] = known.lengths;
            known.lengths = [shortest.min(transport.length), longest.max(transport.length)];
            return;
        }
        if self.packets.len() == KINDS_OF_PACKET {
            self.packets.sort_by_key(|packet| (packet.is_counted, packet.last));
            if self.packets[0].is_counted && !is_counted {
                return;
            }
            self.packets.remove(0);
        }
        let bytes =
            if keeps_bytes && is_counted { sighting.bytes.get().into() } else { Box::default() };
        self.packets.push(PeerPacket {
            host_end,
            transport,
            lengths: [transport.length; 2],
            first: slice,
            last: slice,
            is_repeated: false,
            is_counted,
            bytes,
        });
    }
}

/// Returns what makes two packets one kind: the protocol, the marks, and the port that is more
/// likely a service's.
fn kind_of(packet: Transport) -> (u8, u8, u16) {
    let [source, destination] = packet.ports;
    (packet.protocol, packet.marks, if is_service_port(source) { source } else { destination })
}
