//! The rules that differ under an alert on a rate.
//!
//! Its sample is of single packets, each drawn by its weight and each kept as a peer of its own. So shares
//! are those of the packets or the bits, and an address is in the sample about as often as it is heavy. But
//! the sample shows no conversations, and one customer's transfer can fill it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use wire::matching::{Fields, Numbers, is_service_port};
use wire::packet::{End, mark};

use super::Vector;
use super::sample::{PacketKind, PeerSet, commonest_port};
use super::suspects;

/// What fewer addresses than this have in common may be no more than one conversation's ports and lengths.
const FEWEST_SENDERS: usize = 3;
/// A suspect's senders have at least this many sampled packets each, on average.
const PACKETS_OF_THE_HEAVY: usize = 2;

/// Returns each of the addresses once, the commonest first, and otherwise in the order in which they came.
pub fn heaviest(addresses: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let mut packets = BTreeMap::<IpAddr, usize>::new();
    let is_first =
        |address: &IpAddr| *packets.entry(*address).and_modify(|n| *n += 1).or_insert(1) == 1;
    let mut addresses: Vec<IpAddr> = addresses.filter(is_first).collect();
    addresses.sort_by_key(|address| Reverse(packets[address]));
    addresses
}

fn count_senders(packets: &[PacketKind]) -> usize {
    heaviest(packets.iter().map(|packet| packet.address)).len()
}

/// Returns whether the `members` of a `vector` may be no more than large transfers of customers, or of the
/// host. `is_narrowed` says that only a port or a length tells them from what the host had before.
pub fn may_be_transfers(
    vector: &Fields,
    members: &[PacketKind],
    host_end: End,
    is_narrowed: bool,
) -> bool {
    let source_port = vector.source_port.as_ref().and_then(Numbers::only);
    let is_from_service = source_port.is_some_and(is_service_port);
    let is_established = |packet: &PacketKind| {
        packet.transport.marks & (mark::HAS_FLAGS | mark::SYN | mark::ACK | mark::RST)
            == mark::HAS_FLAGS | mark::ACK
    };
    let is_own_answer = host_end == End::Source && is_from_service;
    let is_of_few = count_senders(members) < FEWEST_SENDERS;
    members.iter().all(is_established)
        || is_own_answer
        || is_of_few && (is_narrowed || is_from_service)
}

/// Returns the suspects among the `new` packets to the host: heavy senders at a port that was served
/// `earlier`, whose packets are of none of the `vectors`.
pub fn suspects(new: &PeerSet, earlier: &PeerSet, vectors: &[Vector]) -> Vec<Vector> {
    suspects::of_each_kind(|kind| {
        let is_wanted = |packet: &&PacketKind| {
            kind.holds(packet.transport)
                && !vectors.iter().any(|vector| vector.matching.holds(packet.transport))
        };
        let mut packets: Vec<PacketKind> = new.packets.iter().filter(is_wanted).copied().collect();
        let (port, _) = commonest_port(&packets, End::Destination)?;
        let matching = Fields { destination_port: Some(Numbers::one(port)), ..kind };
        packets.retain(|packet| matching.holds(packet.transport));
        let had = earlier.packets.iter().filter(|packet| matching.holds(packet.transport)).count();
        let is_of_heavy_senders = packets.len() >= PACKETS_OF_THE_HEAVY * count_senders(&packets);
        suspects::if_enough(matching, packets.len(), new, had).filter(|_| is_of_heavy_senders)
    })
}

#[cfg(test)]
mod tests {
    use wire::packet::protocol::{TCP, UDP};

    use super::*;

    /// Returns 100 packets like this one, from so many `senders`.
    fn from(senders: u8, packet: PacketKind) -> PeerSet {
        let address = |number: u8| IpAddr::from([192, 0, 2, number % senders]);
        PeerSet::with_one_each((0..100).map(|n| PacketKind { address: address(n), ..packet }))
    }

    #[test]
    fn a_transfer_is_no_vector_and_a_bot_or_a_reflection_is() {
        let (received, sent) = (End::Destination, End::Source);
        for (protocol, source, flags, senders, end, is_narrowed, expected) in [
            (TCP, 40_000, mark::ACK, 50, received, false, true),
            (UDP, 443, 0, 1, received, false, true),
            (UDP, 53, 0, 50, sent, false, true),
            (UDP, 40_000, 0, 2, received, true, true),
            (UDP, 40_000, 0, 50, received, true, false),
            (UDP, 40_000, 0, 1, received, false, false),
            (UDP, 123, 0, 50, received, false, false),
            (TCP, 40_000, mark::SYN, 1, sent, false, false),
        ] {
            let members = from(senders, PacketKind::lone(protocol, [source, 80], flags, 0)).packets;
            let vector = Fields { source_port: Some(Numbers::one(source)), ..Fields::default() };
            let found = may_be_transfers(&vector, &members, end, is_narrowed);
            assert_eq!(found, expected, "{protocol} from {source}, of {senders}");
        }
    }

    #[test]
    fn few_heavy_senders_at_a_served_port_are_a_suspect_and_a_crowd_is_not() {
        let ack = |port| PacketKind::lone(TCP, [40_000, port], mark::ACK, 0);
        let names = |senders, port| -> String {
            let found = suspects(&from(senders, ack(port)), &from(100, ack(443)), &[]);
            found.into_iter().filter_map(|suspect| suspect.name).collect()
        };
        assert_eq!([names(20, 443), names(90, 443), names(20, 8443)], ["ACK flood", "", ""]);
    }
}
