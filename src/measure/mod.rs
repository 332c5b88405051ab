//! From packets to what the engines take: which end is a host, under which measures.

mod zones;

use crate::config::{Config, Counted, Lengths, Side};
use crate::lane::{Batch, Pairs};
use crate::packet::{Header, Parser, Ports, Skip};
use crate::sketch::candidates::Sample;
use crate::sketch::hash::{Address, Hasher, Peer};
use crate::sketch::sieve::sampled_slots;
pub use zones::Zoned;
use zones::Zones;

/// The ends of a packet, as bits.
const SOURCE: u8 = 1;
const DESTINATION: u8 = 2;

/// Everything that a source needs to turn packets into items. It never changes once built.
pub struct Classifier {
    pub parser: Parser,
    zones: Zones,
    rules: Vec<Rule>,
    /// By what is known of the ports, and by which ends are inside: whether any rule applies.
    takes: [[bool; 4]; 3],
    /// Tier 0's slots from this one on are sampled; `None` for the exact engine.
    sampled_from: Option<u32>,
}

/// One measure.
struct Rule {
    measure: u8,
    counted: Counted,
    /// By which ends are inside, which are hosts.
    hosts: [u8; 4],
    host_mask: Mask,
    peer_mask: Mask,
    hasher: Hasher,
}

/// A packet that counts under some measure.
#[derive(Clone, Copy, Default)]
pub struct Admitted<A> {
    header: Header<A>,
    /// Which ends are inside.
    inside: u8,
}

impl Classifier {
    pub fn new(config: &Config, exact: bool) -> Self {
        let hashers = Hasher::all(&config.sketch);
        let rules =
            config.measures.iter().zip(hashers).zip(0..).map(|((config, hasher), measure)| {
                let roles = match config.count {
                    Counted::Peers | Counted::Flows => SOURCE | DESTINATION,
                    Counted::Sources => DESTINATION,
                    Counted::Destinations | Counted::Ports => SOURCE,
                };
                let sides = match config.hosts {
                    Side::Inside => [0, SOURCE, DESTINATION, SOURCE | DESTINATION],
                    Side::Outside => [0, DESTINATION, SOURCE, 0],
                };
                Rule {
                    measure,
                    counted: config.count,
                    hosts: sides.map(|ends| ends & roles),
                    host_mask: Mask::new(config.host_prefix),
                    peer_mask: Mask::new(config.peer_prefix),
                    hasher,
                }
            });
        let rules: Vec<Rule> = rules.collect();
        let takes = [Ports::Unknown, Ports::None, Ports::Known(0, 0)].map(|ports| {
            let able = || rules.iter().filter(|rule| rule.can_count(ports));
            std::array::from_fn(|inside| able().any(|rule| rule.hosts[inside] != 0))
        });
        let wants_ports = rules.iter().any(|rule| !rule.can_count(Ports::Unknown));
        let slots = config.sketch.slots;
        Self {
            parser: Parser::new(&config.network.decapsulate, wants_ports),
            zones: Zones::new(&config.network),
            rules,
            takes,
            sampled_from: (!exact).then(|| slots - sampled_slots(slots, config.lowest_threshold())),
        }
    }

    /// Whether a packet counts at all.
    #[inline(always)]
    pub fn admit<A: Zoned>(&self, header: Header<A>) -> Result<Admitted<A>, Skip> {
        let inside = header.source.zone(&self.zones) | header.destination.zone(&self.zones) << 1;
        let takes = match header.transport.ports {
            Ports::Unknown => &self.takes[0],
            Ports::None => &self.takes[1],
            Ports::Known(..) => &self.takes[2],
        };
        match takes.get(usize::from(inside)) {
            Some(true) => Ok(Admitted { header, inside }),
            Some(false) if inside == 0 => Err(Skip::NotInside),
            Some(false) => Err(Skip::NoMeasure),
            None => Err(Skip::Ignored),
        }
    }

