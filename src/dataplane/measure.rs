//! One measure: which ends of a packet are its hosts, and what their peers are.

use sketch::hash::{Address, Hasher, Peer};
use wire::matching::Match;
use wire::packet::{End, Header, Transport, mark};

use super::chunk::{Chunk, Family};
use super::directions::{Direction, Directions};
use super::parameters::{Counted, Sighted};
use super::{Measure, Side};
use crate::support::amount::Unit;
use crate::support::values::Lengths;

/// A `[[measure]]` table, made ready for the classifier.
pub struct CompiledMeasure {
    /// The measure's place among the `[[measure]]` tables.
    pub number: u8,
    pub hasher: Hasher,
    counted: Counted,
    /// The directions that it counts, each with the end that is then the host.
    pub hosts: Vec<(Direction, End)>,
    side: Side,
    pub host_mask: Mask,
    pub peer_mask: Mask,
    pub unit: Unit,
    matching: Option<Match>,
    pub sighted: Sighted,
}

impl CompiledMeasure {
    pub fn new(number: u8, table: &Measure, hasher: Hasher, sighted: Sighted) -> Self {
        let ends = table.count.host_ends();
        let mut hosts = Vec::new();
        for direction in Direction::ALL {
            // A packet with a direction has an end inside, so an outside host's peer is inside.
            let is_host = |end: &&End| direction.is_inside(**end) == (table.hosts == Side::Inside);
            hosts.extend(ends.iter().filter(is_host).map(|&end| (direction, end)));
        }
        Self {
            number,
            hasher,
            counted: table.count,
            hosts,
            side: table.hosts,
            host_mask: Mask::new(table.host_prefix),
            peer_mask: Mask::new(table.peer_prefix),
            unit: table.count.unit(),
            matching: table.matching.clone(),
            sighted,
        }
    }

    pub fn wants_ports(&self) -> bool {
        self.needed_marks().is_some()
    }

    pub fn counts(&self, direction: Direction) -> bool {
        self.hosts.iter().any(|&(own, _)| own == direction)
    }

    /// Returns the marks of which a packet needs one to have a peer, or `None` if every packet has a peer.
    #[inline(always)]
    pub fn needed_marks(&self) -> Option<u8> {
        match self.counted {
            Counted::Ports => Some(mark::HAS_PORTS),
            Counted::Flows => Some(mark::HAS_PORTS | mark::NEEDS_NO_PORTS),
            _ => None,
        }
    }

    /// Returns the port or the flow that is the peer of the address `own`, which is at `end` of a packet.
    /// Returns `None` if the packet lacks the ports, or the measure counts addresses.
    #[inline(always)]
    fn peer<A: Address>(
        &self,
        own: A,
        other: A,
        end: End,
        transport: Transport,
    ) -> Option<Peer<A>> {
        let ports = transport.ports;
        if !transport.has(self.needed_marks()?) {
            return None;
        } else if self.counted == Counted::Ports {
            return Some(Peer::Port(ports[End::Destination as usize]));
        }
        let own = (own, ports[end as usize]);
        let other = (other, ports[end.other() as usize]);
        Some(Peer::Flow([own.min(other), own.max(other)], transport.protocol))
    }

    /// Calls `each` with the host and the peer of every end that is a host.
    #[inline(always)]
    pub fn for_each_pair<A: Family>(
        &self,
        chunk: &Chunk<A>,
        directions: &Directions,
        mut each: impl FnMut(A, Peer<A>),
    ) {
        let host_mask: A = self.host_mask.of();
        let peer_mask: A = self.peer_mask.of();
        for &(direction, end) in &self.hosts {
            let own = |place| chunk.address(end, place);
            let other = |place| chunk.address(end.other(), place);
            let places = directions.list(direction).places();
            if self.wants_ports() {
                for place in places {
                    let peer = self.peer(
                        own(place),
                        other(place) & peer_mask,
                        end,
                        chunk.transport(place),
                    );
                    if let Some(peer) = peer {
                        each(own(place) & host_mask, peer);
                    }
                }
            } else {
                for place in places {
                    each(own(place) & host_mask, Peer::Address(other(place) & peer_mask));
                }
            }
        }
    }

    /// Returns whether sampled packets are of any use to the measure.
    pub fn is_sampled(&self) -> bool {
        self.unit.is_rate() || self.sighted != Sighted::Nothing
    }

    /// Returns the ends of a sampled packet that are hosts, each with whether the measure counts the packet
    /// there. The others are of use only to the evidence on peers. Where the peer is a destination port, a
    /// packet of the other direction has no such peer.
    #[inline]
    pub fn hosts_of_sampled(
        &self,
        direction: Direction,
        packet: Transport,
    ) -> impl Iterator<Item = (End, bool)> {
        let matches = self.matching.as_ref().is_none_or(|matching| matching.holds(packet));
        let wants_uncounted =
            matches!(self.sighted, Sighted::Peers { .. }) && self.counted != Counted::Ports;
        End::BOTH.into_iter().filter_map(move |end| {
            let is_host = direction.is_inside(end) == (self.side == Side::Inside);
            let is_counted = matches && self.counted.host_ends().contains(&end);
            (is_host && (is_counted || wants_uncounted)).then_some((end, is_counted))
        })
    }

    /// Returns the host at one `end` of a packet and its peer, as [`Self::for_each_pair`] would.
    #[inline]
    pub fn pair_of<A: Address>(&self, header: Header<A>, end: End) -> Option<(A, Peer<A>)> {
        let ends = [header.source, header.destination];
        let own = ends[end as usize];
        let other = ends[end.other() as usize] & self.peer_mask.of();
        let peer = match self.wants_ports() {
            true => self.peer(own, other, end, header.transport)?,
            false => Peer::Address(other),
        };
        Some((own & self.host_mask.of(), peer))
    }

    /// Returns the hash of a pair by which the evidence samples peers.
    #[inline]
    pub fn draw_of<A: Address>(&self, host: A, peer: Peer<A>) -> u32 {
        let hasher = &self.hasher;
        hasher.one_pair(hasher.digest(Peer::Address(host)), hasher.digest(peer)).draw.get()
    }
}

/// Keeps the first bits of an address.
#[derive(Clone, Copy)]
pub struct Mask {
    v4: u32,
    v6: u128,
}

impl Mask {
    fn new(lengths: Lengths) -> Self {
        Self {
            v4: !u32::MAX.unbounded_shr(lengths.v4.into()),
            v6: !u128::MAX.unbounded_shr(lengths.v6.into()),
        }
    }

    #[inline(always)]
    pub fn of<A: Address>(self) -> A {
        A::pick(self.v4, self.v6)
    }
}
