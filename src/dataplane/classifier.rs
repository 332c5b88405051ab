//! Decides which packets of a chunk count, and has their pairs recorded.

use std::net::IpAddr;

use sketch::hash::Hasher;
use sketch::sieve::{THRESHOLD_WHILE_SHEDDING, sampled_slots};
use sketch::simd::{Simd, with_simd};
use wire::matching::{Columns, Filter, Selection};
use wire::packet::{Depth, Header, Parser};

use super::chunk::{CHUNK, Chunk, Family};
use super::directions::{Direction, Directions};
use super::measure::CompiledMeasure;
use super::parameters::Sighted;
use super::recorder::{Effort, Recorder};
use super::zones::{IGNORED, INSIDE, PacketZones, Zones};
use super::{Contents, Parameters};
use crate::channel::Batch;

/// What became of a chunk's packets, by the reasons of [`wire::packet::Skip`].
pub struct ChunkTally {
    pub counted: usize,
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

/// The measures that have one match, or none. They share the sorting of its packets.
struct MatchGroup {
    filter: Option<Filter>,
    measures: Vec<CompiledMeasure>,
    /// Whether IPv4 packets are looked at one by one: for their ports, or for the exact engine.
    wants_v4_places: bool,
}

/// A chunk's packets between [`Classifier::sort`] and [`Classifier::record`].
#[repr(C, align(64))]
pub struct Sorted {
    zones: PacketZones,
    columns: Columns<CHUNK>,
    /// The lists of each [`MatchGroup`].
    directions: Vec<Directions>,
}

/// Everything that a source needs to turn packets into items. It never changes once built.
pub struct Classifier {
    pub parser: Parser,
    zones: Zones,
    /// Unless some measure wants the transport, there is just one, without a filter.
    groups: Vec<MatchGroup>,
    /// How deep the measures need frames to be parsed.
    depth: Depth,
    /// How deep sampled frames must be parsed. `None` if no measure has a use for them.
    sample_depth: Option<Depth>,
    output: Output,
}

impl Classifier {
    pub fn new(parameters: &Parameters, sketch: &sketch::Parameters) -> Self {
        let mut groups: Vec<MatchGroup> = Vec::new();
        let mut wants_transport = false;
        for ((table, hasher), number) in
            parameters.measures.iter().zip(Hasher::all(sketch)).zip(0..)
        {
            let measure = CompiledMeasure::new(
                number,
                table,
                hasher,
                parameters.sighted[usize::from(number)],
            );
            // A rate's match is tried on the sampled packets only, so it costs the others nothing.
            let matching = table.matching.as_ref().filter(|_| measure.unit.is_distinct());
            let filter = matching.map(Filter::new);
            wants_transport |= measure.wants_ports() || filter.is_some();
            let group = match groups.iter().position(|group| group.filter == filter) {
                Some(index) => &mut groups[index],
                None => groups.push_mut(MatchGroup {
                    filter,
                    measures: Vec::new(),
                    wants_v4_places: false,
                }),
            };
            group.wants_v4_places |=
                measure.wants_ports() || parameters.contents == Contents::Pairs;
            group.measures.push(measure);
        }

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
        let has_rates = parameters.measures.iter().any(|table| table.count.unit().is_rate());
        let sample_depth = match parameters.sighted.iter().any(|own| *own != Sighted::Nothing) {
            true => Some(Depth::FirstBytes),
            false => has_rates.then_some(Depth::Transport),
        };
        Self {
            parser: Parser::new(&parameters.network.decapsulate),
            zones: Zones::new(&parameters.network),
            groups,
            depth: if wants_transport { Depth::Transport } else { Depth::Addresses },
            sample_depth,
            output,
        }
    }

    pub fn has_match(&self) -> bool {
        self.groups.iter().any(|group| group.filter.is_some())
    }

    /// Returns scratch space for [`Self::sort`]. It still fits after a reload, which cannot change the measures.
    pub fn new_sorted(&self) -> Box<Sorted> {
        let directions = self.groups.iter().map(|_| Directions::default()).collect();
        Box::new(Sorted { zones: [0; CHUNK], columns: Columns::default(), directions })
    }

    #[inline(always)]
    pub fn depth(&self) -> Depth {
        self.depth
    }

    #[inline(always)]
    pub fn sample_depth(&self) -> Option<Depth> {
        self.sample_depth
    }

    /// Returns the measures that have a use for sampled packets.
    #[inline]
    pub fn sampled_measures(&self) -> impl Iterator<Item = &CompiledMeasure> {
        self.groups.iter().flat_map(|group| &group.measures).filter(|own| own.is_sampled())
    }

    /// Returns whether an address is in `network.inside`, and is not ignored.
    pub fn is_inside(&self, address: IpAddr) -> bool {
        let zone = match address {
            IpAddr::V4(address) => self.zones.of(address.to_bits()),
            IpAddr::V6(address) => self.zones.of(address.to_bits()),
        };
        zone == u32::from(INSIDE)
    }

    /// Returns the direction of a single packet, or `None` if it is ignored or has no end inside.
    #[inline]
    pub fn direction_of<A: Family>(&self, header: Header<A>) -> Option<Direction> {
        let zones = self.zones.of(header.source) | self.zones.of(header.destination) << 1;
        Direction::ALL.into_iter().find(|direction| direction.zones() == zones)
    }

