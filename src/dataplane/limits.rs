//! The limits that are in force, made ready for one thread to ask about each frame.
//!
//! A flood pushes everything out of an lcore's caches. So a frame of a host without a limit costs one
//! bit's test, and any other usually one cache line, which is fetched ahead.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use ipnet::IpNet;

use super::Network;
use crate::sketch::hash::Address;
use crate::stats::Counter;
use crate::traffic::{Fields, Pattern};
use crate::vector::prefetch;
use crate::wire::packet::{
    self, End, Header, LinkType, Packet, Parser, parse_untagged_ipv4, parse_usual,
};

const SECOND: u64 = 1_000_000_000;
/// The shared allowance is far from an lcore's caches. So an entry that is over its limit asks it only once
/// in so long, for all the tokens that have come since.
const BETWEEN_REQUESTS: u64 = SECOND / 20;
/// The set of suspects has 2^this bits.
const SUSPECT_BITS: u32 = 16;

/// What one alert holds back.
pub struct Limit {
    pub host: IpNet,
    pub host_end: End,
    pub vectors: Vec<Fields>,
    /// So many of the packets that match still pass.
    pub packets_a_second: u64,
    pub allowance: Arc<Allowance>,
}

/// What a limit has let pass and held back. All limiters share it, and it outlives their tables.
#[derive(Default)]
pub struct Allowance {
    /// The time up to which it is used, in nanoseconds; 0 before the first packet.
    used_until: AtomicU64,
    held_back: AtomicU64,
}

impl Allowance {
    /// It can lack the packets of the last [`BETWEEN_REQUESTS`].
    pub fn held_back(&self) -> u64 {
        self.held_back.load(Relaxed)
    }

    /// A token bucket that starts empty, and holds a second's worth. Gives up to `wanted` tokens.
    fn take(&self, wanted: u32, packets_a_second: u64, now: u64) -> u32 {
        let Some(interval) = SECOND.checked_div(packets_a_second) else { return 0 };
        let used_until = self.used_until.load(Relaxed);
        if used_until > now {
            return 0;
        }
        let earliest = if used_until == 0 { now } else { now.saturating_sub(SECOND) };
        if used_until < earliest {
            self.used_until.fetch_max(earliest, Relaxed);
        }
        let there = 1 + (now - used_until.max(earliest)) / interval.max(1);
        let taken = there.min(wanted.into());
        self.used_until.fetch_add(taken * interval, Relaxed);
        taken as u32
    }
}

/// One vector of one limit. Only the table's own limiter writes to it.
#[derive(Default)]
#[repr(align(64))]
struct Entry {
    host: u128,
    pattern: Pattern,
    /// Their places in the table's list, and in the limit's. `None` in a free entry.
    limit: Option<u16>,
    vector: u8,
    /// Taken from the allowance, and not yet used.
    tokens: AtomicU32,
    /// Until then, packets without a token are held back at once. The allowance is told of them later.
    refused_until: Counter,
    untold: AtomicU32,
}

const _: () = assert!(size_of::<Entry>() == 64, "an entry is one cache line");

/// The limits whose hosts are at one end of a packet, and are prefixes of one length.
struct Shape {
    end: End,
    is_v6: bool,
    mask: u128,
    /// By the top bits of a host's hash: whether it may have a limit, and where its entries start. They
    /// go on to the next free one.
    suspects: Box<[u64; 1 << (SUSPECT_BITS - 6)]>,
    entries: Vec<Entry>,
    entry_bits: u32,
}

pub struct LimitTable {
    limits: Arc<[Limit]>,
    shapes: Vec<Shape>,
    parser: Parser,
    /// With tunnels, the outer header's addresses are protected too.
    outer_parser: Option<Parser>,
    /// In order, and without overlaps.
    protected: Vec<IpNet>,
}

