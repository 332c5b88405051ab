//! One measure: which ends of a packet are its hosts, and what their peers are.

use super::{DESTINATION, Ends, SOURCE, Stage, Zoned};
use crate::config::{Counted, Lengths, Measure, Side};
use crate::packet::{Ports, Transport};
use crate::sketch::hash::{Address, Hasher, Peer};
use crate::vector::{Vector, WIDTH};

pub struct Rule {
    pub measure: u8,
    pub hasher: Hasher,
    counted: Counted,
    /// For the source and for the destination, the two zones in which it is a host.
    hosts_in: [[u32; 2]; 2],
    host_mask: Mask,
    peer_mask: Mask,
}

impl Rule {
    pub fn new(measure: u8, config: &Measure, hasher: Hasher) -> Self {
        const NEVER: [u32; 2] = [u32::MAX; 2];
        let [source, destination] = match config.hosts {
            Side::Inside => [[SOURCE, SOURCE | DESTINATION], [DESTINATION, SOURCE | DESTINATION]],
            Side::Outside => [[DESTINATION; 2], [SOURCE; 2]],
        };
        let hosts_in = match config.count {
            Counted::Peers | Counted::Flows => [source, destination],
            Counted::Sources => [NEVER, destination],
            Counted::Destinations | Counted::Ports => [source, NEVER],
        };
        let (host_mask, peer_mask) = (Mask::new(config.host_prefix), Mask::new(config.peer_prefix));
        Self { measure, hasher, counted: config.count, hosts_in, host_mask, peer_mask }
    }

    pub fn wants_ports(&self) -> bool {
        matches!(self.counted, Counted::Flows | Counted::Ports)
    }

    /// Whether it counts a packet at all.
    pub fn applies(&self, ports: Ports, zones: u32) -> bool {
        let peer = self.peer([0u32; 2], Transport { protocol: 0, ports }, 0);
        peer.is_some() && self.hosts_in.as_flattened().contains(&zones)
    }

    /// Of the host at `addresses[end]`, where the source is end 0.
    #[inline(always)]
    fn peer<A: Address>(
        &self,
        addresses: [A; 2],
        transport: Transport,
        end: usize,
    ) -> Option<Peer<A>> {
        let other = addresses[end ^ 1] & self.peer_mask.of();
        let ports = match (self.counted, transport.ports) {
            (Counted::Peers | Counted::Sources | Counted::Destinations, _) => {
                return Some(Peer::Address(other));
            }
            (Counted::Ports, Ports::Known(_, destination)) => return Some(Peer::Port(destination)),
            (Counted::Flows, Ports::Known(source, destination)) => [source, destination],
            (Counted::Flows, Ports::None) => [0, 0],
            _ => return None,
        };
        let (own, other) = ((addresses[end], ports[end]), (other, ports[end ^ 1]));
        Some(Peer::Flow([own.min(other), own.max(other)], transport.protocol))
    }

    /// Calls `each` with the host and the peer of every end that is a host.
    #[inline(always)]
    pub fn for_each_pair<A: Address>(&self, stage: &Stage<A>, mut each: impl FnMut(A, Peer<A>)) {
        for (packet, zones) in stage.zones.iter().enumerate().take(stage.length) {
            let addresses = [stage.source[packet], stage.destination[packet]];
            let mut ends = self
                .hosts_in
                .iter()
                .rfold(0, |ends, its| ends << 1 | u32::from(its.contains(zones)));
            while ends != 0 {
                let end = ends.trailing_zeros() as usize % 2;
                if let Some(peer) = self.peer(addresses, stage.transport[packet], end) {
                    each(addresses[end] & self.host_mask.of(), peer);
                }
                ends &= ends - 1;
            }
        }
    }

    /// Fills `ends` with the digests of the same pairs.
    #[inline(always)]
    pub fn pick<A: Zoned>(&self, vector: impl Vector, stage: &Stage<A>, ends: &mut Ends) {
        match A::as_v4(stage).filter(|_| !self.wants_ports()) {
            Some(stage) => self.pick_v4_addresses(vector, stage, ends),
            None => {
                ends.clear(true);
                self.for_each_pair(
                    stage,
                    #[inline(always)]
                    |host, peer| {
                        ends.push(
                            host.into(),
                            self.hasher.digest(Peer::Address(host)),
                            self.hasher.digest(peer),
                        );
                    },
                );
            }
        }
    }

    /// The usual case, in which an address is its own digest.
    #[inline(always)]
    fn pick_v4_addresses(&self, vector: impl Vector, stage: &Stage<u32>, ends: &mut Ends) {
        ends.clear(false);
        let (host_mask, peer_mask): (u32, u32) = (self.host_mask.of(), self.peer_mask.of());
        for first in (0..stage.length).step_by(WIDTH) {
            let is_staged = vector.numbered().at_most((stage.length - first - 1) as u32);
            let zones = vector.read(&stage.zones, first);
            let addresses =
                [vector.read(&stage.source, first), vector.read(&stage.destination, first)];
            for (end, [one, other]) in self.hosts_in.into_iter().enumerate() {
                let is_host = zones.equals(one).or(zones.equals(other)).and(is_staged);
                ends.push_v4(
                    is_host,
                    addresses[end].and(host_mask),
                    addresses[end ^ 1].and(peer_mask),
                );
            }
        }
    }
}

/// Keeps the first bits of an address.
#[derive(Clone, Copy)]
struct Mask(u32, u128);

impl Mask {
    fn new(lengths: Lengths) -> Self {
        let (v4, v6) = (u32::from(lengths.v4), u32::from(lengths.v6));
        Self(!u32::MAX.unbounded_shr(v4), !u128::MAX.unbounded_shr(v6))
    }

    #[inline(always)]
    fn of<A: Address>(self) -> A {
        A::pick(self.0, self.1)
    }
}