    /// Adds the packets' items and samples to a batch that has room for them.
    pub fn record<A: Address>(&self, packets: &[Admitted<A>], batch: &mut Batch) {
        for rule in &self.rules {
            match self.sampled_from {
                Some(sampled_from) => rule.sketch(packets, sampled_from, batch),
                None => rule.list(packets, &mut batch.pairs),
            }
        }
    }
}

impl Rule {
    fn can_count(&self, ports: Ports) -> bool {
        match self.counted {
            Counted::Flows => ports != Ports::Unknown,
            Counted::Ports => matches!(ports, Ports::Known(..)),
            _ => true,
        }
    }

    fn sketch<A: Address>(&self, packets: &[Admitted<A>], sampled_from: u32, batch: &mut Batch) {
        let (hasher, measure) = (self.hasher, self.measure);
        let (items, samples) = (batch.items.room(), batch.samples.room());
        let (mut written, mut sampled) = (0, 0);
        self.for_each_pair(
            packets,
            #[inline(always)]
            |host, peer| {
                let key = hasher.host_key(host);
                let pair = hasher.pair(key, peer);
                let slot = hasher.slot(pair);
                // Written every time and kept now and then: no branch could foresee a hash.
                samples[sampled] = Sample::new(key, measure, host, pair);
                sampled += usize::from(slot >= sampled_from);
                let mut write = |slot: u32| {
                    items[written] = key | u64::from(slot);
                    written += 1;
                };
                write(slot);
                hasher.upper_slots(pair, write);
            },
        );
        batch.items.grow(written);
        batch.samples.grow(sampled);
    }

    fn list<A: Address>(&self, packets: &[Admitted<A>], pairs: &mut Pairs) {
        self.for_each_pair(packets, |host, peer| pairs.push(self.measure, host, peer));
    }

    /// Calls `each` with the host and the peer of every end that is a host.
    #[inline(always)]
    fn for_each_pair<A: Address>(&self, packets: &[Admitted<A>], each: impl FnMut(A, Peer<A>)) {
        let mask: A = self.peer_mask.of();
        match self.counted {
            Counted::Peers | Counted::Sources | Counted::Destinations => {
                self.for_each_end(packets, each, |_, _, other| Some(Peer::Address(other & mask)));
            }
            Counted::Ports => self.for_each_end(packets, each, |header, _, _| {
                let Ports::Known(_, destination) = header.transport.ports else { return None };
                Some(Peer::Port(destination))
            }),
            Counted::Flows => self.for_each_end(packets, each, |header, end, other| {
                let ((from, to), protocol) = match header.transport.ports {
                    Ports::Known(from, to) => ((from, to), header.transport.protocol),
                    Ports::None => ((0, 0), header.transport.protocol),
                    Ports::Unknown => return None,
                };
                let (own, other) = match end {
                    SOURCE => ((header.source, from), (other & mask, to)),
                    _ => ((header.destination, to), (other & mask, from)),
                };
                Some(Peer::Flow([own.min(other), own.max(other)], protocol))
            }),
        }
    }

    /// `peer` is given the header, the end that is the host, and the other end's address.
    #[inline(always)]
    fn for_each_end<A: Address>(
        &self,
        packets: &[Admitted<A>],
        mut each: impl FnMut(A, Peer<A>),
        peer: impl Fn(&Header<A>, u8, A) -> Option<Peer<A>>,
    ) {
        let (hosts, mask): (_, A) = (self.hosts, self.host_mask.of());
        for Admitted { header, inside } in packets {
            let mut ends = hosts[usize::from(inside & 3)];
            while ends != 0 {
                // Packets come and go at random, so the direction is a select and not a branch.
                let end = ends & ends.wrapping_neg();
                let pick = |a, b| std::hint::select_unpredictable(end == SOURCE, a, b);
                let host = pick(header.source, header.destination);
                if let Some(peer) = peer(header, end, pick(header.destination, header.source)) {
                    each(host & mask, peer);
                }
                ends ^= end;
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
