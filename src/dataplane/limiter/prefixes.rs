//! A set of prefixes to look single addresses up in.

use std::net::IpAddr;

use ipnet::IpNet;
use wire::packet::{End, Headers};

use crate::support::values::Prefix;

/// The prefixes, in order and without overlaps.
pub struct PrefixSet(Vec<IpNet>);

impl PrefixSet {
    pub fn new(prefixes: impl Iterator<Item = IpNet>) -> Self {
        let mut prefixes = IpNet::aggregate(&prefixes.collect());
        prefixes.sort_unstable();
        Self(prefixes)
    }

    pub fn of(prefixes: &[Prefix]) -> Self {
        Self::new(prefixes.iter().map(|prefix| prefix.0))
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        let after = self.0.partition_point(|prefix| prefix.addr() <= address);
        self.0[..after].last().is_some_and(|prefix| prefix.contains(&address))
    }

    /// Returns whether it contains this end of the packet at `place`.
    #[inline(always)]
    pub fn contains_end(&self, headers: &Headers, place: usize, end: End) -> bool {
        !self.0.is_empty() && self.contains(headers.packet(place).ends()[end as usize])
    }

    /// Returns whether it contains an end of the packet at `place`, or of the tunnel that this is in.
    #[inline(always)]
    pub fn contains_an_end(&self, headers: &Headers, place: usize) -> bool {
        !self.0.is_empty() && self.search_ends(headers, place)
    }

    #[inline(never)]
    fn search_ends(&self, headers: &Headers, place: usize) -> bool {
        let contains_either = |ends: [IpAddr; 2]| ends.into_iter().any(|end| self.contains(end));
        contains_either(headers.packet(place).ends())
            || headers.outer_ends(place).is_some_and(contains_either)
    }
}
