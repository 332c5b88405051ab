//! Whether an address is inside, outside or ignored, at a cost that hardly depends on how many
//! prefixes say so.

use foldhash::HashMap;
use ipnet::IpNet;
use sketch::simd::{Simd, WIDTH};
use wire::packet::End;

use super::Network;
use super::chunk::{CHUNK, Chunk, EitherChunk, Family};
use crate::support::values::Prefix;

const OUTSIDE: u8 = 0;
pub const INSIDE: u8 = 1;
/// The zone of an ignored address. Its bit lies above both ends' bits for being inside.
pub const IGNORED: u8 = 4;
/// In [`Table`], the mark of a /24 whose addresses differ.
const SPLIT: u8 = 0x10;

/// For each packet of a chunk, its source's zone ORed with its destination's zone shifted up one bit.
pub type PacketZones = [u32; CHUNK];

/// Fills in `zones` by looking each address up with `zone_of`. Returns all of them, ORed together.
#[inline(always)]
fn look_up_each<A: Family>(
    zone_of: impl Fn(A) -> u8,
    chunk: &Chunk<A>,
    zones: &mut PacketZones,
) -> u32 {
    let mut any = 0;
    for (place, zones) in zones.iter_mut().enumerate().take(chunk.length) {
        let source = zone_of(chunk.address(End::Source, place));
        let destination = zone_of(chunk.address(End::Destination, place));
        *zones = (source | destination << 1).into();
        any |= *zones;
    }
    any
}

/// `network.inside` and `network.ignore`, made ready for looking addresses up.
pub struct Zones {
    v4: V4,
    v6: V6,
}

enum V6 {
    Steps(Steps),
    Trie(Trie),
}

enum V4 {
    Steps(Steps),
    Table(Table),
}

impl Zones {
    pub fn new(network: &Network) -> Self {
        let v4 = Spans::new(network, Version::V4);
        let v6 = Spans::new(network, Version::V6);
        Self {
            v4: Steps::new(&v4).map_or_else(|| V4::Table(Table::new(&v4)), V4::Steps),
            v6: Steps::new(&v6).map_or_else(|| V6::Trie(Trie::new(v6)), V6::Steps),
        }
    }

    /// Returns the zone of a single address.
    #[inline]
    pub fn of<A: Family>(&self, address: A) -> u32 {
        let address: u128 = address.into();
        match (A::IS_V6, &self.v4, &self.v6) {
            (false, V4::Steps(steps), _) => steps.zone((address as u64) << 32),
            (false, V4::Table(table), _) => table.zone(address as u32).into(),
            (true, _, V6::Steps(steps)) => steps.zone((address >> 64) as u64),
            (true, _, V6::Trie(trie)) => trie.zone(address).into(),
        }
    }

    /// Fills in the zones of a chunk's packets. Those of its unused places become 0.
    #[inline(always)]
    pub fn locate<A: Family>(&self, simd: impl Simd, chunk: &Chunk<A>, zones: &mut PacketZones) {
        match A::of(chunk) {
            EitherChunk::V4(chunk) => match &self.v4 {
                V4::Steps(steps) => steps.locate_v4(simd, chunk, zones),
                V4::Table(table) => table.locate(chunk, zones),
            },
            EitherChunk::V6(chunk) => match &self.v6 {
                V6::Steps(steps) => steps.locate_v6(chunk, zones),
                V6::Trie(trie) => _ = look_up_each(|address| trie.zone(address), chunk, zones),
            },
        }
        zones[chunk.length.min(CHUNK)..].fill(0);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    V4,
    V6,
}

/// One family's addresses as spans of one zone. IPv4 stands in the top 32 bits.
struct Spans {
    starts: Vec<u128>,
    zones: Vec<u8>,
}

impl Spans {
    fn new(network: &Network, version: Version) -> Self {
        // At each edge, how the number of covering `inside` and `ignore` prefixes changes.
        let mut edges = std::collections::BTreeMap::from([(0, [0i64; 2])]);
        for (list, prefixes) in [&network.inside, &network.ignore].into_iter().enumerate() {
            for Prefix(net) in prefixes {
                let start = match net {
                    IpNet::V4(net) if version == Version::V4 => {
                        u128::from(net.network().to_bits()) << 96
                    }
                    IpNet::V6(net) if version == Version::V6 => net.network().to_bits(),
                    _ => continue,
                };
                edges.entry(start).or_default()[list] += 1;
                if let Some(end) = last_of(start, net.prefix_len().into()).checked_add(1) {
                    edges.entry(end).or_default()[list] -= 1;
                }
            }
        }
        let mut spans = Self { starts: vec![], zones: vec![] };
        let mut inside = 0;
        let mut ignore = 0;
        for (start, change) in edges {
            inside += change[0];
            ignore += change[1];
            let zone = if ignore > 0 {
                IGNORED
            } else if inside > 0 {
                INSIDE
            } else {
                OUTSIDE
            };
            if spans.zones.last() != Some(&zone) {
                spans.starts.push(start);
                spans.zones.push(zone);
            }
        }
        spans
    }