impl LimitTable {
    pub fn new(limits: Arc<[Limit]>, network: &Network) -> Self {
        let shape_of = |limit: &Limit| {
            (limit.host_end as u8, limit.host.addr().is_ipv6(), limit.host.prefix_len())
        };
        let mut numbered: Vec<(u16, &Limit)> = (0..).zip(limits.iter()).collect();
        numbered.sort_by_key(|(_, limit)| shape_of(limit));
        let shapes = numbered
            .chunk_by(|one, next| shape_of(one.1) == shape_of(next.1))
            .map(Shape::new)
            .collect();
        let mut protected =
            IpNet::aggregate(&network.protect.iter().map(|prefix| prefix.0).collect());
        protected.sort_unstable();
        Self {
            limits,
            shapes,
            parser: Parser::new(&network.decapsulate, packet::Fields::AddressesAndTransport),
            outer_parser: (!network.decapsulate.is_empty())
                .then(|| Parser::new(&[], packet::Fields::Addresses)),
            protected,
        }
    }

    /// Of up to 32 frames, a bit for each that a limit may be for. Which those are is a matter of chance,
    /// so they are listed without a branch.
    #[inline(always)]
    pub(super) fn suspects<'a>(
        &self,
        link: LinkType,
        frames: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> u32 {
        if self.parser.fast_path(link).is_none() {
            return u32::MAX.unbounded_shr(u32::BITS - frames.count() as u32);
        }
        let mut suspects = 0;
        for shape in &self.shapes {
            suspects |= shape.suspects(frames.clone());
        }
        suspects
    }

    #[inline(always)]
    pub(super) fn holds_back(&self, link: LinkType, frame: &[u8], now: u64) -> bool {
        let is_protected_outside =
            || match self.outer_parser.as_ref().map(|outer| outer.parse(link, frame)) {
                Some(Ok(Packet::V4(header))) => self.protects(header),
                Some(Ok(Packet::V6(header))) => self.protects(header),
                _ => false,
            };
        if let Some(header) = self.parser.parse_plainest(link, frame) {
            return self.exceeds_a_limit(header, now, is_protected_outside);
        }
        match self.parser.parse_quickly(link, frame) {
            Ok(Packet::V4(header)) => self.exceeds_a_limit(header, now, is_protected_outside),
            Ok(Packet::V6(header)) => self.exceeds_a_limit(header, now, is_protected_outside),
            Err(_) => false,
        }
    }

    #[inline(always)]
    fn exceeds_a_limit<A: Address>(
        &self,
        header: Header<A>,
        now: u64,
        is_protected_outside: impl Fn() -> bool,
    ) -> bool {
        for shape in self.shapes.iter().filter(|shape| shape.is_v6 == A::IS_V6) {
            let address = if shape.end == End::Source { header.source } else { header.destination };
            let host = address.into() & shape.mask;
            // A packet that two vectors match takes one token.
            let mut passed = None;
            for entry in &shape.entries[shape.first_entry(hash(host))..] {
                let Some(number) = entry.limit else { break };
                let limit = || &self.limits[usize::from(number)];
                let vector = || &limit().vectors[usize::from(entry.vector)];
                if entry.host != host
                    || passed == Some(number)
                    || !entry.pattern.holds(header.transport, vector)
                {
                    continue;
                }
                if !self.protected.is_empty() && (self.protects(header) || is_protected_outside()) {
                    return false;
                }
                if !entry.lets_pass(limit, now) {
                    return true;
                }
                passed = Some(number);
            }
        }
        false
    }

    fn protects<A: Address>(&self, header: Header<A>) -> bool {
        [header.source.to_ip(), header.destination.to_ip()].iter().any(|address| {
            let after = self.protected.partition_point(|prefix| prefix.addr() <= *address);
            self.protected[..after].last().is_some_and(|prefix| prefix.contains(address))
        })
    }
}

impl Entry {
    #[inline(always)]
    fn lets_pass<'a>(&self, limit: impl FnOnce() -> &'a Limit, now: u64) -> bool {
        let tokens = self.tokens.load(Relaxed);
        if tokens > 0 {
            self.tokens.store(tokens - 1, Relaxed);
            return true;
        }
        if now < self.refused_until.get() {
            self.untold.store(self.untold.load(Relaxed) + 1, Relaxed);
            return false;
        }
        self.ask(limit(), now)
    }

    /// Asks for a token for this packet, and for as many more as packets were held back since it last asked.
    /// Gives whether it got any.
    #[inline(never)]
    fn ask(&self, limit: &Limit, now: u64) -> bool {
        let untold = self.untold.load(Relaxed);
        let taken = limit.allowance.take(untold + 1, limit.packets_a_second, now);
        if taken <= untold {
            self.refused_until.set(now + BETWEEN_REQUESTS);
        }
        let held_back = untold + u32::from(taken == 0);
        if held_back > 0 {
            limit.allowance.held_back.fetch_add(held_back.into(), Relaxed);
        }
        self.untold.store(0, Relaxed);
        self.tokens.store(taken.saturating_sub(1), Relaxed);
        taken > 0
    }
}

