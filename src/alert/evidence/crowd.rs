//! Tells a crowd of new customers from a flood. A customer goes on after its first packet, and a forged
//! address cannot.

use wire::matching::Fields;
use wire::packet::mark;
use wire::packet::protocol::{TCP, UDP};

use super::sample::{PacketKind, PeerSet, count_peers};

/// A crowd has at most this many peers that have not gone on yet for each that has.
pub const WAITING_FOR_EACH: usize = 3;
/// A thin sample of a crowd has at least this many plain ACKs for each SYN.
const SEGMENTS_FOR_EACH_SYN: usize = 2;

/// Returns whether the peers that sent `members` to the host, which are the `new` packets that match
/// `fields`, may be its customers.
pub fn is_crowd(new: &PeerSet, fields: &Fields, members: &[PacketKind]) -> bool {
    let Some(first) = members.first().filter(|_| fields.destination_port.is_some()) else {
        return false;
    };
    match first.transport.protocol {
        // Handshakes that are still under way look like a SYN flood. Then many that began just before
        // them are complete. Older ones do not count, since a busy host has those under a flood too.
        TCP => {
            let mut came: Vec<_> = members.iter().map(|packet| packet.came).collect();
            came.sort_unstable();
            let lately = came[came.len() / 2].minus(1);
            let on_port = Fields { flags: None, ..fields.clone() };
            let is_complete = |packet: &&PacketKind| {
                packet.is_in_conversation
                    && packet.came >= lately
                    && on_port.holds(packet.transport)
            };
            let complete = count_peers(new.packets.iter().filter(is_complete));
            // Sampled export shows one packet of a peer, and so no handshake. There a crowd's SYNs are
            // few beside its other segments.
            let is_amid = |packet: &&PacketKind| {
                packet.transport.marks & mark::FLAGS == mark::ACK
                    && packet.is_lone
                    && packet.came >= lately
                    && on_port.holds(packet.transport)
            };
            let amid = count_peers(new.packets.iter().filter(is_amid));
            let are_syns = first.transport.marks & mark::FLAGS == mark::SYN;
            let waiting = count_peers(members);
            WAITING_FOR_EACH * complete >= waiting
                || are_syns && amid >= SEGMENTS_FOR_EACH_SYN * waiting
        }
        // A port that answers peers which then go on is a service, however new it is.
        UDP => {
            let going_on =
                count_peers(members.iter().filter(|packet| packet.is_answered && !packet.is_lone));
            (WAITING_FOR_EACH + 1) * going_on >= count_peers(members)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use wire::matching::Numbers;

    use super::*;

    /// Of 100 peers, so many came in the slice `earlier` and went on, and the others are lone in slice 9.
    fn is_crowd_with(protocol: u8, going_on: usize, earlier: u64) -> bool {
        let flags = if protocol == TCP { mark::SYN } else { 0 };
        let packet = |came| PacketKind::lone(protocol, [40_000, 443], flags, came);
        let packets = (0..100)
            .map(|peer| if peer < going_on { packet(earlier).going_on() } else { packet(9) });
        let new = PeerSet::with_one_each(packets);
        let members: Vec<_> =
            new.packets.iter().copied().filter(|packet| !packet.is_in_conversation).collect();
        is_crowd(
            &new,
            &Fields { destination_port: Some(Numbers::one(443u16)), ..Fields::default() },
            &members,
        )
    }

    #[test]
    fn peers_are_a_crowd_if_a_quarter_of_the_recent_ones_have_gone_on() {
        for protocol in [TCP, UDP] {
            assert!(is_crowd_with(protocol, 25, 8) && !is_crowd_with(protocol, 24, 8));
        }
        assert!(!is_crowd_with(TCP, 80, 3));
    }
}
