//! Whether an address is inside, outside or ignored, at a cost that hardly depends on how many
//! prefixes say so.

use foldhash::HashMap;
use ipnet::IpNet;

use super::{STAGE, Stage};
use crate::config::{Network, Prefix};
use crate::sketch::hash::Address;
use crate::vector::{Vector, WIDTH, with_vectors};

const OUTSIDE: u8 = 0;
const INSIDE: u8 = 1;
/// Above both ends' bits, whichever end it is shifted to.
const IGNORED: u8 = 4;
/// In [`Table`], a /24 whose addresses differ.
const SPLIT: u8 = 0x10;

/// An address that has a zone.
pub trait Zoned: Address {
    /// Gives each packet its source's zone, with its destination's one bit higher.
    fn locate(zones: &Zones, stage: &mut Stage<Self>);
    fn as_v4(stage: &Stage<Self>) -> Option<&Stage<u32>>;
}

/// Gives all the zones that it found, ORed together.
#[inline(always)]
fn locate<A: Copy>(zone: impl Fn(A) -> u8, stage: &mut Stage<A>) -> u32 {
    let mut any = 0;
    for packet in 0..stage.length.min(STAGE) {
        stage.zones[packet] =
            (zone(stage.source[packet]) | zone(stage.destination[packet]) << 1).into();
        any |= stage.zones[packet];
    }
    any
}

impl Zoned for u32 {
    #[inline(always)]
    fn locate(zones: &Zones, stage: &mut Stage<u32>) {
        let is_split = |zones: u32| zones >= SPLIT.into();
        match &zones.v4 {
            V4::Steps(steps) => with_vectors!(|vector| steps.locate(vector, stage)),
            V4::Table(table) if is_split(locate(|address| table.zone_of_24(address), stage)) => {
                for (packet, zones) in
                    stage.zones.iter_mut().enumerate().filter(|(_, zones)| is_split(**zones))
                {
                    *zones = (table.zone(stage.source[packet])
                        | table.zone(stage.destination[packet]) << 1)
                        .into();
                }
            }
            V4::Table(_) => {}
        }
    }

    #[inline(always)]
    fn as_v4(stage: &Stage<u32>) -> Option<&Stage<u32>> {
        Some(stage)
    }
}

impl Zoned for u128 {
    #[inline(always)]
    fn locate(zones: &Zones, stage: &mut Stage<u128>) {
        locate(|address| zones.v6.zone(address), stage);
    }

    #[inline(always)]
    fn as_v4(_: &Stage<u128>) -> Option<&Stage<u32>> {
        None
    }
}

pub struct Zones {
    v4: V4,
    v6: Trie,
}

enum V4 {
    Steps(Steps),
    Table(Table),
}

impl Zones {
    pub fn new(network: &Network) -> Self {
        let runs = Runs::new(network, false);
        let v4 = if runs.starts.len() <= Steps::MOST {
            V4::Steps(Steps::new(&runs))
        } else {
            V4::Table(Table::new(&runs))
        };
        Self { v4, v6: Trie::new(Runs::new(network, true)) }
    }
}

/// One family's addresses as runs of one zone. IPv4 stands in the top 32 bits.
struct Runs {
    starts: Vec<u128>,
    zones: Vec<u8>,
}

impl Runs {
    fn new(network: &Network, v6: bool) -> Self {
        // At each edge, how the number of covering `inside` and `ignore` prefixes changes.
        let mut edges = std::collections::BTreeMap::from([(0, [0i64; 2])]);
        for (list, prefixes) in [&network.inside, &network.ignore].into_iter().enumerate() {
            for Prefix(net) in prefixes {
                let start = match net {
                    IpNet::V4(net) if !v6 => u128::from(net.network().to_bits()) << 96,
                    IpNet::V6(net) if v6 => net.network().to_bits(),
                    _ => continue,
                };
                edges.entry(start).or_default()[list] += 1;
                if let Some(end) = last_of(start, net.prefix_len().into()).checked_add(1) {
                    edges.entry(end).or_default()[list] -= 1;
                }
            }
        }
        let (mut runs, mut inside, mut ignore) = (Self { starts: vec![], zones: vec![] }, 0, 0);
        for (start, change) in edges {
            (inside, ignore) = (inside + change[0], ignore + change[1]);
            let zone = if ignore > 0 {
                IGNORED
            } else if inside > 0 {
                INSIDE
            } else {
                OUTSIDE
            };
            if runs.zones.last() != Some(&zone) {
                runs.starts.push(start);
                runs.zones.push(zone);
            }
        }
        runs
    }

    /// The first and the last run that meet a prefix.
    fn meeting(&self, start: u128, length: u32) -> (usize, usize) {
        let run = |address| self.starts.partition_point(|&start| start <= address) - 1;
        (run(start), run(last_of(start, length)))
    }
}

fn last_of(start: u128, length: u32) -> u128 {
    start | u128::MAX.unbounded_shr(length)
}

/// IPv4 in a few runs, which need no table in the cache: where each starts, and the bits by which
/// its zone differs from the one before.
struct Steps(Vec<(u32, u32)>);

