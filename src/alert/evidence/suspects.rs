//! Finds *suspects*: floods at a served port whose packets look like those of its customers.
//!
//! No match can tell them from the customers, so they are no vectors. What gives them away is that nearly
//! every source sends one packet, and no more.

use wire::matching::{Fields, Numbers};
use wire::packet::protocol::{TCP, UDP};
use wire::packet::{DNS_PORT, End, mark};

use super::Vector;
use super::crowd::WAITING_FOR_EACH;
use super::sample::{PacketKind, PeerSet, commonest_port, count_peers};
use crate::support::amount::Unit;
use crate::support::time::Slice;

/// A suspect needs this many sampled peers, and so does the port among the earlier ones.
const FEWEST_PEERS: usize = 8;
/// The share of the new peers that a suspect must have.
const LEAST_SHARE: f64 = 0.25;
const QUIC: u16 = 443;
const DNS_FLOOD: &str = "DNS flood";

/// Returns the suspects among the `new` peers' packets to the host, leaving out those of the `vectors`.
/// A flood is sudden if most of its peers came from the slice `lately` on.
pub fn find(new: &PeerSet, earlier: &PeerSet, vectors: &[Vector], lately: Slice) -> Vec<Vector> {
    of_each_kind(|kind| {
        let is_unexplained = |packet: &PacketKind| {
            !vectors.iter().any(|vector| vector.matching.holds(packet.transport))
        };
        let is_wanted = |packet: &PacketKind| {
            packet.is_lone && kind.holds(packet.transport) && is_unexplained(packet)
        };
        let lone: Vec<PacketKind> = new.packets.iter().copied().filter(is_wanted).collect();
        let (port, peers) = commonest_port(&lone, End::Destination)?;
        let matching = Fields { destination_port: Some(Numbers::one(port)), ..kind };
        let at_port = |set: &PeerSet, holds: &dyn Fn(&PacketKind) -> bool| {
            count_peers(
                set.packets
                    .iter()
                    .filter(|packet| matching.holds(packet.transport) && holds(packet)),
            )
        };
        let had = at_port(earlier, &|_| true);
        let is_mostly_lone = peers > WAITING_FOR_EACH * at_port(new, &|packet| !packet.is_lone);
        // Customers are lone too if they only ask a name server, or if vate sees few of their packets.
        let customers_go_on = 2 * at_port(earlier, &|packet| !packet.is_lone) > had;
        let is_sudden = 2 * at_port(new, &|packet| packet.came >= lately) > at_port(new, &|_| true);
        let is_flood = is_mostly_lone && (customers_go_on || port == DNS_PORT && is_sudden);
        if_enough(matching, peers, new, had).filter(|_| is_flood)
    })
}

/// Returns what `find` makes of TCP's ACKs and of UDP, the larger first.
pub fn of_each_kind(find: impl FnMut(Fields) -> Option<Vector>) -> Vec<Vector> {
    let ack = Fields { flags: Some(Numbers::one(mark::ACK)), ..of_protocol(TCP) };
    let mut suspects: Vec<Vector> = [ack, of_protocol(UDP)].into_iter().filter_map(find).collect();
    suspects.sort_by(|one, other| other.share.total_cmp(&one.share));
    suspects
}

/// Returns a named suspect, if it has enough of the `new` peers, and its port `had` enough of the earlier ones.
pub fn if_enough(matching: Fields, peers: usize, new: &PeerSet, had: usize) -> Option<Vector> {
    let name = match (matching.flags.is_some(), matching.destination_port.as_ref()?.only()?) {
        (true, _) => "ACK flood",
        (false, DNS_PORT) => DNS_FLOOD,
        (false, QUIC) => "QUIC flood",
        (false, _) => "UDP flood",
    };
    let share = peers as f64 / new.peers as f64;
    let is_enough = peers >= FEWEST_PEERS && share >= LEAST_SHARE && had >= FEWEST_PEERS;
    let share = (100.0 * share).round() / 100.0;
    is_enough.then(|| Vector { name: Some(name.into()), share, distinct: false, matching })
}

/// Returns whether a vector or a suspect of an alert in this `unit` can as well be a crowd. A name server's
/// customers send one packet each, as forged addresses do.
pub fn may_be_crowd(vector: &Vector, unit: Unit) -> bool {
    unit.is_distinct() && vector.name.as_deref() == Some(DNS_FLOOD)
}

fn of_protocol(protocol: u8) -> Fields {
    Fields { protocol: Some(Numbers::one(protocol)), ..Fields::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lone_packets_are_suspect_where_customers_go_on_and_at_a_name_server_if_they_are_sudden() {
        let names = |earlier: PacketKind, new: PacketKind| -> String {
            let [earlier, new] = [earlier, new].map(|packet| PeerSet::with_one_each([packet; 50]));
            find(&new, &earlier, &[], Slice(8))
                .into_iter()
                .filter_map(|suspect| suspect.name)
                .collect()
        };
        let ack = PacketKind::lone(TCP, [40_000, 443], mark::ACK, 9);
        let udp = |port, came| PacketKind::lone(UDP, [40_000, port], 0, came);
        assert_eq!(names(ack.going_on(), ack), "ACK flood");
        assert_eq!(names(udp(443, 0).going_on(), udp(443, 9)), "QUIC flood");
        assert_eq!(names(udp(53, 0), udp(53, 9)), "DNS flood");
        // A crowd, a thin sample, a steady name server, and a port that is not served.
        assert_eq!(names(ack.going_on(), ack.going_on()), "");
        assert_eq!(names(ack, ack), "");
        assert_eq!(names(udp(53, 0), udp(53, 3)), "");
        assert_eq!(names(ack.going_on(), udp(443, 9)), "");
    }
}
