//! The rules by which a gate judges a packet. The rows are those of the table in docs/gate.md.

use std::sync::Arc;

use ipnet::IpNet;
use sketch::simd::Simd;
use wire::matching::{Fields, Match, Pattern, is_service_port};
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{DNS_PORT, Detail, End, Transport, mark};

use super::keys::{mix, mix_address};
use super::state::{DISTINCT, ERRORS, FIRST_PORT, LcoreCounts, REST};
use super::{GateMemory, GateState, HostId, Now, Services, Share};

/// A packet, as its host sees it. The addresses are numbers.
#[derive(Clone, Copy, Default)]
pub struct Contact {
    /// The host's address, which for a host that is a prefix is one of many.
    pub host: u128,
    pub peer: u128,
    pub transport: Transport,
    pub detail: Detail,
}

/// Why a packet passes a gate, or that it does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Known,
    Admitted,
    Unproven,
    Held,
}

impl Verdict {
    /// The verdicts' names in the metrics, in the order of their numbers.
    pub const NAMES: [&str; 4] = ["known", "admitted", "unproven", "held"];
}

/// What a packet's shape leaves open, if its peer is not known.
#[derive(Clone, Copy, Default)]
enum Way {
    /// Rows 3 and 4: it passes only by this bucket.
    Bucket(u8),
    /// Rows 5 and 6: it passes if its peer is admitted, and else by this bucket.
    AdmittedOr(u8),
    /// Rows 5, 7 and 8: it may also be a try, at the port that has this bucket.
    Try(u8),
    /// Row 1.
    #[default]
    Always,
}

/// All that is left to judge a packet by, after [`Gate::prepare`].
#[derive(Clone, Copy, Default)]
pub struct Prepared {
    way: Way,
    pub(super) transport: Transport,
    /// The hash of the host and the peer, and the hash of those with the direction and the port.
    pub(super) peer: u64,
    peer_at_port: u64,
    /// For a packet that may be a try, the hash of what a second try repeats.
    mark: u64,
}

impl Prepared {
    /// Starts to fetch the sets that [`Gate::judge`] will read.
    #[inline(always)]
    pub fn prefetch(&self, memory: &GateMemory) {
        memory.known.sets.prefetch(self.peer);
        if let Way::AdmittedOr(_) | Way::Try(_) = self.way {
            memory.admitted.sets.prefetch(self.peer_at_port);
        }
        if let Way::Try(_) = self.way {
            memory.tries.sets.prefetch(self.peer_at_port);
        }
    }
}

/// The gate before one host, in one direction. It never changes: the worker makes a new one around the
/// same `state`.
pub struct Gate {
    pub host: IpNet,
    pub id: HostId,
    /// The host's end of the packets that are judged: the direction in which new conversations begin.
    pub host_end: End,
    /// Whether packets that it holds back are only counted.
    pub is_dry_run: bool,
    /// The matches of its alerts' measures. `None` if one of those has none, and so takes every packet.
    pub bounds: Option<Vec<Match>>,
    /// A peer is known if it came before this second.
    pub learned_before: u64,
    pub services: Services,
    /// The distinct vectors, each with its pattern.
    pub distinct: Vec<(Pattern, Fields)>,
    /// The rates that it keeps under their thresholds.
    pub shares: Vec<Share>,
    pub state: Arc<GateState>,
}

impl Gate {
    /// Returns whether a packet in the gate's direction is one that it judges.
    #[inline(always)]
    pub fn covers(&self, packet: Transport) -> bool {
        self.bounds.as_ref().is_none_or(|bounds| bounds.iter().any(|own| own.holds(packet)))
    }

    /// Takes a packet that goes against the gate's direction. If the host begins or keeps up a
    /// conversation with it, the peer is wanted. What a host says to a flood makes nobody wanted.
    #[inline(always)]
    pub fn note_other_way(
        &self,
        simd: impl Simd,
        memory: &GateMemory,
        contact: &Contact,
        now: Now,
    ) {
        let packet = contact.transport;
        let is_wanted = match packet.protocol {
            ICMP | ICMPV6 => packet.marks & mark::FLAGS == mark::SYN,
            _ if packet.has(mark::HAS_PORTS) => {
                !packet.is_syn_ack_or_reset()
                    && self.services.place_of(packet.protocol, packet.ports[0]).is_none()
            }
            // A later fragment may be of a served port's answer.
            _ => packet.has(mark::NEEDS_NO_PORTS),
        };
        if is_wanted {
            memory.known.want(simd, self.id, self.id.peer(contact.peer), self.host_end, now.second);
        }
    }

    /// Works out all that [`Self::judge`] needs of a packet, short of reading the memory.
    #[inline(always)]
    pub fn prepare(&self, contact: &Contact) -> Prepared {
        let packet = contact.transport;
        let way = self.way_of(contact);
        let peer = self.id.peer(contact.peer);
        let peer_at_port = self.at_port(peer, packet.protocol, packet.ports[1]);
        let mark = if let Way::Try(_) = way { mark_of(contact, peer_at_port) } else { 0 };
        Prepared { way, transport: packet, peer, peer_at_port, mark }
    }

    #[inline(always)]
    fn at_port(&self, peer: u64, protocol: u8, port: u16) -> u64 {
        mix(peer, (self.host_end as u64) << 24 | u64::from(protocol) << 16 | u64::from(port))
    }

