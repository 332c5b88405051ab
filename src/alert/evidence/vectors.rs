//! Finds what a host's new peers have in common, and its earlier ones lack.
//!
//! The search takes the commonest kind of packet first, with the port that most of those packets
//! share. If the earlier peers sent such packets too, a port or a length must tell the two apart,
//! or the packets make no vector. The search then repeats with the packets that are left.

use std::collections::BTreeMap;

use wire::matching::{Fields, Match, Numbers, is_service_port};
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{DNS_PORT, End, Transport, mark};

use super::crowd::is_crowd;
use super::heavy::may_be_transfers;
use super::narrowing::{chance, ways_to_narrow};
use super::sample::{PacketKind, PeerSet, commonest_port, count_peers};
use crate::support::time::Slice;

pub const MOST_VECTORS: usize = 8;
/// Fewer sampled peers prove nothing.
const FEWEST_PEERS: usize = 3;
/// The share of the new peers that a vector must have.
const LEAST_SHARE: f64 = 0.05;
/// The share of the new peers that a vector must have if it names no port.
const LEAST_SHARE_WITHOUT_PORT: f64 = 0.15;
/// Packets are usual for a host if this share of its earlier peers sent them.
const USUAL_SHARE: f64 = 0.04;
/// The share that makes lone SYNs usual. It is higher because scanners send them to every host.
const USUAL_SHARE_OF_SYNS: f64 = 0.25;
/// Packets are also usual unless their share of the peers has grown by at least this factor.
const LEAST_GROWTH: f64 = 3.0;
/// A port or a length tells new peers from earlier ones only if the probability that it does so by
/// chance is at most this.
const MOST_CHANCE: f64 = 0.01;
/// Most DNS answers are shorter than this. Nearly every host needs them, from too few servers to be
/// sampled, so the vector of a reflection of long answers leaves the short ones out.
const LONG_DNS_ANSWER: u16 = 512;

/// What the packets of one vector always have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    is_later_fragment: bool,
    protocol: u8,
    /// TCP's flags. `None` for a packet without flags, and in a conversation, which has all flags.
    flags: Option<u8>,
}

impl Kind {
    /// Returns the packet's kind, or `None` if too little of the packet could be read.
    fn of(packet: &PacketKind) -> Option<Self> {
        let Transport { protocol, marks, .. } = packet.transport;
        let has_header = marks & (mark::HAS_PORTS | mark::NEEDS_NO_PORTS) != 0;
        let has_own_flags = marks & mark::HAS_FLAGS != 0 && !packet.is_in_conversation;
        let flags = has_own_flags.then_some(marks & mark::FLAGS);
        (has_header || marks & mark::FRAGMENT != 0).then_some(Self {
            is_later_fragment: !has_header,
            protocol,
            flags,
        })
    }

    fn is_syn(self) -> bool {
        self.flags == Some(mark::SYN)
    }

    fn is_icmp(self) -> bool {
        matches!(self.protocol, ICMP | ICMPV6)
    }

    /// Returns whether this is TCP within a connection: a conversation, or ACK without SYN or RST.
    fn is_established(self) -> bool {
        let is_amid = |flags: u8| flags & (mark::SYN | mark::ACK | mark::RST) == mark::ACK;
        self.protocol == TCP && !self.is_later_fragment && self.flags.is_none_or(is_amid)
    }

    /// Returns whether this is TCP of peers that were seen to complete a handshake.
    fn is_conversation(self) -> bool {
        self.is_established() && self.flags.is_none()
    }

    /// Returns the fields that match this kind on any port and at any length.
    fn fields(self) -> Fields {
        let icmp = || Numbers::of([ICMP, ICMPV6].map(|one| one.into()..=one.into()));
        Fields {
            protocol: Some(if self.is_icmp() { icmp() } else { Numbers::one(self.protocol) }),
            flags: self.flags.map(Numbers::one),
            fragment: self.is_later_fragment.then_some(true),
            ..Fields::default()
        }
    }
}