    /// Returns the numbers of the first and the last span that meet a prefix.
    fn meeting(&self, start: u128, length: u32) -> (usize, usize) {
        let span = |address| self.starts.partition_point(|&start| start <= address) - 1;
        (span(start), span(last_of(start, length)))
    }
}

fn last_of(start: u128, length: u32) -> u128 {
    start | u128::MAX.unbounded_shr(length)
}

/// A few spans, which need no table in the cache. An address's zone is that of the first span, with
/// the `change` of every step that starts at or below the address applied by XOR.
struct Steps {
    first_zone: u32,
    steps: Vec<Step>,
}

struct Step {
    /// The top 64 bits of a span's first address.
    start: u64,
    /// The bits by which its zone differs from the one before.
    change: u32,
}

impl Steps {
    const MOST_SPANS: usize = 13;

    /// Returns `None` if there are too many spans, or a prefix is longer than 64 bits.
    fn new(spans: &Spans) -> Option<Self> {
        if spans.starts.len() > Self::MOST_SPANS
            || spans.starts.iter().any(|&start| start as u64 != 0)
        {
            return None;
        }
        let step = |span: usize| Step {
            start: (spans.starts[span] >> 64) as u64,
            change: (spans.zones[span] ^ spans.zones[span - 1]).into(),
        };
        let steps = (1..spans.starts.len()).map(step).collect();
        Some(Self { first_zone: spans.zones[0].into(), steps })
    }

    /// Returns the zone of the address that has these top 64 bits.
    #[inline]
    fn zone(&self, top: u64) -> u32 {
        let change = |step: &Step| if top >= step.start { step.change } else { 0 };
        self.steps.iter().fold(self.first_zone, |zone, step| zone ^ change(step))
    }

    #[inline(always)]
    fn locate_v4(&self, simd: impl Simd, chunk: &Chunk<u32>, zones: &mut PacketZones) {
        zones.fill(self.first_zone | self.first_zone << 1);
        for &Step { start, change } in &self.steps {
            let start = simd.splat((start >> 32) as u32);
            for first in (0..CHUNK).step_by(WIDTH) {
                let source = start.at_most(simd.read(&chunk.tops[0], first));
                let destination = start.at_most(simd.read(&chunk.tops[1], first));
                let changes = source.and(change).xor(destination.and(change << 1));
                simd.read(zones, first).xor(changes).write(zones, first);
            }
        }
    }

    /// The compiler turns these plain loops into SIMD instructions on 64-bit lanes.
    #[inline(always)]
    fn locate_v6(&self, chunk: &Chunk<u128>, zones: &mut PacketZones) {
        let tops = &chunk.tops;
        zones.fill(self.first_zone | self.first_zone << 1);
        for &Step { start, change } in &self.steps {
            let change_at = |top: u64| if top >= start { change } else { 0 };
            for (packet, zones) in zones.iter_mut().enumerate() {
                *zones ^= change_at(tops[0][packet]) ^ change_at(tops[1][packet]) << 1;
            }
        }
    }
}

/// IPv4 in many spans: a row for each /16 gives the zone of each /24, in two loads and no branch. The rare /24
/// that is split has a row of its own.
struct Table {
    /// Where each /16's row starts in `rows`. Rows that are alike are one.
    by_16: Box<[u32; 1 << 16]>,
    rows: Vec<u8>,
    split: HashMap<u32, [u8; 256]>,
}

impl Table {
    fn new(spans: &Spans) -> Self {
        let zone = |address: u32, length| match spans.meeting(u128::from(address) << 96, length) {
            (first, last) if first == last => spans.zones[first],
            _ => SPLIT,
        };
        let row = |start: u32, length: u32| match zone(start, length) {
            SPLIT => {
                std::array::from_fn(|byte| zone(start | (byte as u32) << (24 - length), length + 8))
            }
            zone => [zone; 256],
        };
        let mut rows = Vec::new();
        let mut starts = HashMap::default();
        let mut split = HashMap::default();
        let mut start_of = |top: u32| {
            let zones = row(top << 16, 16);
            if zones.contains(&SPLIT) {
                let parts = (top << 8..).zip(zones).filter(|(_, zone)| *zone == SPLIT);
                split.extend(parts.map(|(network, _)| (network, row(network << 8, 24))));
            }
            *starts.entry(zones).or_insert_with(|| {
                rows.extend(zones);
                rows.len() as u32 - 256
            })
        };
        let by_16: Vec<u32> = (0..1 << 16).map(&mut start_of).collect();
        Self { by_16: by_16.try_into().expect("one entry for each /16"), rows, split }
    }

    #[inline(always)]
    fn locate(&self, chunk: &Chunk<u32>, zones: &mut PacketZones) {
        let is_split = |zones: u32| zones >= SPLIT.into();
        if !is_split(look_up_each(|address| self.zone_of_24(address), chunk, zones)) {
            return;
        }
        let [sources, destinations] = &chunk.tops;
        for (packet, zones) in zones.iter_mut().enumerate() {
            if is_split(*zones) {
                *zones = (self.zone(sources[packet]) | self.zone(destinations[packet]) << 1).into();
            }
        }
    }

