//! From packets to what the engines take: which end is a host, under which measures.
//!
//! Packets are staged, and then pass together through a few short loops: one finds their zones,
//! and for each measure one picks the hosts and one hashes them. None branches on what traffic
//! decides at random, such as a packet's direction or its hash.

mod batch;
mod ends;
mod rule;
mod zones;

use crate::config::Config;
use crate::packet::{Parser, Ports, Skip, Transport};
use crate::sketch::hash::Hasher;
use crate::sketch::sieve::sampled_slots;
use crate::vector::with_vectors;
pub use batch::{Batch, BatchSize};
pub use ends::Ends;
use rule::Rule;
pub use zones::Zoned;
use zones::Zones;

/// Packets in a stage.
pub const STAGE: usize = 128;

/// The ends of a packet, as bits.
const SOURCE: u32 = 1;
const DESTINATION: u32 = 2;

/// What can become of a packet that was parsed, other than being counted.
pub const REFUSALS: [Skip; 3] = [Skip::Ignored, Skip::NotInside, Skip::NoMeasure];

/// Packets of one family that wait to be measured.
pub struct Stage<A> {
    pub source: [A; STAGE],
    pub destination: [A; STAGE],
    pub transport: [Transport; STAGE],
    pub length: usize,
    /// Which ends are inside; with a higher bit if either is ignored.
    zones: [u32; STAGE],
}

impl<A: Zoned> Default for Stage<A> {
    fn default() -> Self {
        let (addresses, transport) = ([A::default(); STAGE], [Transport::default(); STAGE]);
        Self { source: addresses, destination: addresses, transport, length: 0, zones: [0; STAGE] }
    }
}

/// Everything that a source needs to turn packets into items. It never changes once built.
pub struct Classifier {
    pub parser: Parser,
    zones: Zones,
    rules: Vec<Rule>,
    wants_ports: bool,
    /// By what is known of a packet's ports and by its zones: a 1 in the byte of its refusal, or 0.
    refusals: [[u32; 16]; 3],
    /// Tier 0's slots from this one on are sampled; `None` for the exact engine.
    sampled_from: Option<u32>,
}

impl Classifier {
    pub fn new(config: &Config, exact: bool) -> Self {
        let measures = config.measures.iter().zip(Hasher::all(&config.sketch)).zip(0..);
        let rules: Vec<Rule> =
            measures.map(|((measure, hasher), index)| Rule::new(index, measure, hasher)).collect();
        let refusal = |ports, zones| match zones {
            4.. => Some(Skip::Ignored),
            0 => Some(Skip::NotInside),
            _ if rules.iter().any(|rule| rule.applies(ports, zones)) => None,
            _ => Some(Skip::NoMeasure),
        };
        let refusals = [Ports::Unknown, Ports::None, Ports::Known(0, 0)].map(|ports| {
            std::array::from_fn(|zones| {
                let place =
                    REFUSALS.iter().position(|&skip| Some(skip) == refusal(ports, zones as u32));
                place.map_or(0, |place| 1 << (8 * place))
            })
        });
        let (wants_ports, slots) = (rules.iter().any(Rule::wants_ports), config.sketch.slots);
        Self {
            parser: Parser::new(&config.network.decapsulate, wants_ports),
            zones: Zones::new(&config.network),
            rules,
            wants_ports,
            refusals,
            sampled_from: (!exact).then(|| slots - sampled_slots(slots, config.lowest_threshold())),
        }
    }

    /// Finds the packets' zones, and says how many meet each of the [`REFUSALS`].
    #[inline]
    pub fn admit<A: Zoned>(&self, stage: &mut Stage<A>) -> [u8; 3] {
        const { assert!(STAGE <= u8::MAX as usize) };
        let (mut refused, length) = (0, stage.length.min(STAGE));
        A::locate(&self.zones, stage);
        for (zones, transport) in stage.zones[..length].iter().zip(&stage.transport) {
            let known = match transport.ports {
                _ if !self.wants_ports => 0,
                Ports::Unknown => 0,
                Ports::None => 1,
                Ports::Known(..) => 2,
            };
            refused += self.refusals[known][*zones as usize % 16];
        }
        std::array::from_fn(|place| refused.to_le_bytes()[place])
    }

    /// Adds the admitted packets' items and samples to a batch that has room for them.
    pub fn record<A: Zoned>(&self, stage: &Stage<A>, ends: &mut Ends, batch: &mut Batch) {
        for rule in &self.rules {
            match self.sampled_from {
                Some(sampled_from) => with_vectors!(|vector| {
                    rule.pick(vector, stage, ends);
                    ends.record::<A>(vector, rule, sampled_from, batch);
                }),
                None => rule
                    .for_each_pair(stage, |host, peer| batch.pairs.push(rule.measure, host, peer)),
            }
        }
    }
}