impl Shape {
    /// Of limits that are alike, with their numbers.
    fn new(limits: &[(u16, &Limit)]) -> Self {
        let bits = |address: IpAddr| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        };
        let Limit { host, host_end, .. } = limits[0].1;
        let vectors: usize = limits.iter().map(|(_, limit)| limit.vectors.len()).sum();
        // Only the used entries are ever fetched, so the table can be sparse enough for few to collide.
        let entry_bits = (4 * vectors).next_power_of_two().ilog2().max(1);
        let mut shape = Self {
            end: *host_end,
            is_v6: host.addr().is_ipv6(),
            mask: bits(host.netmask()),
            suspects: Box::new([0; _]),
            entries: std::iter::repeat_with(Entry::default).take(1 << entry_bits).collect(),
            entry_bits,
        };
        for &(number, limit) in limits {
            let host = bits(limit.host.addr());
            let (word, bit) = suspects_place(hash(host));
            shape.suspects[word] |= 1 << bit;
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
    fn first_entry(&self, hash: u64) -> usize {
        (hash >> (u64::BITS - self.entry_bits)) as usize
    }

    /// A bit for each frame that one of its limits may be for.
    #[inline(always)]
    fn suspects<'a>(&self, frames: impl Iterator<Item = &'a [u8]>) -> u32 {
        let end = self.end as usize;
        let mask = self.mask;
        if self.is_v6 {
            return self.suspects_by(
                frames,
                #[inline(always)]
                |frame| {
                    let ip = parse_usual::<false>(frame)?;
                    Some((u128::from_be_bytes(ip.v6_addresses.as_chunks().0[end]) & mask, ip.is_v6))
                },
            );
        }
        let host = |addresses: &[u8; 8]| {
            (u32::from_be_bytes(addresses.as_chunks().0[end]) & mask as u32).into()
        };
        self.suspects_by(
            frames,
            #[inline(always)]
            |frame| match parse_untagged_ipv4(frame) {
                Some(addresses) => Some((host(addresses), true)),
                None => parse_usual::<false>(frame).map(|ip| (host(ip.v4_addresses), !ip.is_v6)),
            },
        )
    }

    /// `host_of` gives a frame's host, and whether the frame is of this family. If it cannot tell, the frame
    /// is a suspect. The suspects' entries are on their way to the cache afterwards.
    #[inline(always)]
    fn suspects_by<'a>(
        &self,
        frames: impl Iterator<Item = &'a [u8]>,
        host_of: impl Fn(&[u8]) -> Option<(u128, bool)>,
    ) -> u32 {
        let set = &*self.suspects;
        let mut hashes = [0; u32::BITS as usize];
        let mut suspects = 0;
        for (place, frame) in frames.enumerate().take(hashes.len()) {
            let Some((host, is_of_family)) = host_of(frame) else {
                suspects |= 1 << place;
                continue;
            };
            hashes[place] = hash(host);
            let (word, bit) = suspects_place(hashes[place]);
            suspects |= ((set[word] >> bit) as u32 & u32::from(is_of_family)) << place;
        }
        let mut left: u32 = suspects;
        while left != 0 {
            prefetch(&self.entries, self.first_entry(hashes[left.trailing_zeros() as usize]));
            left &= left - 1;
        }
        suspects
    }
}

/// Multiples of the golden ratio fall evenly, so the hosts of one network do not collide.
#[inline(always)]
fn hash(host: u128) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    let high = ((host >> 64) as u64).wrapping_mul(GOLDEN_RATIO).rotate_left(32);
    (high ^ host as u64).wrapping_mul(GOLDEN_RATIO)
}

/// A word of the set, and a bit in that.
#[inline(always)]
fn suspects_place(hash: u64) -> (usize, u32) {
    let place = hash >> (u64::BITS - SUSPECT_BITS);
    ((place / 64) as usize, (place % 64) as u32)
}