/// What the host's earlier traffic says of a would-be vector.
enum Verdict {
    /// The fields make a vector as they are: the host had few such packets before, or none.
    Keep,
    /// These narrower fields make a vector that spares the earlier peers' packets.
    Narrow(Fields),
    /// The host had such packets before, and nothing tells the new ones from them.
    Usual,
}

/// One search for vectors.
pub struct Search<'a> {
    pub host_end: End,
    /// The peers that came since the attack may have begun.
    pub new: &'a PeerSet,
    /// The peers that the host had before. `None` if it has not been watched for long enough to
    /// say.
    pub earlier: Option<&'a PeerSet>,
    /// An earlier packet that was last seen before this slice may have been a probe ahead of the
    /// attack, so it does not make hostile-looking packets usual.
    pub gone_before: Slice,
    /// The measure's `match`. Only packets that pass it are sampled, so a vector is narrowed to it
    /// too.
    pub matching: Option<&'a Match>,
    /// The fewest sampled peers that are worth a vector.
    pub fewest_peers: usize,
    /// Whether the sample is of packets, as under a rate.
    pub is_of_packets: bool,
}

impl Search<'_> {
    /// Returns the vectors of the new packets that match none of the `known` vectors.
    pub fn run(&self, known: &[&Fields]) -> Vec<Fields> {
        let mut left = self.new.packets.clone();
        left.retain(|packet| !known.iter().any(|fields| fields.holds(packet.transport)));
        let mut found = Vec::new();
        while let Some(kind) =
            commonest_kind(&left).filter(|_| known.len() + found.len() < MOST_VECTORS)
        {
            let is_of_kind = |packet: &PacketKind| Kind::of(packet) == Some(kind);
            let Some(group) =
                self.group_among(kind, left.iter().copied().filter(is_of_kind).collect())
            else {
                left.retain(|packet| !is_of_kind(packet));
                continue;
            };
            let is_member =
                |packet: &PacketKind| is_of_kind(packet) && group.holds(packet.transport);
            let members: Vec<PacketKind> = left.iter().copied().filter(is_member).collect();
            left.retain(|packet| !is_member(packet));
            if let Some(vector) = self.as_vector(kind, group.clone(), &members) {
                left.retain(|packet| !vector.holds(packet.transport));
                found.push(vector);
            }
        }
        found
    }

    /// Returns whether `peers` are enough for a vector, and make up at least `share` of the new
    /// peers.
    fn is_enough(&self, peers: usize, share: f64) -> bool {
        peers >= self.fewest_peers.max(FEWEST_PEERS)
            && peers as f64 >= share * self.new.peers as f64
    }

    /// Returns the fields of `kind` with the port that most of its `packets` share, or with no port
    /// if none is common enough. Returns `None` if the packets cannot make a vector without a port.
    fn group_among(&self, kind: Kind, packets: Vec<PacketKind>) -> Option<Fields> {
        let commonest = |end: End| {
            commonest_port(&packets, end).filter(|&(_, peers)| self.is_enough(peers, LEAST_SHARE))
        };
        let mut fields = kind.fields();
        let is_reflected = |port: u16| is_service_port(port) && !kind.is_syn();
        match (commonest(End::Source), commonest(End::Destination)) {
            (Some((source, peers)), to)
                if is_reflected(source) || to.is_none_or(|(_, most)| peers > most) =>
            {
                fields.source_port = Some(Numbers::one(source));
            }
            (_, Some((destination, _))) => {
                fields.destination_port = Some(Numbers::one(destination))
            }
            // A conversation without a port would match all of TCP.
            _ if kind.is_conversation() => return None,
            _ => {
                let share =
                    if kind.is_later_fragment { LEAST_SHARE } else { LEAST_SHARE_WITHOUT_PORT };
                if !self.is_enough(count_peers(&packets), share) {
                    return None;
                }
            }
        }
        Some(fields)
    }

    /// Turns a group's fields into a vector, narrowed as far as it takes to spare the earlier
    /// peers. Returns `None` if the group's packets, `members`, may be the host's ordinary traffic.
    fn as_vector(&self, kind: Kind, mut fields: Fields, members: &[PacketKind]) -> Option<Fields> {
        let transports: Vec<Transport> = members.iter().map(|packet| packet.transport).collect();
        if self.host_end == End::Destination {
            let called = count_peers(members.iter().filter(|packet| packet.is_called));
            let are_asked_for = 2 * called > count_peers(members);
            // Any peer that completes a handshake with the host may be a customer.
            let may_be_customers =
                kind.is_conversation() || is_crowd(self.new, self.earlier, &fields, members);
            if are_asked_for || may_be_customers {
                return None;
            }
        }
        if kind.is_icmp() && !kind.is_later_fragment {
            // A match cannot name ICMP's types, and a host needs some of them.
            let lengths = || transports.iter().map(|packet| packet.length);
            fields.length = Some(Numbers::of([lengths().min()?..=lengths().max()?]));
        }
        let is_from_service = port_of(&fields.source_port).is_some_and(is_service_port);
        let is_reflection =
            is_from_service && self.host_end == End::Destination && !kind.is_established();
        let looks_hostile = kind.is_syn() || kind.is_later_fragment || is_reflection;
        let long = transports.iter().filter(|packet| packet.length >= LONG_DNS_ANSWER).count();
        if is_reflection
            && port_of(&fields.source_port) == Some(DNS_PORT)
            && 10 * long >= 9 * members.len()
        {
            fields.length = Some(Numbers::of([LONG_DNS_ANSWER..=u16::MAX]));
        }
        let mut is_narrowed = false;
        match self.earlier {
            Some(earlier) => match self.judge(earlier, kind, looks_hostile, &fields, members) {
                Verdict::Keep => {}
                Verdict::Narrow(narrower) => (fields, is_narrowed) = (narrower, true),
                Verdict::Usual => return None,
            },
            None => {
                // With no past to compare with, spare whatever looks like the use of a service.
                let asks_service = kind.protocol == UDP
                    && self.host_end == End::Destination
                    && port_of(&fields.destination_port).is_some_and(is_service_port);
                if !looks_hostile && (kind.is_established() || asks_service || is_from_service) {
                    return None;
                }
            }
        }
        if self.is_of_packets && may_be_transfers(&fields, members, self.host_end, is_narrowed) {
            return None;
        }
        if let Some(matching) = self.matching {
            matching.narrow(&mut fields, &transports);
        }
        Some(fields)
    }

    /// Compares a group of new packets with the earlier peers' packets, and decides whether the
    /// group's `fields` make a vector, perhaps in a narrower form.
    fn judge(
        &self,
        earlier: &PeerSet,
        kind: Kind,
        looks_hostile: bool,
        fields: &Fields,
        members: &[PacketKind],
    ) -> Verdict {
        let alike: Vec<PacketKind> =
            earlier.packets.iter().copied().filter(|packet| packet.may_match(fields)).collect();
        if alike.is_empty() {
            return Verdict::Keep;
        }
        // Every client sends a SYN, and that does not make a flood of them usual.
        let is_clients_syn = |packet: &PacketKind| kind.is_syn() && packet.is_in_conversation;
        let was_probe = |packet: &PacketKind| looks_hostile && packet.last < self.gone_before;
        let had = count_peers(
            alike.iter().filter(|packet| !is_clients_syn(packet) && !was_probe(packet)),
        );
        let earlier_share = had as f64 / earlier.peers as f64;
        let new_share = count_peers(members) as f64 / self.new.peers as f64;
        let usual_share = if kind.is_syn() { USUAL_SHARE_OF_SYNS } else { USUAL_SHARE };
        let is_usual = had >= if looks_hostile { FEWEST_PEERS } else { 1 }
            && (earlier_share >= usual_share || new_share < LEAST_GROWTH * earlier_share);

        let is_good = |narrower: &Fields| {
            let kept = members.iter().filter(|packet| narrower.holds(packet.transport)).count();
            match is_usual {
                true => {
                    2 * kept >= members.len()
                        && chance(kept, members.len(), count_peers(&alike)) <= MOST_CHANCE
                }
                false => 10 * kept >= 9 * members.len(),
            }
        };
        // The segments of a conversation have any length.
        match ways_to_narrow(fields, members, &alike, !kind.is_established())
            .into_iter()
            .find(is_good)
        {
            Some(narrower) => Verdict::Narrow(narrower),
            None if is_usual => Verdict::Usual,
            None => Verdict::Keep,
        }
    }
}

