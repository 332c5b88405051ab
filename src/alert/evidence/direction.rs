//! The direction of an attack: that in which the new conversations begin.

use wire::matching::is_service_port;
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{End, Transport, mark};

use super::peers::SampledPeer;
use crate::support::time::Slice;

/// Fewer sampled peers than this leave the direction in doubt.
pub const FEWEST_PEERS: usize = 8;

/// Returns whether a peer's first packet shows that the host began their conversation. What a host says
/// to a flood does not, even if the flood itself was not seen.
pub fn is_opening_of_host(host_end: End, packet: Transport) -> bool {
    let is_answer = match packet.protocol {
        TCP => packet.has(mark::RST) || packet.has(mark::SYN) && packet.has(mark::ACK),
        UDP => packet.has(mark::HAS_PORTS) && is_service_port(packet.ports[0]),
        ICMP | ICMPV6 => packet.marks & mark::FLAGS != mark::SYN,
        _ => false,
    };
    host_end == End::Source && !is_answer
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
    let begun_by_host = deciding.iter().filter(|peer| peer.is_begun_by_host).count();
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
        for probe in [tcp(mark::SYN), tcp(mark::ACK), udp(40_000), packet(ICMP, 0, mark::SYN)] {
            assert!(
                is_opening_of_host(End::Source, probe)
                    && !is_opening_of_host(End::Destination, probe)
            );
        }
        for answer in [tcp(mark::SYN | mark::ACK), tcp(mark::RST), udp(53), packet(ICMP, 0, 0)] {
            assert!(!is_opening_of_host(End::Source, answer));
        }
    }
}
