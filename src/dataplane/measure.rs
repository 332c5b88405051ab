//! One measure: which ends of a packet are its hosts, and what their peers are.

use sketch::hash::{Address, Hasher, Peer};
use wire::packet::{End, Transport, mark};

use super::chunk::{Chunk, Family};
use super::directions::{Direction, Directions};
use super::parameters::Counted;
use super::{Measure, Side};
use crate::support::values::Lengths;

/// A `[[measure]]` table, made ready for the classifier.
pub struct CompiledMeasure {
    /// The measure's place among the `[[measure]]` tables.
    pub number: u8,
    pub hasher: Hasher,
    counted: Counted,
    /// The directions that it counts, each with the end that is then the host.
    pub hosts: Vec<(Direction, End)>,
    pub host_mask: Mask,
    pub peer_mask: Mask,
    /// A pair whose draw is at most this is sighted, for the evidence. `None` if no alert is on this measure.
    pub most_sighted_draw: Option<u32>,
}

impl CompiledMeasure {
    pub fn new(
        number: u8,
        table: &Measure,
        hasher: Hasher,
        most_sighted_draw: Option<u32>,
    ) -> Self {
        let ends: &[End] = match table.count {
            Counted::Peers | Counted::Flows => &[End::Source, End::Destination],
            Counted::Sources => &[End::Destination],
            Counted::Destinations | Counted::Ports => &[End::Source],
        };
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
            host_mask: Mask::new(table.host_prefix),
            peer_mask: Mask::new(table.peer_prefix),
            most_sighted_draw,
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
            Counted::Peers | Counted::Sources | Counted::Destinations => None,
            Counted::Ports => Some(mark::HAS_PORTS),
            Counted::Flows => Some(mark::HAS_PORTS | mark::NEEDS_NO_PORTS),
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
        self.for_each_end(
            chunk,
            directions,
            #[inline(always)]
            |host, peer, _, _| each(host, peer),
        );
    }

    /// Calls `each` as [`Self::for_each_pair`] does, and adds the packet's place in the chunk and the
    /// host's end.
    #[inline(always)]
    pub fn for_each_end<A: Family>(
        &self,
        chunk: &Chunk<A>,
        directions: &Directions,
        mut each: impl FnMut(A, Peer<A>, usize, End),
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
                        each(own(place) & host_mask, peer, place, end);
                    }
                }
            } else {
                for place in places {
                    each(
                        own(place) & host_mask,
                        Peer::Address(other(place) & peer_mask),
                        place,
                        end,
                    );
                }
            }
        }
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