impl Steps {
    const MOST: usize = 13;

    fn new(runs: &Runs) -> Self {
        let steps = runs.starts.iter().zip(&runs.zones).zip([0].iter().chain(&runs.zones));
        Self(
            steps
                .map(|((start, zone), before)| ((start >> 96) as u32, (zone ^ before).into()))
                .collect(),
        )
    }

    #[inline(always)]
    fn locate(&self, vector: impl Vector, stage: &mut Stage<u32>) {
        for first in (0..stage.length).step_by(WIDTH) {
            let addresses =
                [vector.read(&stage.source, first), vector.read(&stage.destination, first)];
            let mut zones = [vector.splat(0); 2];
            for &(start, change) in &self.0 {
                for (zone, address) in zones.iter_mut().zip(addresses) {
                    *zone = zone.xor(vector.splat(start).at_most(address).and(change));
                }
            }
            stage.zones[first..first + WIDTH]
                .copy_from_slice(&zones[0].or(zones[1].shl(1)).to_array());
        }
    }
}

/// IPv4 in many runs: a row for each /16 gives the zone of each /24, in two loads and no branch. The rare /24
/// that is split has a row of its own.
struct Table {
    /// Where each /16's row starts in `rows`. Rows that are alike are one.
    by_16: Box<[u32; 1 << 16]>,
    rows: Vec<u8>,
    split: HashMap<u32, [u8; 256]>,
}

impl Table {
    fn new(runs: &Runs) -> Self {
        let zone = |address: u32, length| match runs.meeting(u128::from(address) << 96, length) {
            (first, last) if first == last => runs.zones[first],
            _ => SPLIT,
        };
        let row = |start: u32, length: u32| match zone(start, length) {
            SPLIT => {
                std::array::from_fn(|byte| zone(start | (byte as u32) << (24 - length), length + 8))
            }
            zone => [zone; 256],
        };
        let (mut rows, mut starts, mut split) =
            (Vec::new(), HashMap::default(), HashMap::default());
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

/// IPv6: a trie on bytes that stops where at most three runs are left, so that a long prefix on
/// its own costs no depth.
struct Trie {
    root: u32,
    nodes: Vec<[u32; 256]>,
    runs: Runs,
}

impl Trie {
    /// Set in an entry that numbers a run, and not a node.
    const LEAF: u32 = 1 << 31;

    fn new(mut runs: Runs) -> Self {
        let mut nodes = Vec::new();
        let root = Self::entry(&runs, 0, 0, &mut nodes);
        // A lookup compares with the two runs behind its leaf, so the last must have two.
        runs.starts.extend([u128::MAX; 2]);
        runs.zones.extend([runs.zones[runs.zones.len() - 1]; 2]);
        Self { root, nodes, runs }
    }

    fn entry(runs: &Runs, start: u128, length: u32, nodes: &mut Vec<[u32; 256]>) -> u32 {
        let (first, last) = runs.meeting(start, length);
        if last - first <= 2 {
            return first as u32 | Self::LEAF;
        }
        let child = |byte: usize| start | (byte as u128) << (120 - length);
        let node = std::array::from_fn(|byte| Self::entry(runs, child(byte), length + 8, nodes));
        nodes.push(node);
        nodes.len() as u32 - 1
    }

    #[inline(always)]
    fn zone(&self, address: u128) -> u8 {
        let (mut entry, mut rest) = (self.root, address);
        while entry & Self::LEAF == 0 {
            (entry, rest) = (self.nodes[entry as usize][(rest >> 120) as usize], rest << 8);
        }
        let run = (entry & !Self::LEAF) as usize;
        let passed = self.runs.starts[run + 1..run + 3].iter().filter(|&&start| start <= address);
        self.runs.zones[run + passed.count()]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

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
        prop::collection::vec(prefix.prop_map(|net| Prefix(net.unwrap().trunc())), 0..60)
    }

    fn to_itself<A: Zoned>(address: A, zones: &Zones) -> u32 {
        let mut stage = Stage {
            source: [address; STAGE],
            destination: [address; STAGE],
            length: 1,
            ..Default::default()
        };
        A::locate(zones, &mut stage);
        stage.zones[0]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn zones_agree_with_a_linear_search(inside in prefixes(), ignore in prefixes(), more in address()) {
            let network = Network { inside, ignore, ..Default::default() };
            let zones = Zones::new(&network);
            let expected = |ip| {
                let covers = |list: &[Prefix]| list.iter().any(|Prefix(net)| net.contains(&ip));
                if covers(&network.ignore) { IGNORED } else { u8::from(covers(&network.inside)) }
            };
            let starts = [false, true].map(|v6| Runs::new(&network, v6).starts).concat();
            for edge in starts.into_iter().chain([more]) {
                for v6 in [edge.wrapping_sub(1), edge] {
                    let v4 = (v6 >> 96) as u32;
                    prop_assert_eq!([to_itself(v6, &zones), to_itself(v4, &zones)], [v6.to_ip(), v4.to_ip()].map(|ip| 3 * u32::from(expected(ip))));
                }
            }
        }
    }
}