    /// Sorts a chunk's packets by direction, for each group of measures, and says how many count.
    #[inline]
    pub fn sort<A: Family>(&self, chunk: &Chunk<A>, sorted: &mut Sorted) -> ChunkTally {
        with_simd!(|simd| {
            self.zones.locate(simd, chunk, &mut sorted.zones);
            let counted = match self.depth {
                Depth::Addresses => self.groups[0].sort_all(simd, chunk, sorted),
                _ => self.sort_by_transport(simd, chunk, sorted),
            };
            ChunkTally::of(&sorted.zones, chunk.length, counted)
        })
    }

    /// Sorts the packets for measures that have a match or count ports. Returns how many packets some
    /// measure counts.
    #[inline(always)]
    fn sort_by_transport<A: Family>(
        &self,
        simd: impl Simd,
        chunk: &Chunk<A>,
        sorted: &mut Sorted,
    ) -> usize {
        let columns = &mut sorted.columns;
        columns.fill(&chunk.transports);
        let mut is_counted: Selection<CHUNK> = [0; CHUNK];
        for (group, directions) in self.groups.iter().zip(&mut sorted.directions) {
            let mut zones = sorted.zones;
            if let Some(filter) = &group.filter {
                let selected = filter.select(columns);
                for place in 0..CHUNK {
                    zones[place] &= u32::from(selected[place]);
                }
            }
            directions.sort(simd, chunk, &zones, group.wants_v4_places);
            for measure in &group.measures {
                mark_counted(measure, &zones, columns, &mut is_counted);
            }
        }
        usize::from(is_counted.iter().fold(0u16, |sum, &one| sum.wrapping_add(one)))
    }

    /// Adds the sorted packets to a batch that has room for them. Under overload it sheds the work
    /// that only small counts need, if it can. Returns whether it did.
    pub fn record<A: Family>(
        &self,
        chunk: &Chunk<A>,
        sorted: &Sorted,
        is_overloaded: bool,
        recorder: &mut Recorder,
        batch: &mut Batch,
    ) -> bool {
        let Output::Items { usual, under_overload } = self.output else {
            for (group, directions) in self.groups.iter().zip(&sorted.directions) {
                for measure in group.distinct_counts() {
                    measure.for_each_pair(chunk, directions, |host, peer| {
                        batch.pairs.push(measure.number, host, peer);
                    });
                }
            }
            return false;
        };
        let effort = under_overload.filter(|_| is_overloaded).unwrap_or(usual);
        with_simd!(|simd| for (group, directions) in self.groups.iter().zip(&sorted.directions) {
            for measure in group.distinct_counts() {
                recorder.record(simd, measure, chunk, directions, effort, batch);
            }
        });
        batch.is_shed |= effort.is_shed;
        effort.is_shed
    }
}

impl MatchGroup {
    /// Returns the measures that go to the sketch. Rates are here only so that their packets are `counted`.
    #[inline(always)]
    fn distinct_counts(&self) -> impl Iterator<Item = &CompiledMeasure> {
        self.measures.iter().filter(|measure| measure.unit.is_distinct())
    }

    /// Sorts the packets for measures that look only at their direction. Returns how many packets they count.
    #[inline(always)]
    fn sort_all<A: Family>(&self, simd: impl Simd, chunk: &Chunk<A>, sorted: &mut Sorted) -> usize {
        let directions = &mut sorted.directions[0];
        directions.sort(simd, chunk, &sorted.zones, self.wants_v4_places);
        let is_counted = |&direction: &_| self.measures.iter().any(|own| own.counts(direction));
        let counted = Direction::ALL.into_iter().filter(is_counted);
        counted.map(|direction| directions.list(direction).length).sum()
    }
}

/// Sets `is_counted` to 1 for each packet that the measure counts.
#[inline(always)]
fn mark_counted(
    measure: &CompiledMeasure,
    zones: &PacketZones,
    columns: &Columns<CHUNK>,
    is_counted: &mut [u16; CHUNK],
) {
    // No packet has this for its zones.
    const NOWHERE: u32 = u32::MAX;
    let [first, second, third] = Direction::ALL
        .map(|direction| if measure.counts(direction) { direction.zones() } else { NOWHERE });
    let needs_nothing = measure.needed_marks().is_none();
    let needed = u16::from(measure.needed_marks().unwrap_or(0));
    for place in 0..CHUNK {
        let has_host = (zones[place] == first) | (zones[place] == second) | (zones[place] == third);
        let has_peer = needs_nothing | (columns.marks[place] & needed != 0);
        is_counted[place] |= u16::from(has_host & has_peer);
    }
}

impl ChunkTally {
    #[inline(always)]
    fn of(zones: &PacketZones, packets: usize, counted: usize) -> Self {
        let mut ignored = 0;
        let mut has_inside = counted;
        if counted < packets {
            let at_least = |least: u32| zones.iter().filter(|&&zones| zones >= least).count();
            ignored = at_least(IGNORED.into());
            has_inside = at_least(1) - ignored;
        }
        Self {
            counted,
            ignored,
            not_inside: packets - has_inside - ignored,
            no_measure: has_inside - counted,
        }
    }
}
