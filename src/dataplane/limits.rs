//! The limits that are in force, made ready to be asked about each frame.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use ipnet::IpNet;

use super::Network;
use super::measure::Mask;
use crate::sketch::hash::Address;
use crate::stats::Counter;
use crate::traffic::Fields;
use crate::values::Lengths;
use crate::wire::packet::{End, Fields as Parsed, Header, LinkType, Packet, Parser, parse_usual};

const SECOND: u64 = 1_000_000_000;
/// The set of suspects has 2^this bits, and so stays in the first cache.
const SUSPECT_BITS: u32 = 17;

/// What one alert holds back.
pub struct Limit {
    pub host: IpNet,
    pub host_end: End,
    pub vectors: Vec<Fields>,
    /// So many of the packets that match still pass.
    pub packets_a_second: u64,
    pub allowance: Arc<Allowance>,
}

/// What a limit has let pass and held back. All limiters share it, and it outlives any one table.
pub struct Allowance {
    /// The time up to which it is used, in nanoseconds; 0 before the first packet. While a flood lasts it
    /// is only read, so its cache line stays with every lcore.
    used_until: AtomicU64,
    /// For each limiter.
    held_back: Box<[CachePadded<Counter>]>,
}

impl Allowance {
    pub fn new(limiters: usize) -> Self {
        Self {
            used_until: 0.into(),
            held_back: (0..limiters).map(|_| CachePadded::default()).collect(),
        }
    }

    pub fn held_back(&self) -> u64 {
        self.held_back.iter().map(|counter| counter.get()).sum()
    }

    /// A token bucket that starts empty, and holds a second's worth.
    #[inline]
    fn lets_pass(&self, packets_a_second: u64, now: u64) -> bool {
        let used_until = self.used_until.load(Relaxed);
        if used_until > now || packets_a_second == 0 {
            return false;
        }
        let earliest = if used_until == 0 { now } else { now.saturating_sub(SECOND) };
        if used_until < earliest {
            self.used_until.fetch_max(earliest, Relaxed);
        }
        self.used_until.fetch_add(SECOND / packets_a_second, Relaxed);
        true
    }
}

/// The limits whose hosts are at one end of a packet, and are prefixes of one length.
struct Shape {
    end: End,
    is_v6: bool,
    length: u8,
    mask: Mask,
    by_host: HashMap<u128, Vec<Limit>>,
}

/// The hosts at one end that may have a limit, by the first 64 bits of their addresses. Most frames get
/// no further than this.
struct Suspects {
    end: End,
    /// Of the shortest prefix, for bytes in the order of the wire.
    v4_mask: u32,
    v6_mask: u64,
    bits: Box<[u64; 1 << (SUSPECT_BITS - 6)]>,
}

/// It never changes once built.
pub struct LimitTable {
    shapes: Vec<Shape>,
    suspects: Vec<Suspects>,
    parser: Parser,
    /// With tunnels, the outer header's addresses are protected too.
    outer_parser: Option<Parser>,
    /// In order, and without overlaps.
    protected: Vec<IpNet>,
}

impl LimitTable {
    pub fn new(limits: Vec<Limit>, network: &Network) -> Self {
        let suspects =
            End::BOTH.into_iter().filter_map(|end| Suspects::new(end, &limits)).collect();
        let mut shapes: Vec<Shape> = Vec::new();
        for limit in limits {
            let end = limit.host_end;
            let is_v6 = limit.host.addr().is_ipv6();
            let length = limit.host.prefix_len();
            let known = shapes
                .iter()
                .position(|shape| (shape.end, shape.is_v6, shape.length) == (end, is_v6, length));
            let mask = Mask::new(Lengths { v4: length, v6: length });
            let shape = match known {
                Some(place) => &mut shapes[place],
                None => {
                    shapes.push_mut(Shape { end, is_v6, length, mask, by_host: HashMap::default() })
                }
            };
            let host = match limit.host.addr() {
                IpAddr::V4(address) => address.to_bits().into(),
                IpAddr::V6(address) => address.to_bits(),
            };
            shape.by_host.entry(host).or_default().push(limit);
        }
        let mut protected =
            IpNet::aggregate(&network.protect.iter().map(|prefix| prefix.0).collect());
        protected.sort_unstable();
        Self {
            shapes,
            suspects,
            parser: Parser::new(&network.decapsulate, Parsed::AddressesAndTransport),
            outer_parser: (!network.decapsulate.is_empty())
                .then(|| Parser::new(&[], Parsed::Addresses)),
            protected,
        }
    }

