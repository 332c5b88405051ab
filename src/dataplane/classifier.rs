//! Decides which packets of a chunk count, and has their pairs recorded.

use super::chunk::{Chunk, Family};
use super::directions::{Direction, Directions};
use super::measure::CompiledMeasure;
use super::recorder::{Effort, Recorder};
use super::zones::Zones;
use super::{Contents, Parameters};
use crate::channel::Batch;
use crate::sketch;
use crate::sketch::hash::Hasher;
use crate::sketch::sieve::{THRESHOLD_WHILE_SHEDDING, sampled_slots};
use crate::vector::with_vectors;
use crate::wire::packet::{Fields, Parser, Ports};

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
    measures: Vec<CompiledMeasure>,
    /// For each [`Direction`], whether some measure counts a packet whose ports are unknown, absent
    /// and known.
    is_counted: [[bool; 3]; 3],
    output: Output,
    /// Whether IPv4 packets are looked at one by one: for their ports, or for the exact engine.
    wants_v4_places: bool,
}

impl Classifier {
    pub fn new(parameters: &Parameters, sketch: &sketch::Parameters) -> Self {
        let tables = parameters.measures.iter().zip(Hasher::all(sketch)).zip(0..);
        let measures: Vec<CompiledMeasure> = tables
            .map(|((measure, hasher), index)| CompiledMeasure::new(index, measure, hasher))
            .collect();
        let is_counted = Direction::ALL.map(|direction| {
            [Ports::Unknown, Ports::None, Ports::Known(0, 0)]
                .map(|ports| measures.iter().any(|measure| measure.applies(direction, ports)))
        });

        let effort =
            |sampled: u32, is_shed| Effort { sampled_from: sketch.slots - sampled, is_shed };
        let fewer =
            sampled_slots(sketch.slots, THRESHOLD_WHILE_SHEDDING).min(parameters.sampled_slots);
        let output = match parameters.contents {
            Contents::Pairs => Output::Pairs,
            Contents::Items => Output::Items {
                usual: effort(parameters.sampled_slots, false),
                under_overload: (sketch.tiers > 1).then(|| effort(fewer, true)),
            },
        };
        let wants_ports = measures.iter().any(CompiledMeasure::wants_ports);
        let fields = if wants_ports { Fields::AddressesAndPorts } else { Fields::Addresses };
        Self {
            parser: Parser::new(&parameters.network.decapsulate, fields),
            wants_v4_places: wants_ports || parameters.contents == Contents::Pairs,
            zones: Zones::new(&parameters.network),
            measures,
            is_counted,
            output,
        }
    }

    /// Sorts a chunk's packets into `directions`, and says how many of them count.
    #[inline]
    pub fn admit<A: Family>(&self, chunk: &mut Chunk<A>, directions: &mut Directions) -> Admission {
        with_vectors!(|vector| {
            self.zones.locate(vector, chunk);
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
            for measure in &self.measures {
                measure.for_each_pair(chunk, directions, |host, peer| {
                    batch.pairs.push(measure.number, host, peer);
                });
            }
            return false;
        };
        let effort = under_overload.filter(|_| is_overloaded).unwrap_or(usual);
        with_vectors!(|vector| for measure in &self.measures {
            recorder.record(vector, measure, chunk, directions, effort, batch);
        });
        batch.is_shed |= effort.is_shed;
        effort.is_shed
    }
}
