//! The direction of an attack: that in which the new conversations begin.

use std::collections::{BTreeMap, BTreeSet};

use wire::matching::is_service_port;
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{End, Transport, mark};

use super::peers::{HostPeers, PeerPacket, SampledPeer};
use crate::support::time::Slice;

/// Fewer sampled peers than this leave the direction in doubt.
pub const FEWEST_PEERS: usize = 8;
/// This many sampled peers show that the host serves a port, or that vate sees what peers send.
const FEWEST_SENDERS: usize = 3;

/// What tells a UDP request from an answer, for one host. The source port alone does not: a flood can come
/// from a service's port, and so can a scan.
#[derive(Default)]
struct UdpPorts {
    /// The host's ports that peers send to from ports of their own.
    served: BTreeSet<u16>,
    /// Those that many peers send to, from any port. A host's own requests come from many ports.
    busy: BTreeSet<u16>,
    /// Whether packets to the host are seen, so that an answer would have a request.
    sees_requests: bool,
}

impl UdpPorts {
    fn of(peers: &HostPeers) -> Self {
        let to_host = |own: &&PeerPacket| own.host_end == End::Destination;
        let ports_with = |fewest: usize, counts: fn(Transport) -> bool| {
            let mut by_port = BTreeMap::<u16, usize>::new();
            for peer in peers.all() {
                let mut packets = peer.packets.iter().filter(to_host).map(|own| own.transport);
                if let Some(packet) = packets.find(|&own| has_udp_ports(own) && counts(own)) {
                    *by_port.entry(packet.ports[1]).or_default() += 1;
                }
            }
            by_port
                .into_iter()
                .filter(|&(_, peers)| peers >= fewest)
                .map(|(port, _)| port)
                .collect()
        };
        let senders =
            peers.all().filter(|peer| peer.packets.iter().any(|own| to_host(&own))).count();
        Self {
            served: ports_with(FEWEST_SENDERS, |packet| !is_service_port(packet.ports[0])),
            busy: ports_with(FEWEST_PEERS, |_| true),
            sees_requests: senders >= FEWEST_SENDERS,
        }
    }

    /// Returns whether a packet that has the host at `host_end` could begin a conversation. What a host
    /// says to a flood could not.
    fn may_open(&self, host_end: End, packet: Transport) -> bool {
        let [source, destination] = packet.ports;
        match (packet.protocol, host_end) {
            (TCP, _) => !packet.is_syn_ack_or_reset(),
            (ICMP | ICMPV6, _) => packet.marks & mark::FLAGS == mark::SYN,
            _ if !has_udp_ports(packet) || !is_service_port(source) => true,
            (_, End::Destination) => {
                is_service_port(destination)
                    || self.served.contains(&destination)
                    || self.busy.contains(&destination)
            }
            (_, End::Source) => self.sees_requests && !self.served.contains(&source),
        }
    }

    /// Returns whether the host began its conversation with a peer, given their packets with the host's end
    /// of each. The order of those says nothing, since the two directions reach the worker by different ways.
    fn is_begun_by_host(&self, packets: impl Iterator<Item = (End, Transport)> + Clone) -> bool {
        let may_be_opened_to = |end: End| {
            packets.clone().any(|(own, packet)| own == end && self.may_open(end, packet))
        };
        let host_has_sent = |flags: u8| {
            packets
                .clone()
                .any(|(own, packet)| own == End::Source && packet.marks & mark::FLAGS == flags)
        };
        // The host's SYN-ACK proves the peer's SYN, which the sample can lack.
        let is_begun_by_peer =
            may_be_opened_to(End::Destination) || host_has_sent(mark::SYN | mark::ACK);
        host_has_sent(mark::SYN) || may_be_opened_to(End::Source) && !is_begun_by_peer
    }
}

fn has_udp_ports(packet: Transport) -> bool {
    packet.protocol == UDP && packet.has(mark::HAS_PORTS)
}

/// Brings [`SampledPeer::is_called`] up to date for the window's peers.
pub fn note_who_began(peers: &mut HostPeers) {
    let ports = UdpPorts::of(peers);
    for peer in &mut peers.least {
        let packets = peer.packets.iter().map(|own| (own.host_end, own.transport));
        peer.is_called = ports.is_begun_by_host(packets);
    }
}

/// Returns the host's end of the packets that begin conversations. The peers that came from the slice
/// `lately` on decide, if they are enough, since those are what raised the alert.
///
/// A sample can miss a request and have its answer. So the host is taken for the sender only if it began
/// over two thirds of the conversations.
pub fn host_end(peers: &[&SampledPeer], lately: Slice) -> End {
    let newest: Vec<&SampledPeer> =
        peers.iter().copied().filter(|peer| peer.first >= lately).collect();
    let deciding = if newest.len() >= FEWEST_PEERS { &newest } else { peers };
    let begun_by_host = deciding.iter().filter(|peer| peer.is_called).count();
    if 3 * begun_by_host > 2 * deciding.len() { End::Source } else { End::Destination }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_answers_open_nothing_and_its_probes_do() {
        let packet =
            |protocol, port, marks| Transport { ports: [port, 5000], length: 60, protocol, marks };
        let tcp = |flags| packet(TCP, 40_000, flags | mark::HAS_PORTS | mark::HAS_FLAGS);
        let udp = |port| packet(UDP, port, mark::HAS_PORTS);
        let (sent, received) = (End::Source, End::Destination);
        let is_begun = |packets: &[(End, Transport)]| {
            UdpPorts::default().is_begun_by_host(packets.iter().copied())
        };
        for probe in [tcp(mark::SYN), tcp(mark::ACK), udp(40_000), packet(ICMP, 0, mark::SYN)] {
            assert!(is_begun(&[(sent, probe)]) && !is_begun(&[(received, probe)]));
        }
        for answer in [tcp(mark::SYN | mark::ACK), tcp(mark::RST), udp(53), packet(ICMP, 0, 0)] {
            assert!(!is_begun(&[(sent, answer)]));
        }
        assert!(is_begun(&[(received, tcp(mark::ACK)), (sent, tcp(mark::SYN))]));
        assert!(is_begun(&[(received, udp(53)), (sent, udp(40_000))]));
        assert!(!is_begun(&[(sent, tcp(mark::SYN | mark::ACK)), (sent, tcp(mark::ACK))]));
        assert!(!is_begun(&[(sent, udp(7777)), (received, udp(40_000))]));
    }

    #[test]
    fn udp_from_a_services_port_opens_at_a_served_port_and_where_nobody_has_asked() {
        let udp = |ports| Transport { ports, length: 60, protocol: UDP, marks: mark::HAS_PORTS };
        let ports = UdpPorts { served: [53].into(), busy: [7777].into(), sees_requests: true };
        let is_begun = |sent, received: Option<[u16; 2]>| {
            let received = received.map(|own| (End::Destination, udp(own)));
            ports.is_begun_by_host([(End::Source, udp(sent))].into_iter().chain(received))
        };
        assert!(
            !is_begun([7777, 123], Some([123, 7777]))
                && is_begun([40_000, 123], Some([123, 40_000]))
        );
        assert!(!is_begun([53, 40_000], None) && is_begun([500, 161], None));
    }
}