    /// False only if no limit can be for this frame.
    #[inline(always)]
    pub(super) fn may_concern(&self, link: LinkType, frame: &[u8]) -> bool {
        let usual = self.parser.fast_path(link).and_then(|_| parse_usual::<false>(frame));
        let Some(ip) = usual else { return true };
        let mut is_suspect = false;
        for suspects in &self.suspects {
            let v4 = bytemuck::cast::<_, [u32; 2]>(*ip.v4_addresses)[suspects.end as usize];
            let v6 =
                bytemuck::cast_ref::<_, [[u8; 8]; 4]>(ip.v6_addresses)[2 * suspects.end as usize];
            let (word, bit) = suspects.place_of(ip.is_v6, v4, u64::from_ne_bytes(v6));
            is_suspect |= suspects.bits[word] & bit != 0;
        }
        is_suspect
    }

    /// Counts the frame for the limiter of this number, if it is held back.
    #[inline]
    pub(super) fn holds_back(
        &self,
        link: LinkType,
        frame: &[u8],
        now: u64,
        limiter: usize,
    ) -> bool {
        let is_protected_outside =
            || match self.outer_parser.as_ref().map(|outer| outer.parse(link, frame)) {
                Some(Ok(Packet::V4(header))) => self.protects(header),
                Some(Ok(Packet::V6(header))) => self.protects(header),
                _ => false,
            };
        let exceeded = match self.parser.parse_quickly(link, frame) {
            Ok(Packet::V4(header)) => self.exceeded_by(header, now, is_protected_outside),
            Ok(Packet::V6(header)) => self.exceeded_by(header, now, is_protected_outside),
            Err(_) => None,
        };
        exceeded.inspect(|limit| limit.allowance.held_back[limiter].add(1)).is_some()
    }

    #[inline(always)]
    fn exceeded_by<A: Address>(
        &self,
        header: Header<A>,
        now: u64,
        is_protected_outside: impl Fn() -> bool,
    ) -> Option<&Limit> {
        for shape in self.shapes.iter().filter(|shape| shape.is_v6 == A::IS_V6) {
            let host = [header.source, header.destination][shape.end as usize] & shape.mask.of();
            for limit in shape.by_host.get(&host.into()).map_or(&[][..], Vec::as_slice) {
                if !limit.vectors.iter().any(|vector| vector.holds(header.transport)) {
                    continue;
                }
                if !self.protected.is_empty() && (self.protects(header) || is_protected_outside()) {
                    return None;
                }
                if !limit.allowance.lets_pass(limit.packets_a_second, now) {
                    return Some(limit);
                }
            }
        }
        None
    }

    fn protects<A: Address>(&self, header: Header<A>) -> bool {
        [header.source.to_ip(), header.destination.to_ip()].iter().any(|address| {
            let after = self.protected.partition_point(|prefix| prefix.addr() <= *address);
            self.protected[..after].last().is_some_and(|prefix| prefix.contains(address))
        })
    }
}

impl Suspects {
    /// `None` if no limit has its host at this end.
    fn new(end: End, limits: &[Limit]) -> Option<Self> {
        let hosts: Vec<IpNet> =
            limits.iter().filter(|limit| limit.host_end == end).map(|limit| limit.host).collect();
        let shortest = |is_v6: bool| {
            let of_family = hosts.iter().filter(|host| host.addr().is_ipv6() == is_v6);
            of_family.map(IpNet::prefix_len).min().map_or(0, u32::from)
        };
        let mut suspects = Self {
            end,
            v4_mask: (!u32::MAX.unbounded_shr(shortest(false))).to_be(),
            v6_mask: (!u64::MAX.unbounded_shr(shortest(true))).to_be(),
            bits: Box::new([0; _]),
        };
        for host in &hosts {
            let (word, bit) = match host.addr() {
                IpAddr::V4(address) => suspects.place_of(false, address.to_bits().to_be(), 0),
                IpAddr::V6(address) => {
                    suspects.place_of(true, 0, ((address.to_bits() >> 64) as u64).to_be())
                }
            };
            suspects.bits[word] |= bit;
        }
        (!hosts.is_empty()).then_some(suspects)
    }

    /// A word of `bits`, and a bit in that.
    #[inline(always)]
    fn place_of(&self, is_v6: bool, v4: u32, v6: u64) -> (usize, u64) {
        const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
        let key =
            std::hint::select_unpredictable(is_v6, v6 & self.v6_mask, (v4 & self.v4_mask).into());
        let place = key.wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - SUSPECT_BITS);
        ((place / 64) as usize, 1 << (place % 64))
    }
}