    #[inline(always)]
    fn way_of(&self, contact: &Contact) -> Way {
        let packet = contact.transport;
        if matches!(packet.protocol, ICMP | ICMPV6) {
            match contact.detail {
                Detail::NEIGHBOUR_DISCOVERY => return Way::Always,
                Detail::ICMP_ERROR => return Way::Bucket(ERRORS as u8),
                _ => {}
            }
        }
        let has_ports = packet.has(mark::HAS_PORTS);
        let is_reflected = packet.protocol == UDP
            && has_ports
            && is_service_port(packet.ports[0])
            && !self.services.is_usual_source(packet.ports);
        if is_reflected {
            return Way::Bucket(DISTINCT as u8);
        }
        if self.distinct.iter().any(|(pattern, fields)| pattern.holds(packet, || fields)) {
            // Any customer may come to send a long datagram, and an admitted one's fragments pass.
            return match packet.has(mark::FRAGMENT) {
                true => Way::AdmittedOr(DISTINCT as u8),
                false => Way::Bucket(DISTINCT as u8),
            };
        }
        let served = self.services.place_of(packet.protocol, packet.ports[1]).filter(|_| has_ports);
        let may_be_try = match packet.protocol {
            TCP => packet.has(mark::HAS_FLAGS) && !packet.is_syn_ack_or_reset(),
            _ => served.is_some(),
        };
        match may_be_try {
            true => Way::Try(served.map_or(REST, |place| FIRST_PORT + place) as u8),
            false => Way::AdmittedOr(REST as u8),
        }
    }

    /// Judges a packet on the lcore of this number, and counts the verdict. Returns `None` for a packet
    /// that always passes.
    #[inline(always)]
    pub fn judge(
        &self,
        simd: impl Simd,
        memory: &GateMemory,
        lcore: usize,
        prepared: &Prepared,
        now: Now,
    ) -> Option<Verdict> {
        let Prepared { way, transport: packet, peer, peer_at_port, .. } = *prepared;
        let counts = &self.state.lcores[lcore];
        let Self { id, host_end, learned_before, .. } = *self;
        let mut verdict = match way {
            Way::Always => return None,
            _ if memory.known.has(simd, id, peer, host_end, learned_before, now.second) => {
                Verdict::Known
            }
            Way::AdmittedOr(_) | Way::Try(_)
                if memory.admitted.renew(simd, peer_at_port, now.second) =>
            {
                Verdict::Admitted
            }
            Way::Bucket(bucket) | Way::AdmittedOr(bucket) => self.by_bucket(bucket.into(), now),
            Way::Try(bucket) => self.judge_try(simd, memory, counts, bucket.into(), prepared, now),
        };
        if verdict == Verdict::Admitted && packet.has(mark::FRAGMENT) && packet.has(mark::HAS_PORTS)
        {
            // The datagram's later fragments have no port, which reads as port 0.
            memory.admitted.admit(self.at_port(peer, packet.protocol, 0), now.second);
        }
        for share in &self.shares {
            if verdict != Verdict::Held
                && !share.allows(simd, memory, lcore, prepared, verdict, now)
            {
                verdict = Verdict::Held;
            }
        }
        counts.verdicts[verdict as usize].add(1);
        Some(verdict)
    }

    /// Rows 7 and 8. A peer has one try at a port at a time, however much it sends. Otherwise a fast bot
    /// would repeat one of its many tries by chance.
    #[inline(always)]
    fn judge_try(
        &self,
        simd: impl Simd,
        memory: &GateMemory,
        counts: &LcoreCounts,
        bucket: usize,
        prepared: &Prepared,
        now: Now,
    ) -> Verdict {
        let Prepared { transport: packet, peer_at_port, mark, .. } = *prepared;
        let Some(first) = memory.tries.find(simd, peer_at_port, now.nanos) else {
            counts.by_bucket[bucket].first.add(1);
            let verdict = self.by_bucket(bucket, now);
            memory.tries.note(simd, peer_at_port, mark, verdict == Verdict::Unproven, now.nanos);
            return verdict;
        };
        if first.has_mark(mark) {
            // A client whose first packet passed has had its answer, and goes on at once.
            let goes_on = first.has_passed() && !packet.has(mark::SYN);
            if first.has_paused() || goes_on {
                first.end();
                memory.admitted.admit(peer_at_port, now.second);
                counts.by_bucket[bucket].second.add(1);
                return Verdict::Admitted;
            }
            // A TCP client pauses before it repeats itself, and a bot does not.
            if packet.protocol == TCP {
                first.restart();
            }
        }
        self.by_bucket(bucket, now)
    }

    #[inline(always)]
    fn by_bucket(&self, bucket: usize, now: Now) -> Verdict {
        if self.state.buckets[bucket].take(now.nanos) { Verdict::Unproven } else { Verdict::Held }
    }
}

/// Returns a hash of what a second try repeats: the address that it goes to, and TCP's sequence number or
/// UDP's source port. A SYN counts as one byte, so the handshake's ACK repeats it too.
///
/// TCP's source port is left out. A bot with one sequence number and random ports would repeat a port by
/// chance, and look as if it had paused meanwhile.
#[inline(always)]
fn mark_of(contact: &Contact, peer_at_port: u64) -> u64 {
    let packet = contact.transport;
    let repeated = match packet.protocol {
        TCP => contact.detail.sequence().wrapping_add(packet.has(mark::SYN).into()),
        // A resolver takes a new source port when it asks again.
        _ if packet.ports[1] == DNS_PORT => 0,
        _ => packet.ports[0].into(),
    };
    mix(peer_at_port, mix_address(u64::from(repeated) << 32, contact.host))
}
