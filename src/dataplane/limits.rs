//! The limits that are in force, made ready for one thread to ask about each frame.
//!
//! A flood pushes everything out of an lcore's caches. So a frame of a host without a limit costs one
//! bit's test, and any other usually one cache line, which is fetched ahead.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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
/// An entry whose limit is used up asks the shared allowance again after this long at most.
const LONGEST_REFUSAL: u64 = SECOND / 50;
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
    /// It can lack the packets of the last [`LONGEST_REFUSAL`].
    pub fn held_back(&self) -> u64 {
        self.held_back.load(Relaxed)
    }

    /// A token bucket that starts empty, and holds a second's worth. Without a token, it gives the time
    /// of the next.
    fn take(&self, packets_a_second: u64, now: u64) -> Result<(), u64> {
        let interval = SECOND.checked_div(packets_a_second).ok_or(u64::MAX)?;
        let used_until = self.used_until.load(Relaxed);
        if used_until > now {
            return Err(used_until);
        }
        let earliest = if used_until == 0 { now } else { now.saturating_sub(SECOND) };
        if used_until < earliest {
            self.used_until.fetch_max(earliest, Relaxed);
        }
        self.used_until.fetch_add(interval, Relaxed);
        Ok(())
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
    /// Until then its packets are held back without asking the allowance, which is told of them later.
    refused_until: Counter,
    untold: Counter,
}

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
        frames: impl DoubleEndedIterator<Item = &'a [u8]> + Clone,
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
                if now < entry.refused_until.get() {
                    entry.untold.add(1);
                    return true;
                }
                if !entry.asks(limit(), now) {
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
    /// Whether the allowance lets a packet pass.
    #[inline(never)]
    fn asks(&self, limit: &Limit, now: u64) -> bool {
        let answer = limit.allowance.take(limit.packets_a_second, now);
        if let Err(next) = answer {
            limit.allowance.held_back.fetch_add(self.untold.get() + 1, Relaxed);
            self.untold.set(0);
            self.refused_until.set(next.min(now + LONGEST_REFUSAL));
        }
        answer.is_ok()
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
    fn suspects<'a>(&self, frames: impl DoubleEndedIterator<Item = &'a [u8]>) -> u32 {
        let end = self.end as usize;
        let mut suspects = 0;
        if self.is_v6 {
            for frame in frames.rev() {
                let host = |addresses: &[u8; 32]| {
                    u128::from_be_bytes(addresses.as_chunks().0[end]) & self.mask
                };
                let usual = parse_usual::<false>(frame);
                suspects = 2 * suspects
                    + usual.map_or(1, |ip| self.test(host(ip.v6_addresses)) & u32::from(ip.is_v6));
            }
            return suspects;
        }
        let mask = self.mask as u32;
        let host =
            |addresses: &[u8; 8]| (u32::from_be_bytes(addresses.as_chunks().0[end]) & mask).into();
        for frame in frames.rev() {
            suspects = 2 * suspects
                + match parse_untagged_ipv4(frame) {
                    Some(addresses) => self.test(host(addresses)),
                    None => parse_usual::<false>(frame)
                        .map_or(1, |ip| self.test(host(ip.v4_addresses)) & u32::from(!ip.is_v6)),
                };
        }
        suspects
    }

    /// 1 if the host may have a limit, whose entry it then starts to fetch.
    #[inline(always)]
    fn test(&self, host: u128) -> u32 {
        let hash = hash(host);
        let (word, bit) = suspects_place(hash);
        let is_suspect = self.suspects[word] >> bit & 1;
        prefetch(&self.entries, self.first_entry(hash) * is_suspect as usize);
        is_suspect as u32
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
