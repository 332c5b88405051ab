//! Tells a crowd of new customers from a flood. A customer goes on after its first packet, and a forged
//! address cannot.

use wire::matching::Fields;
use wire::packet::mark;
use wire::packet::protocol::{TCP, UDP};

use super::sample::{PacketKind, PeerSet, count_peers};
use crate::support::time::Slice;

/// A crowd has at most this many peers that have not gone on yet for each that has.
pub const WAITING_FOR_EACH: usize = 3;
/// A thin sample of a crowd has at least this many plain ACKs for each SYN, if the host's past does not say.
const SEGMENTS_FOR_EACH_SYN: f64 = 2.0;
/// The past says how many SYNs are usual if it has this many lone ACKs.
const FEWEST_EARLIER_SEGMENTS: f64 = 8.0;
/// SYNs are a flood if their share has grown by this factor, and by this many standard deviations. A crowd
/// is younger than the usual traffic, and so has more SYNs too.
const LEAST_GROWTH: f64 = 2.0;
const LEAST_DEVIATIONS: f64 = 3.0;

/// Returns whether the peers that sent `members` to the host, which are the `new` packets that match
/// `fields`, may be its customers. `earlier` is the peers that the host had before, if those are known.
pub fn is_crowd(
    new: &PeerSet,
    earlier: Option<&PeerSet>,
    fields: &Fields,
    members: &[PacketKind],
) -> bool {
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
            let are_syns = first.transport.marks & mark::FLAGS == mark::SYN;
            let before = earlier.map(|peers| LoneSegments::of(peers, &on_port, Slice(0)));
            WAITING_FOR_EACH * complete >= count_peers(members)
                || are_syns && LoneSegments::of(new, &on_port, lately).has_usual_syns(before)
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

/// The peers at one port of which the sample has only a SYN, or only a plain ACK. Sampled export shows one
/// packet of a peer, and so no handshake. There only the share of SYNs tells a crowd from a flood.
#[derive(Clone, Copy)]
struct LoneSegments {
    syns: f64,
    acks: f64,
}

impl LoneSegments {
    /// Counts the peers that came from the slice `first` on.
    fn of(peers: &PeerSet, on_port: &Fields, first: Slice) -> Self {
        let with = |flags: u8| {
            let is_wanted = |packet: &&PacketKind| {
                packet.transport.marks & mark::FLAGS == flags
                    && packet.is_lone
                    && packet.came >= first
                    && on_port.holds(packet.transport)
            };
            count_peers(peers.packets.iter().filter(is_wanted)) as f64
        };
        Self { syns: with(mark::SYN), acks: with(mark::ACK) }
    }

    fn all(self) -> f64 {
        self.syns + self.acks
    }

    /// Returns whether the SYNs are about as large a share as they were `before`.
    fn has_usual_syns(self, before: Option<Self>) -> bool {
        let Some(before) = before.filter(|own| own.acks >= FEWEST_EARLIER_SEGMENTS) else {
            return self.acks > 0.0 && self.acks >= SEGMENTS_FOR_EACH_SYN * self.syns;
        };
        let share = self.syns / self.all();
        let share_before = before.syns / before.all();
        let pooled = (self.syns + before.syns) / (self.all() + before.all());
        let deviation = (pooled * (1.0 - pooled) * (1.0 / self.all() + 1.0 / before.all())).sqrt();
        let has_grown = share >= LEAST_GROWTH * share_before
            && share - share_before >= LEAST_DEVIATIONS * deviation;
        self.acks * WAITING_FOR_EACH as f64 >= self.syns.max(1.0) && !has_grown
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
            None,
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
