//! Keyed hashes: from a host and a peer to the items that record them.
//!
//! A host and a peer each first become a *digest* of two 32-bit words. The rest of the hashing is
//! the same for every kind of host and peer, and runs in SIMD lanes. These functions are part of
//! the state file's and the cluster's formats.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::BitAnd;

use super::item::{HostKey, Item, SLOT_BITS};
use super::{Host, MAX_MEASURES, Parameters};
use crate::simd::{Lanes, Plain};

/// Each tier takes one in `TIER_STEP` of the peers of the tier below.
pub const TIER_STEP: u32 = 16;

/// Two odd multipliers with well-mixed bits; the first is the golden ratio.
const ODD: [u64; 2] = [0x9E37_79B9_7F4A_7C15, 0xD6E8_FEB8_6659_FD93];

/// Returns the XOR of the two halves of the 128-bit product, so that every bit of the factors
/// reaches every bit of the result.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Mixes `bits` with `key`. The mapping is one to one, so no two IPv4 addresses ever collide.
#[inline(always)]
fn round<L: Lanes>(bits: L, key: u32) -> L {
    let product = bits.xor(key).mul(0x7FEB_352D);
    product.xor(product.shr(15))
}

/// An IPv4 or IPv6 address as a number.
pub trait Address: Copy + Default + Ord + BitAnd<Output = Self> + Into<u128> {
    /// Whether the type holds IPv6 addresses.
    const IS_V6: bool;
    /// Returns `v4` if the type holds IPv4 addresses, and `v6` otherwise.
    fn pick(v4: u32, v6: u128) -> Self;
    /// Converts the number to an address.
    fn to_ip(self) -> IpAddr;
    /// Reduces the address to 64 bits. An IPv4 address is its own digest, and an IPv6 address is
    /// hashed with `key`.
    fn digest(self, key: [u64; 2]) -> u64;
}

impl Address for u32 {
    const IS_V6: bool = false;

    #[inline(always)]
    fn pick(v4: u32, _: u128) -> Self {
        v4
    }

    fn to_ip(self) -> IpAddr {
        Ipv4Addr::from(self).into()
    }

    #[inline(always)]
    fn digest(self, _: [u64; 2]) -> u64 {
        self.into()
    }
}

impl Address for u128 {
    const IS_V6: bool = true;

    #[inline(always)]
    fn pick(_: u32, v6: u128) -> Self {
        v6
    }

    fn to_ip(self) -> IpAddr {
        Ipv6Addr::from(self).into()
    }

    #[inline(always)]
    fn digest(self, key: [u64; 2]) -> u64 {
        fold(fold((self >> 64) as u64 ^ key[1], ODD[1]) ^ self as u64 ^ key[0], ODD[0])
    }
}

/// The thing whose distinct values are counted for a host: an address, a port or a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer<A> {
    /// The address at the other end of the packet.
    Address(A),
    /// A port number.
    Port(u16),
    /// A flow's two ends, each an address and a port, and its protocol. The ends are in rising
    /// order, so that both directions make the same flow.
    Flow([(A, u16); 2], u8),
}

/// The hash of a host and a peer.
#[derive(Clone, Copy)]
pub struct Pair<L> {
    /// The low and the high half of the pair's item in tier 0.
    pub item: [L; 2],
    /// Further bits of hash. The lowest choose how many tiers the pair reaches, and the highest
    /// choose the bucket of its sample.
    pub draw: L,
}

impl Pair<Plain<1>> {
    /// Returns the pair's item in tier 0.
    #[inline(always)]
    pub fn item(&self) -> Item {
        Item::from_halves(self.item[0].get(), self.item[1].get())
    }
}

/// A key for each round of mixing. [`Hasher::all`] draws them in the order of the fields.
#[derive(Clone, Copy)]
struct RoundKeys {
    host: [u32; 3],
    peer: u32,
    joint: u32,
    slot: u32,
    draw: u32,
    upper_tiers: u32,
}

/// The hash functions of one measure.
#[derive(Clone, Copy)]
pub struct Hasher {
    digest_key: [u64; 2],
    keys: RoundKeys,
    slots: u32,
    tiers: u32,
}

/// Returns the share of a host's peers that reach `tier`.
pub fn share_of_tier(tier: usize) -> f64 {
    1.0 / f64::from(TIER_STEP.pow(tier as u32))
}

/// Splits a digest into its low and its high word.
#[inline(always)]
fn words(digest: u64) -> [u32; 2] {
    [digest as u32, (digest >> 32) as u32]
}

impl Hasher {
    /// Returns a hasher for each possible measure, all derived from the sketch's key.
    pub fn all(sketch: &Parameters) -> [Self; MAX_MEASURES] {
        let mut state = sketch.key;
        let mut draw = move || {
            state = state.wrapping_add(ODD[0]);
            fold(fold(state, ODD[1]) ^ state, ODD[0])
        };
        std::array::from_fn(|_| Self {
            digest_key: [draw(), draw()],
            keys: RoundKeys {
                host: std::array::from_fn(|_| draw() as u32),
                peer: draw() as u32,
                joint: draw() as u32,
                slot: draw() as u32,
                draw: draw() as u32,
                upper_tiers: draw() as u32,
            },
            slots: sketch.slots,
            tiers: sketch.tiers,
        })
    }

