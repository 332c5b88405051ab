//! The direction of an attack: that in which the new conversations begin.

use wire::matching::is_service_port;
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{End, Transport, mark};

use super::peers::SampledPeer;
use crate::support::time::Slice;

/// Fewer sampled peers than this leave the direction in doubt.
pub const FEWEST_PEERS: usize = 8;

/// Returns whether a packet could begin a conversation. What a host says to a flood could not.
fn may_open(packet: Transport) -> bool {
    let is_answer = match packet.protocol {
        TCP => packet.is_syn_ack_or_reset(),
        UDP => packet.has(mark::HAS_PORTS) && is_service_port(packet.ports[0]),
        ICMP | ICMPV6 => packet.marks & mark::FLAGS != mark::SYN,
        _ => false,
    };
    !is_answer
}

/// Returns whether the host began its conversation with a peer, given their packets with the host's end of
/// each. The order of those says nothing, since the two directions reach the worker by different ways.
fn is_begun_by_host(packets: impl Iterator<Item = (End, Transport)> + Clone) -> bool {
    let has = |end: End, holds: fn(Transport) -> bool| {
        packets.clone().any(|(host_end, packet)| host_end == end && holds(packet))
    };
    // The host's SYN-ACK proves the peer's SYN, which the sample can lack.
    let is_begun_by_peer = has(End::Destination, may_open)
        || has(End::Source, |packet| packet.marks & mark::FLAGS == mark::SYN | mark::ACK);
    has(End::Source, |packet| packet.marks & mark::FLAGS == mark::SYN)
        || has(End::Source, may_open) && !is_begun_by_peer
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
    let packets_of =
        deciding.iter().map(|peer| peer.packets.iter().map(|own| (own.host_end, own.transport)));
    let begun_by_host = packets_of.filter(|packets| is_begun_by_host(packets.clone())).count();
    if 3 * begun_by_host > 2 * deciding.len() { End::Source } else { End::Destination }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_answers_open_nothing_and_its_probes_do() {
        let packet =
            |protocol, port, marks| Transport { ports: [port, 80], length: 60, protocol, marks };
        let tcp = |flags| packet(TCP, 40_000, flags | mark::HAS_PORTS | mark::HAS_FLAGS);
        let udp = |port| packet(UDP, port, mark::HAS_PORTS);
        let (sent, received) = (End::Source, End::Destination);
        let is_begun = |packets: &[(End, Transport)]| is_begun_by_host(packets.iter().copied());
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
}
