//! Whether an address is inside, outside or ignored, at a cost that hardly depends on how many
//! prefixes say so.

use foldhash::HashMap;
use ipnet::IpNet;

use super::Stage;
use crate::config::{Network, Prefix};
use crate::sketch::hash::Address;

const OUTSIDE: u8 = 0;
const INSIDE: u8 = 1;
/// Above both ends' bits, whichever end it is shifted to.
const IGNORED: u8 = 4;
/// In [`Table`], a /24 whose addresses differ.
const SPLIT: u8 = 0x10;

/// An address that has a zone.
pub trait Zoned: Address {
    /// Gives each packet its source's zone, with its destination's one bit higher.
    fn locate(zones: &Zones, sources: &[Self], destinations: &[Self], both: &mut [u32]);
    fn as_v4(stage: &Stage<Self>) -> Option<&Stage<u32>>;
}

#[inline(always)]
fn locate<A: Copy>(
    zone: impl Fn(A) -> u8,
    sources: &[A],
    destinations: &[A],
    both: &mut [u32],
) -> u32 {
    let mut any = 0;
    for ((&source, &destination), both) in sources.iter().zip(destinations).zip(both) {
        *both = u32::from(zone(source)) | u32::from(zone(destination)) << 1;
        any |= *both;
    }
    any
}

impl Zoned for u32 {
    #[inline(always)]
    fn locate(zones: &Zones, sources: &[u32], destinations: &[u32], both: &mut [u32]) {
        let (table, is_split) = (&zones.v4, |both: u32| both >= SPLIT.into());
        if is_split(locate(|address| table.zone_of_24(address), sources, destinations, both)) {
            let packets = sources.iter().zip(destinations).zip(both);
            for ((&source, &destination), both) in packets.filter(|(_, both)| is_split(**both)) {
                *both = (table.zone(source) | table.zone(destination) << 1).into();
            }
        }
    }

    #[inline(always)]
    fn as_v4(stage: &Stage<u32>) -> Option<&Stage<u32>> {
        Some(stage)
    }
}

impl Zoned for u128 {
    #[inline(always)]
    fn locate(zones: &Zones, sources: &[u128], destinations: &[u128], both: &mut [u32]) {
        locate(|address| zones.v6.zone(address), sources, destinations, both);
    }

    #[inline(always)]
    fn as_v4(_: &Stage<u128>) -> Option<&Stage<u32>> {
        None
    }
}

pub struct Zones {
    v4: Table,
    v6: Trie,
}

impl Zones {
    pub fn new(network: &Network) -> Self {
        Self { v4: Table::new(&Runs::new(network, false)), v6: Trie::new(Runs::new(network, true)) }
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

/// IPv4: a row for each /16 gives the zone of each /24, in two loads and no branch. The rare /24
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
        prop::collection::vec(prefix.prop_map(|net| Prefix(net.unwrap().trunc())), 0..24)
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
                    let mut both = [0; 2];
                    u128::locate(&zones, &[v6], &[v6], &mut both[..1]);
                    u32::locate(&zones, &[v4], &[v4], &mut both[1..]);
                    prop_assert_eq!(both, [v6.to_ip(), v4.to_ip()].map(|ip| 3 * u32::from(expected(ip))));
                }
            }
        }
    }
}
