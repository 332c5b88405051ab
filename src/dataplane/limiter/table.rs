//! The limits on outside hosts, which go by vectors, made ready for one thread to ask about each frame.
//!
//! A flood pushes everything out of an lcore's caches. So a frame of a host without a limit costs one
//! bit's test, and any other usually one cache line, which is fetched ahead.

use std::sync::Arc;

use ipnet::IpNet;
use sketch::simd::{Simd, prefetch, set_bits};
use wire::matching::{Fields, Pattern};
use wire::packet::{BURST, End, Headers, Transport};

use super::Verdicts;
use super::allowance::{Allowance, TokenCache};
use super::host_filter::{HostFilter, hash};
use super::prefixes::PrefixSet;
use crate::dataplane::Network;
use crate::gate::number_of;

/// What one alert on an outside host holds back.
pub struct Limit {
    pub host: IpNet,
    pub host_end: End,
    pub vectors: Vec<Fields>,
    /// How many of the packets that match still pass.
    pub packets_a_second: u64,
    /// Whether the packets over the limit are only counted.
    pub is_dry_run: bool,
    pub allowance: Arc<Allowance>,
}

/// One vector of one limit.
#[derive(Default)]
#[repr(align(64))]
struct Entry {
    host: u128,
    pattern: Pattern,
    /// The limit's place in the table's list; `None` in a free entry.
    limit: Option<u16>,
    /// The vector's place in the limit's list.
    vector: u8,
    tokens: TokenCache,
}

const _: () = assert!(size_of::<Entry>() == 64, "an entry is one cache line");

/// The limits whose hosts are at one end of a packet, and are prefixes of one length. Either all are
/// dry runs, or none is.
struct Shape {
    is_dry_run: bool,
    filter: HostFilter,
    /// A host's entries start where the top bits of its hash say, and go on to the next free one.
    entries: Vec<Entry>,
    entry_bits: u32,
}

pub struct LimitTable {
    limits: Arc<[Limit]>,
    /// The dry runs come last, so that they take no frame from a real limit.
    shapes: Vec<Shape>,
    /// `network.protect`.
    protected: PrefixSet,
}

impl LimitTable {
    pub fn new(limits: Arc<[Limit]>, network: &Network) -> Self {
        let shape_of = |limit: &Limit| {
            let Limit { is_dry_run, host_end, host, .. } = *limit;
            (is_dry_run, host_end as u8, host.addr().is_ipv6(), host.prefix_len())
        };
        let mut numbered: Vec<(u16, &Limit)> = (0..).zip(limits.iter()).collect();
        numbered.sort_by_key(|(_, limit)| shape_of(limit));
        let shapes = numbered
            .chunk_by(|one, next| shape_of(one.1) == shape_of(next.1))
            .map(Shape::new)
            .collect();
        Self { limits, shapes, protected: PrefixSet::of(&network.protect) }
    }

    /// Returns the frames that are over a limit.
    #[inline(always)]
    pub(super) fn judge(&self, simd: impl Simd, headers: &Headers, now: u64) -> Verdicts {
        let mut hashes = [0; BURST];
        let mut verdicts = Verdicts::default();
        for shape in &self.shapes {
            let possible =
                shape.filter.possible_frames(simd, headers, &mut hashes) & !verdicts.limited;
            for place in set_bits(possible) {
                prefetch(&shape.entries, shape.first_entry(hashes[place]));
            }
            for place in set_bits(possible) {
                let entries = &shape.entries[shape.first_entry(hashes[place])..];
                let host = shape.filter.host(headers, place);
                let is_protected = || self.protected.contains_an_end(headers, place);
                let is_over = self.exceeds_a_limit(
                    entries,
                    host,
                    headers.transport(place),
                    now,
                    is_protected,
                );
                verdicts.limited |= u32::from(is_over) << place;
            }
            if !shape.is_dry_run {
                verdicts.held_back = verdicts.limited;
            }
        }
        verdicts
    }

    /// Returns whether a packet matches a vector of a limit that has no token left. `entries` start with
    /// the first that may be the host's.
    #[inline(always)]
    fn exceeds_a_limit(
        &self,
        entries: &[Entry],
        host: u128,
        transport: Transport,
        now: u64,
        is_protected: impl Fn() -> bool,
    ) -> bool {
        // A packet that two vectors match takes one token.
        let mut passed = None;
        for entry in entries {
            let Some(number) = entry.limit else { break };
            let limit = || &self.limits[usize::from(number)];
            let vector = || &limit().vectors[usize::from(entry.vector)];
            if entry.host != host
                || passed == Some(number)
                || !entry.pattern.holds(transport, vector)
            {
                continue;
            }
            if is_protected() {
                return false;
            }
            if !entry.tokens.lets_pass(limit, now) {
                return true;
            }
            passed = Some(number);
        }
        false
    }
}

impl Shape {
    /// Builds the shape of limits that are alike, each given with its number.
    fn new(limits: &[(u16, &Limit)]) -> Self {
        let Limit { host, host_end, is_dry_run, .. } = limits[0].1;
        let vectors: usize = limits.iter().map(|(_, limit)| limit.vectors.len()).sum();
        // Only the used entries are ever fetched, so the table can be sparse enough for few to collide.
        let entry_bits = (4 * vectors).next_power_of_two().ilog2().max(1);
        let mut shape = Self {
            is_dry_run: *is_dry_run,
            filter: HostFilter::new(*host_end, *host),
            entries: std::iter::repeat_with(Entry::default).take(1 << entry_bits).collect(),
            entry_bits,
        };
        for &(number, limit) in limits {
            let host = number_of(limit.host.addr());
            shape.filter.insert(host);
            for (vector, fields) in (0..).zip(&limit.vectors) {
                let entry = Entry {
                    host,
                    pattern: Pattern::new(fields),
                    limit: Some(number),
                    vector,
                    ..Entry::default()
                };
                let first = shape.first_entry(hash(host));
                match shape.entries[first..].iter_mut().find(|entry| entry.limit.is_none()) {
                    Some(free) => *free = entry,
                    None => shape.entries.push(entry),
                }
            }
        }
        shape
    }

    #[inline(always)]
    fn first_entry(&self, hash: u32) -> usize {
        (hash >> (u32::BITS - self.entry_bits)) as usize
    }
}