    #[inline(always)]
    fn zone_of_24(&self, address: u32) -> u8 {
        self.rows[self.by_16[(address >> 16) as usize] as usize + usize::from((address >> 8) as u8)]
    }

    #[inline(always)]
    fn zone(&self, address: u32) -> u8 {
        match self.zone_of_24(address) {
            SPLIT => self
                .split
                .get(&(address >> 8))
                .map_or(OUTSIDE, |row| row[usize::from(address as u8)]),
            zone => zone,
        }
    }
}

/// IPv6: a trie on bytes that stops where at most three spans are left, so that a long prefix on
/// its own costs no depth.
struct Trie {
    root: u32,
    nodes: Vec<[u32; 256]>,
    spans: Spans,
}

impl Trie {
    /// Set in an entry that numbers a span, and not a node.
    const LEAF: u32 = 1 << 31;

    fn new(mut spans: Spans) -> Self {
        let mut nodes = Vec::new();
        let root = Self::entry(&spans, 0, 0, &mut nodes);
        // A lookup compares with the two spans behind its leaf, so the last must have two.
        spans.starts.extend([u128::MAX; 2]);
        spans.zones.extend([spans.zones[spans.zones.len() - 1]; 2]);
        Self { root, nodes, spans }
    }

    fn entry(spans: &Spans, start: u128, length: u32, nodes: &mut Vec<[u32; 256]>) -> u32 {
        let (first, last) = spans.meeting(start, length);
        if last - first <= 2 {
            return first as u32 | Self::LEAF;
        }
        let child = |byte: usize| start | (byte as u128) << (120 - length);
        let node = std::array::from_fn(|byte| Self::entry(spans, child(byte), length + 8, nodes));
        nodes.push(node);
        nodes.len() as u32 - 1
    }

    #[inline(always)]
    fn zone(&self, address: u128) -> u8 {
        let mut entry = self.root;
        let mut rest = address;
        while entry & Self::LEAF == 0 {
            entry = self.nodes[entry as usize][(rest >> 120) as usize];
            rest <<= 8;
        }
        let span = (entry & !Self::LEAF) as usize;
        let passed =
            self.spans.starts[span + 1..span + 3].iter().filter(|&&start| start <= address);
        self.spans.zones[span + passed.count()]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sketch::hash::Address;
    use sketch::simd::with_simd;
    use wire::packet::Header;

    use super::*;

    /// Few distinct bytes, so that prefixes nest, touch and reach both ends of the space.
    fn address() -> impl Strategy<Value = u128> {
        prop::array::uniform16(prop_oneof![4 => Just(0), 4 => Just(255), 1 => any::<u8>()])
            .prop_map(u128::from_be_bytes)
    }

    fn prefixes() -> impl Strategy<Value = Vec<Prefix>> {
        let prefix =
            (address(), any::<bool>(), 0..=128u8).prop_map(|(address, v6, length)| match v6 {
                true => IpNet::new(address.to_ip(), length),
                false => IpNet::new(((address >> 96) as u32).to_ip(), length / 4),
            });
        let prefix = prefix.prop_map(|net| Prefix(net.unwrap().trunc()));
        // Short lists take the steps, and long ones the table and the trie.
        (prop::collection::vec(prefix, 0..60), any::<bool>()).prop_map(
            |(mut prefixes, is_short)| {
                prefixes.truncate(if is_short { 2 } else { usize::MAX });
                prefixes
            },
        )
    }

    fn to_itself<A: Family>(address: A, zones: &Zones) -> u32 {
        let mut chunk = Chunk::default();
        chunk.push(Header { source: address, destination: address, ..Default::default() });
        let mut found = [0; CHUNK];
        with_simd!(|simd| zones.locate(simd, &chunk, &mut found));
        assert_eq!(found[0], 3 * zones.of(address));
        found[0]
    }

    proptest! {
        #![proptest_config(properties::seeded(200))]

        #[test]
        fn zones_agree_with_a_linear_search(inside in prefixes(), ignore in prefixes(), more in address()) {
            let network = Network { inside, ignore, ..Default::default() };
            let zones = Zones::new(&network);
            let expected = |ip| {
                let covers = |list: &[Prefix]| list.iter().any(|Prefix(net)| net.contains(&ip));
                if covers(&network.ignore) { IGNORED } else { u8::from(covers(&network.inside)) }
            };
            let starts = [Version::V4, Version::V6].map(|version| Spans::new(&network, version).starts).concat();
            for edge in starts.into_iter().chain([more]) {
                for v6 in [edge.wrapping_sub(1), edge] {
                    let v4 = (v6 >> 96) as u32;
                    prop_assert_eq!([to_itself(v6, &zones), to_itself(v4, &zones)], [v6.to_ip(), v4.to_ip()].map(|ip| 3 * u32::from(expected(ip))));
                }
            }
        }
    }
}
