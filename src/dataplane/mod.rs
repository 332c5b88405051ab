//! From packets to what the engines take: which end is a host, under which measures.
//!
//! Packets wait in a [`Chunk`], and then pass together through a few short loops. One finds their
//! zones and one sorts them by direction, for all measures at once; then each measure hashes the
//! directions that it counts. No loop branches on what traffic decides at random, such as a
//! packet's direction or its hash.

mod chunk;
mod directions;
mod measure;
mod meter;
mod recorder;
mod zones;

use crate::channel::Batch;
use crate::config::Config;
use crate::sketch::hash::Hasher;
use crate::sketch::sieve::{THRESHOLD_WHILE_SHEDDING, sampled_slots};
use crate::vector::with_vectors;
use crate::wire::packet::{Fields, Parser, Ports};
pub use chunk::{CHUNK, Chunk, Family};
use directions::Direction;
pub use directions::Directions;
use measure::CompiledMeasure;
pub use meter::Meter;
use recorder::Effort;
pub use recorder::Recorder;
use zones::Zones;

/// What became of a chunk's packets, by the reasons of [`crate::wire::packet::Skip`].
pub struct Admission {
    pub admitted: usize,
    pub ignored: usize,
    pub not_inside: usize,
    pub no_measure: usize,
}

/// What a source puts in its batches.
#[derive(Clone, Copy)]
enum Output {
    /// Every pair with its addresses, for the exact engine.
    Pairs,
    /// Items and samples. A sketch with one tier has nothing that it could shed.
    Items { usual: Effort, under_overload: Option<Effort> },
}

/// Everything that a source needs to turn packets into items. It never changes once built.
pub struct Classifier {
    pub parser: Parser,
    zones: Zones,
    rules: Vec<CompiledMeasure>,
    /// For each [`Direction`], whether some rule counts a packet whose ports are unknown, absent
    /// and known.
    is_counted: [[bool; 3]; 3],
    output: Output,
    /// Whether IPv4 packets are looked at one by one: for their ports, or for the exact engine.
    wants_v4_places: bool,
}

impl Classifier {
    pub fn new(config: &Config, exact: bool) -> Self {
        let parameters = config.sketch_parameters();
        let measures = config.measures.iter().zip(Hasher::all(&parameters)).zip(0..);
        let rules: Vec<CompiledMeasure> = measures
            .map(|((measure, hasher), index)| CompiledMeasure::new(index, measure, hasher))
            .collect();
        let is_counted = Direction::ALL.map(|direction| {
            [Ports::Unknown, Ports::None, Ports::Known(0, 0)]
                .map(|ports| rules.iter().any(|rule| rule.applies(direction, ports)))
        });

        let threshold = config.lowest_threshold();
        let sampled_from =
            |threshold| parameters.slots - sampled_slots(parameters.slots, threshold);
        let usual = Effort { sampled_from: sampled_from(threshold), is_shed: false };
        let under_overload = (parameters.tiers > 1).then(|| Effort {
            sampled_from: sampled_from(threshold.max(THRESHOLD_WHILE_SHEDDING)),
            is_shed: true,
        });
        let wants_ports = rules.iter().any(CompiledMeasure::wants_ports);
        let fields = if wants_ports { Fields::AddressesAndPorts } else { Fields::Addresses };
        Self {
            parser: Parser::new(&config.network.decapsulate, fields),
            wants_v4_places: wants_ports || exact,
            zones: Zones::new(&config.network),
            rules,
            is_counted,
            output: if exact { Output::Pairs } else { Output::Items { usual, under_overload } },
        }
    }

    /// Sorts a chunk's packets into `directions`, and says how many of them count.
    #[inline]
    pub fn admit<A: Family>(&self, chunk: &mut Chunk<A>, directions: &mut Directions) -> Admission {
        with_vectors!(|vector| {
            A::locate(vector, &self.zones, chunk);
            directions.sort(vector, chunk, self.wants_v4_places);
        });
        let mut listed = 0;
        let mut admitted = 0;
        for (direction, [unknown, absent, known]) in Direction::ALL.into_iter().zip(self.is_counted)
        {
            let list = directions.list(direction);
            let is_counted = |&place: &usize| match chunk.transport[place].ports {
                Ports::Unknown => unknown,
                Ports::None => absent,
                Ports::Known(..) => known,
            };
            listed += list.length;
            admitted += match [unknown, absent, known] {
                [true, true, true] => list.length,
                [false, false, false] => 0,
                _ => list.places().filter(is_counted).count(),
            };
        }
        Admission {
            admitted,
            ignored: directions.ignored,
            not_inside: chunk.length - listed - directions.ignored,
            no_measure: listed - admitted,
        }
    }

    /// Adds the admitted packets to a batch that has room for them. Under overload it sheds the work
    /// that only small counts need, if it can. Gives whether it did.
    pub fn record<A: Family>(
        &self,
        chunk: &Chunk<A>,
        directions: &Directions,
        is_overloaded: bool,
        recorder: &mut Recorder,
        batch: &mut Batch,
    ) -> bool {
        let Output::Items { usual, under_overload } = self.output else {
            for rule in &self.rules {
                rule.for_each_pair(chunk, directions, |host, peer| {
                    batch.pairs.push(rule.measure, host, peer);
                });
            }
            return false;
        };
        let effort = under_overload.filter(|_| is_overloaded).unwrap_or(usual);
        with_vectors!(|vector| for rule in &self.rules {
            recorder.record(vector, rule, chunk, directions, effort, batch);
        });
        batch.is_shed |= effort.is_shed;
        effort.is_shed
    }
}
