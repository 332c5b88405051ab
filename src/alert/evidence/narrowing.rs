//! Ways to tell an attack's packets from ordinary ones of the same kind.

use std::collections::BTreeMap;

use wire::matching::{Fields, Numbers};
use wire::packet::{End, mark};

use super::sample::{PacketKind, commonest_port};

/// Returns variants of `fields`, simplest first, each with a condition on a port or the length that
/// is drawn from `members`. No variant matches a packet of `spared`. The length is tried only if
/// `by_length` is set.
pub fn ways_to_narrow(
    fields: &Fields,
    members: &[PacketKind],
    spared: &[PacketKind],
    by_length: bool,
) -> Vec<Fields> {
    let port = |end| commonest_port(members, end).map(|(port, _)| Numbers::one(port));
    let mut ways = vec![
        Fields { destination_port: port(End::Destination), ..fields.clone() },
        Fields { source_port: port(End::Source), ..fields.clone() },
    ];
    if by_length {
        let lengths = free_range(members, spared, |packet| packet.lengths);
        ways.push(Fields { length: lengths, ..fields.clone() });
    }
    let names_port = fields.source_port.is_some() || fields.destination_port.is_some();
    if !names_port && members.iter().all(|packet| packet.transport.has(mark::HAS_PORTS)) {
        let ports = free_range(members, spared, |packet| {
            [packet.transport.ports[End::Destination as usize]; 2]
        });
        ways.push(Fields { destination_port: ports, ..fields.clone() });
    }
    ways.retain(|way| !spared.iter().any(|packet| packet.may_match(way)));
    ways
}

/// Returns a range of values in the gap between `spared`'s ranges that holds the most members, or
/// `None` if no member lies in a gap. The range reaches halfway from those members to the
/// neighbouring ranges, unless the members all have one value.
fn free_range(
    members: &[PacketKind],
    spared: &[PacketKind],
    range_of: impl Fn(&PacketKind) -> [u16; 2],
) -> Option<Numbers> {
    let taken = Numbers::of(spared.iter().map(&range_of).map(|[first, last]| first..=last));
    let mut by_gap = BTreeMap::<usize, Vec<u16>>::new();
    for value in members.iter().flat_map(&range_of).filter(|&value| !taken.contains(value)) {
        by_gap
            .entry(taken.ranges().partition_point(|&(first, _)| first < value))
            .or_default()
            .push(value);
    }
    let (gap, values) = by_gap.into_iter().max_by_key(|(_, values)| values.len())?;
    let least = *values.iter().min()?;
    let most = *values.iter().max()?;
    if least == most {
        return Some(Numbers::one(least));
    }
    let first = taken.ranges()[..gap].last().map_or(0, |&(_, below)| below.midpoint(least) + 1);
    let last = taken.ranges().get(gap).map_or(u16::MAX, |&(above, _)| above.midpoint(most));
    Some(Numbers::of([first..=last]))
}

/// Returns a bound on the probability that `together` of the `members` would lie in one gap between
/// the `spared`, if both were drawn from the same traffic.
pub fn chance(together: usize, members: usize, spared: usize) -> f64 {
    let in_one_gap =
        (0..together).map(|taken| (members - taken) as f64 / (members + spared - taken) as f64);
    (spared + 1) as f64 * in_one_gap.product::<f64>()
}