/// Returns the port if the set holds exactly one.
fn port_of(ports: &Option<Numbers>) -> Option<u16> {
    ports.as_ref()?.only()
}

/// Returns the commonest kind among `packets`. Later fragments are chosen last, because their
/// vector also takes the first fragments, which say what the attack is.
fn commonest_kind(packets: &[PacketKind]) -> Option<Kind> {
    let mut by_kind = BTreeMap::<Kind, usize>::new();
    for kind in packets.iter().filter_map(Kind::of) {
        *by_kind.entry(kind).or_default() += 1;
    }
    let commonest =
        by_kind.into_iter().max_by_key(|&(kind, count)| (!kind.is_later_fragment, count));
    commonest.map(|(kind, _)| kind)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the vectors of 100 new peers that each send `new`, after 100 that each sent `earlier`.
    fn vectors(earlier: Option<PacketKind>, new: PacketKind) -> String {
        let peers = |packet: PacketKind| {
            // A source port of 0 stands for each client's own.
            PeerSet::with_one_each((40_000..40_100).map(|own| {
                let [source, destination] = packet.transport.ports;
                let ports = [if source == 0 { own } else { source }, destination];
                PacketKind { transport: Transport { ports, ..packet.transport }, ..packet }
            }))
        };
        let earlier = earlier.map(peers);
        let search = Search {
            host_end: End::Destination,
            new: &peers(new),
            earlier: earlier.as_ref(),
            gone_before: Slice(0),
            matching: None,
            fewest_peers: 0,
            is_of_packets: false,
        };
        search.run(&[]).iter().map(Fields::to_string).collect()
    }

    #[test]
    fn what_is_new_is_a_vector_and_what_the_host_had_needs_a_port_or_a_length_of_its_own() {
        let udp = |ports| PacketKind::lone(UDP, ports, 0, 9);
        let game = udp([0, 7777]);
        let transport = Transport { length: 1400, ..game.transport };
        let long = PacketKind { transport, lengths: [1400; 2], ..game };
        let syn = PacketKind::lone(TCP, [0, 443], mark::SYN, 9);
        let found = [
            vectors(Some(game), udp([123, 80])),
            vectors(Some(game), game),
            vectors(Some(game), long),
            vectors(Some(syn.going_on()), syn),
            vectors(Some(syn), syn),
        ];
        let has =
            |place: usize, words: &[&str]| words.iter().all(|word| found[place].contains(word));
        assert!(
            has(0, &["udp", "123"]) && has(2, &["7777", "1400"]) && has(3, &["syn", "443"]),
            "{found:?}"
        );
        assert_eq!([&found[1], &found[4]], ["", ""]);
    }

    #[test]
    fn without_a_past_only_what_looks_hostile_or_uses_no_service_is_a_vector() {
        for (protocol, ports, flags, is_vector) in [
            (UDP, [123, 80], 0, true),
            (UDP, [0, 40_404], 0, true),
            (TCP, [0, 443], mark::SYN, true),
            (UDP, [0, 53], 0, false),
            (TCP, [0, 443], mark::ACK, false),
        ] {
            let found = vectors(None, PacketKind::lone(protocol, ports, flags, 9));
            assert_eq!(!found.is_empty(), is_vector, "{ports:?}: {found}");
        }
    }
}
