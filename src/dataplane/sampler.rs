//! Looks closely at packets, for the evidence of alerts: it samples each host's peers, and adds up each
//! host's traffic.
//!
//! This is a second, slower way through the classifier, which a source takes for as many packets as it
//! has time for. Without alerts nothing comes here.

use foldhash::HashMap;
use sketch::Host;
use sketch::hash::Peer;
use sketch::item::Item;
use wire::packet::{FirstBytes, Header, Packet};

use super::chunk::{CHUNK, Chunk, Family};
use super::classifier::{Classifier, Sorted};
use crate::channel::{BatchSender, Sighting, Volume, peer_bucket};

/// The most packets of one sampled peer that are sent in a slice: enough for a handshake, or for a datagram's fragments.
const PACKETS_OF_A_PEER: u8 = 4;
/// Each of the two tables is emptied when it reaches its size here, and so never allocates.
const MOST_BUCKETS: usize = 28_000;
const MOST_HOSTS: usize = 7000;

/// What is known of a packet beside its header.
#[derive(Clone, Copy)]
pub struct Details {
    pub bytes: FirstBytes,
    /// All the traffic that the packet stands for.
    pub volume: Volume,
    /// The source samples one packet in this many.
    pub one_in: u32,
}

/// Turns sampled packets into the sightings and volumes of a batch.
pub struct PacketSampler {
    v4: Waiting<u32>,
    v6: Waiting<u128>,
    sorted: Box<Sorted>,
    tables: SliceTables,
}

/// Sampled packets of one family that wait to be classified together.
struct Waiting<A: Family> {
    chunk: Box<Chunk<A>>,
    details: Vec<Details>,
}

/// What has been seen in this slice.
struct SliceTables {
    /// For each bucket of a host: the least draw, and the packets that have been sent of that peer. So
    /// a flood of millions gives a few hundred sightings.
    least: HashMap<u64, (u32, u8)>,
    volumes: HashMap<Host, Volume>,
}

impl PacketSampler {
    pub fn new(classifier: &Classifier) -> Self {
        let tables = SliceTables {
            least: HashMap::with_capacity_and_hasher(MOST_BUCKETS, Default::default()),
            volumes: HashMap::with_capacity_and_hasher(MOST_HOSTS, Default::default()),
        };
        let mut sorted = classifier.new_sorted();
        sorted.wants_places = true;
        Self { v4: Waiting::new(), v6: Waiting::new(), sorted, tables }
    }

    pub fn take(
        &mut self,
        packet: Packet,
        details: Details,
        classifier: &Classifier,
        sender: &mut BatchSender,
    ) {
        let is_full = match packet {
            Packet::V4(header) => self.v4.push(header, details),
            Packet::V6(header) => self.v6.push(header, details),
        };
        if is_full {
            self.flush(classifier, sender);
        }
    }

    /// Sees to the packets that wait.
    fn flush(&mut self, classifier: &Classifier, sender: &mut BatchSender) {
        self.v4.flush(classifier, &mut self.sorted, &mut self.tables, sender);
        self.v6.flush(classifier, &mut self.sorted, &mut self.tables, sender);
    }

    pub fn end_slice(&mut self, classifier: &Classifier, sender: &mut BatchSender) {
        self.flush(classifier, sender);
        self.tables.least.clear();
        self.tables.send_volumes(1, sender);
    }
}

impl<A: Family> Waiting<A> {
    fn new() -> Self {
        Self { chunk: Box::default(), details: Vec::with_capacity(CHUNK) }
    }

    /// Returns whether the chunk is now full.
    fn push(&mut self, header: Header<A>, details: Details) -> bool {
        self.chunk.push(header);
        self.details.push(details);
        self.chunk.is_full()
    }

    fn flush(
        &mut self,
        classifier: &Classifier,
        sorted: &mut Sorted,
        tables: &mut SliceTables,
        sender: &mut BatchSender,
    ) {
        if self.details.is_empty() {
            return;
        }
        classifier.sort(&self.chunk, sorted);
        let chunk = &*self.chunk;
        for (measure, directions) in classifier.measures(sorted) {
            let Some(most_draw) = measure.most_sighted_draw else { continue };
            measure.for_each_end(chunk, directions, |address, peer, place, host_end| {
                let details = &self.details[place];
                let host = Host { measure: measure.number, address: address.to_ip() };
                tables.add_volume(host, details.volume, sender);

                let hasher = &measure.hasher;
                let pair =
                    hasher.one_pair(hasher.digest(Peer::Address(address)), hasher.digest(peer));
                let draw = pair.draw.get();
                // Where few packets are shown, more of their peers are sampled.
                if draw <= most_draw.saturating_mul(details.one_in)
                    && tables.is_least(pair.item(), draw)
                {
                    let peer = chunk.address(host_end.other(), place).to_ip();
                    let transport = chunk.transport(place);
                    let sighting =
                        Sighting { host, host_end, peer, draw, transport, bytes: details.bytes };
                    sender.add_sighting(|sightings| sightings.packets.push(sighting));
                }
            });
        }
        self.chunk.length = 0;
        self.details.clear();
    }
}

impl SliceTables {
    /// Returns whether a packet of this peer is worth sending: the peer has the least draw of its
    /// bucket so far, and few of its packets have been sent.
    fn is_least(&mut self, item: Item, draw: u32) -> bool {
        if self.least.len() == MOST_BUCKETS {
            self.least.clear();
        }
        let bucket = item.host_key().bits() | peer_bucket(draw) as u64;
        let (least, sent) = self.least.entry(bucket).or_insert((draw, 0));
        if draw < *least {
            *least = draw;
            *sent = 0;
        }
        let is_wanted = draw == *least && *sent < PACKETS_OF_A_PEER;
        *sent += u8::from(is_wanted);
        is_wanted
    }

    fn add_volume(&mut self, host: Host, volume: Volume, sender: &mut BatchSender) {
        if self.volumes.len() == MOST_HOSTS {
            // Most hosts of a full table have had one packet, and are of no interest.
            self.send_volumes(2, sender);
        }
        self.volumes.entry(host).or_default().add(volume);
    }

    fn send_volumes(&mut self, fewest_packets: u64, sender: &mut BatchSender) {
        for entry in self.volumes.drain().filter(|(_, volume)| volume.packets >= fewest_packets) {
            sender.add_sighting(|sightings| sightings.volumes.push(entry));
        }
    }
}