    /// Reduces a peer of any kind to the 64 bits that [`Self::pair`] takes.
    #[inline(always)]
    pub fn digest<A: Address>(&self, peer: Peer<A>) -> u64 {
        let key = self.digest_key;
        match peer {
            Peer::Address(address) => address.digest(key),
            Peer::Port(port) => port.into(),
            Peer::Flow([(first, from), (second, to)], protocol) => {
                let rest = u64::from(from) << 24 | u64::from(to) << 8 | u64::from(protocol);
                let near = u128::from(first.digest(key)) << 64 | u128::from(rest);
                fold(near.digest(key) ^ second.digest(key), ODD[1])
            }
        }
    }

    /// Returns the digest of an address of either family.
    pub fn digest_ip(&self, address: IpAddr) -> u64 {
        match address {
            IpAddr::V4(address) => address.to_bits().digest(self.digest_key),
            IpAddr::V6(address) => address.to_bits().digest(self.digest_key),
        }
    }

    /// Returns the key of `host`. `hashers` is indexed by measure, as [`Self::all`] returns it.
    pub fn key_of(hashers: &[Self], host: Host) -> HostKey {
        let hasher = &hashers[usize::from(host.measure)];
        hasher.one_pair(hasher.digest_ip(host.address), 0).item().host_key()
    }

    /// Hashes a single pair, given the digests of its host and its peer.
    pub fn one_pair(&self, host: u64, peer: u64) -> Pair<Plain<1>> {
        self.pair(words(host).map(Plain::one), words(peer).map(Plain::one))
    }

    /// Hashes one pair in each lane. `host` and `peer` are digests, each as its low and its high
    /// word. The slot depends on the host too, so that hosts with the same peers do not share their
    /// errors.
    #[inline(always)]
    pub fn pair<L: Lanes>(&self, host: [L; 2], peer: [L; 2]) -> Pair<L> {
        let keys = &self.keys;
        // The host key: 32 bits from the low word, one to one, and 16 more from both words.
        let high = round(round(host[0], keys.host[0]), keys.host[1]);
        let low = round(high.xor(host[1]), keys.host[2]).and(!SLOT_BITS);
        let joint = round(round(peer[0], keys.peer).add(high), keys.joint);
        let slot_bits = round(joint.xor(peer[1]), keys.slot);
        let draw = round(slot_bits.add(joint), keys.draw);
        Pair { item: [low.or(self.slot(slot_bits)), high], draw }
    }

    /// Scales 32 bits of hash to a slot within a tier: ⌊bits · slots / 2^32⌋.
    #[inline(always)]
    fn slot<L: Lanes>(&self, bits: L) -> L {
        bits.mul_high(self.slots)
    }

    /// Returns all ones in each lane whose pair reaches tier 1, if the sketch has that tier, and
    /// zero in the others. The scalar rule is `draw % TIER_STEP == 0`.
    #[inline(always)]
    pub fn climbs<L: Lanes>(draw: L) -> L {
        draw.and(TIER_STEP - 1).equals(0)
    }

    /// Calls `each` with the pair's item in every tier above tier 0 that the pair reaches.
    #[inline(always)]
    pub fn upper_items(&self, pair: &Pair<Plain<1>>, mut each: impl FnMut(Item)) {
        // A pair reaches tier j if its draw is a multiple of TIER_STEP^j.
        let reached = pair.draw.get().trailing_zeros() / TIER_STEP.ilog2();
        let mut bits = pair.draw;
        for tier in 1..self.tiers.min(reached + 1) {
            bits = round(round(bits, self.keys.upper_tiers).add(pair.item[0]), tier);
            each(pair.item().host_key().item(tier * self.slots + self.slot(bits).get()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// If some difference did, whoever chooses addresses could make them collide without knowing
    /// the key.
    #[test]
    fn no_simple_difference_makes_peers_share_a_slot() {
        let mut rng = fastrand::Rng::with_seed(1);
        let hashers = Hasher::all(&Parameters::USUAL);
        let bits = (0..32).flat_map(|high| (0..=high).map(move |low| 1u32 << high | 1 << low));
        for difference in bits {
            let mut shared = 0;
            for hasher in hashers.iter().cycle().take(8 * 4096) {
                let host = rng.u32(..).into();
                let peer = rng.u32(..);
                let item = |peer: u32| hasher.one_pair(host, peer.into()).item();
                shared += u32::from(item(peer) == item(peer ^ difference));
            }
            assert!(shared < 28, "{difference:#x} collides {shared} times where chance gives 8");
        }
    }

    /// Addresses in steps are what networks hand out and what scanners walk.
    #[test]
    fn orderly_peers_fill_slots_and_tiers_as_chance_would() {
        const PEERS: u32 = 1 << 16;
        for (seed, step) in (0..12).flat_map(|seed| [1, 3, 256, 1 << 16].map(|step| (seed, step))) {
            let hasher = Hasher::all(&Parameters { key: seed, ..Parameters::USUAL })[0];
            let mut counts = vec![0.0f64; 5 * 4096];
            for pair in (0..PEERS).map(|n| hasher.one_pair(7, (n * step).into())) {
                counts[pair.item().slot() as usize] += 1.0;
                hasher.upper_items(&pair, |item| counts[item.slot() as usize] += 1.0);
            }
            for (tier, mean) in counts.chunks(4096).zip([16.0, 1.0]) {
                let chi_square: f64 = tier.iter().map(|count| (count - mean).powi(2) / mean).sum();
                assert!(
                    (chi_square / 4096.0 - 1.0).abs() < 0.13,
                    "seed {seed}, step {step}: {chi_square}"
                );
            }
        }
    }
}
