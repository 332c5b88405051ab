use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use sketch::simd::{ON_ANY_CPU, with_simd};
use wire::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use wire::packet::{Detail, End, Transport, mark};

use super::*;
use crate::support::time::SliceLength;

/// The gate goes up in this second, a minute after the host's regulars came.
const START: u64 = 1_800_000_000;
const REGULARS: std::ops::Range<u128> = 1000..1100;
const SMALL: GateSizes = GateSizes { known_peers: 4096, tries_mib: 1 };
const SERVED: [(u8, u16); 2] = [(TCP, 443), (UDP, 7777)];

fn new_memory(sizes: GateSizes, key: u64) -> GateMemory {
    GateMemory::new(sizes, key, SliceLength(Duration::from_secs(1))).unwrap()
}

fn host() -> ipnet::IpNet {
    "10.0.0.1/32".parse().unwrap()
}

fn contact(peer: u128, protocol: u8, ports: [u16; 2], flags: u8, detail: u32) -> Contact {
    let marks = match protocol {
        TCP => mark::HAS_PORTS | mark::HAS_FLAGS | flags,
        UDP => mark::HAS_PORTS,
        _ => mark::NEEDS_NO_PORTS,
    };
    Contact {
        host: 1,
        peer,
        transport: Transport { ports, length: 60, protocol, marks },
        detail: Detail(detail),
    }
}

fn syn(peer: u128) -> Contact {
    contact(peer, TCP, [40_000, 443], mark::SYN, peer as u32)
}

/// A host with its regulars, behind a gate that four lcores share.
struct Gated {
    memory: GateMemory,
    gate: Gate,
}

impl Gated {
    fn new(limit: u64) -> Self {
        let memory = new_memory(SMALL, 7);
        for peer in REGULARS {
            for (protocol, port) in SERVED {
                let packet = contact(peer, protocol, [40_000, port], mark::ACK, 0);
                memory.learn(memory.id_of(host()), End::Destination, &packet, true, START - 60);
            }
        }
        Self::around(memory, limit)
    }

    fn around(memory: GateMemory, limit: u64) -> Self {
        let id = memory.id_of(host());
        let learned_before = START - LEARNING_SECONDS;
        let gate = Gate {
            host: host(),
            id,
            host_end: End::Destination,
            is_dry_run: false,
            bounds: None,
            learned_before,
            services: memory.earlier_services(id, End::Destination, learned_before, START),
            distinct: Vec::new(),
            shares: Vec::new(),
            state: Arc::new(GateState::new(4, limit)),
        };
        Self { memory, gate }
    }

    fn now(millis: u64) -> Now {
        Now { nanos: (1000 * START + millis) * 1_000_000, second: START + millis / 1000 }
    }

    fn judge_on(&self, lcore: usize, packet: Contact, millis: u64) -> Option<Verdict> {
        let prepared = self.gate.prepare(&packet);
        let now = Self::now(millis);
        // Both kinds of SIMD take turns on the same memory, so they must agree.
        match millis % 2 {
            0 => with_simd!(|simd| self.gate.judge(simd, &self.memory, lcore, &prepared, now)),
            _ => self.gate.judge(ON_ANY_CPU, &self.memory, lcore, &prepared, now),
        }
    }

    fn judge(&self, packet: Contact, millis: u64) -> Verdict {
        self.judge_on(0, packet, millis).unwrap()
    }
}

/// A peer, a protocol and a port.
type PeerAtPort = (u128, u8, u16);

/// The manual's table with `limit = 0`, on exact sets.
#[derive(Default)]
struct Reference {
    wanted: HashSet<u128>,
    /// The second in which each was last heard from.
    admitted: HashMap<PeerAtPort, u64>,
    /// Each try's millisecond, and its mark.
    tries: HashMap<PeerAtPort, (u64, u32)>,
}

impl Reference {
    fn judge(&mut self, Contact { peer, transport, detail, .. }: Contact, millis: u64) -> Verdict {
        let Transport { protocol, ports: [source, port], .. } = transport;
        let flags = transport.marks & mark::FLAGS;
        let key = (peer, protocol, port);
        if REGULARS.contains(&peer) || self.wanted.contains(&peer) {
            return Verdict::Known;
        }
        if protocol == UDP && source == 123 {
            return Verdict::Held;
        }
        if self.admitted.get(&key).is_some_and(|last| millis / 1000 - last <= 30) {
            self.admitted.insert(key, millis / 1000);
            return Verdict::Admitted;
        }
        let is_answer = flags == mark::SYN | mark::ACK || flags == mark::RST;
        if is_answer || protocol == UDP && !SERVED.contains(&(UDP, port)) {
            return Verdict::Held;
        }
        let own =
            if protocol == TCP { detail.0 + u32::from(flags == mark::SYN) } else { source.into() };
        match self.tries.get(&key).filter(|(since, _)| millis - since < 6000) {
            None => _ = self.tries.insert(key, (millis, own)),
            Some(&(since, first)) if first == own && millis - since >= 200 => {
                self.tries.remove(&key);
                self.admitted.insert(key, millis / 1000);
                return Verdict::Admitted;
            }
            Some(&(_, first)) if first == own && protocol == TCP => {
                _ = self.tries.insert(key, (millis, own))
            }
            Some(_) => {}
        }
        Verdict::Held
    }
}

proptest! {
    #![proptest_config(properties::seeded(100))]

    #[test]
    fn the_gate_judges_as_exact_sets_do(seed: u64) {
        let gated = Gated::new(0);
        let mut reference = Reference::default();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut millis = 0;
        for _ in 0..3000 {
            // No sum of these steps comes within a tick of 0.2 s or of 6 s.
            millis += 70 * [0, 0, 0, 0, 0, 0, 1, 1, 1, 10][rng.usize(..10)];
            let peer = rng.u128(990..1002);
            let flags = [mark::SYN, mark::SYN, mark::ACK, mark::RST, mark::SYN | mark::ACK][rng.usize(..5)];
            let ports = [[40_000, 40_001, 123][rng.usize(..3)], [443, 7777][rng.usize(..2)]];
            let packet = contact(peer, [TCP, UDP][rng.usize(..2)], ports, flags, rng.u32(..2));
            if rng.u32(..1000) == 0 {
                let call = contact(peer, UDP, [50_000, 9], 0, 0);
                gated.gate.note_other_way(ON_ANY_CPU, &gated.memory, &call, Gated::now(millis));
                reference.wanted.insert(peer);
            }
            prop_assert_eq!(gated.judge(packet, millis), reference.judge(packet, millis));
        }
        let counts = gated.gate.state.counts();
        prop_assert!(counts.known > 0 && counts.admitted > 0 && counts.held > 0 && counts.unproven == 0);
    }
}

#[test]
fn a_peer_that_one_lcore_has_admitted_passes_at_the_others() {
    let gated = Gated::new(0);
    // In each round every lcore takes another quarter of the peers.
    for (round, (millis, expected)) in [
        (0, Verdict::Held),
        (1000, Verdict::Admitted),
        (1001, Verdict::Admitted),
        (1002, Verdict::Admitted),
    ]
    .into_iter()
    .enumerate()
    {
        let gated = &gated;
        let as_expected = |lcore: usize| {
            let peers = (0..400).filter(|peer| (peer + round) % 4 == lcore);
            peers
                .filter(|&peer| gated.judge_on(lcore, syn(peer as u128), millis) == Some(expected))
                .count()
        };
        let all: usize = std::thread::scope(|scope| {
            let lcores = [0, 1, 2, 3].map(|lcore| scope.spawn(move || as_expected(lcore)));
            lcores.into_iter().map(|lcore| lcore.join().unwrap()).sum()
        });
        // Two lcores that write to one cell at once lose an entry.
        assert!(all >= 396, "{all} in round {round}");
    }
}

#[test]
fn a_flood_beyond_the_tables_gets_no_more_in_and_costs_no_regular() {
    let gated = Gated::new(100);
    let id = gated.gate.id;
    for peer in 10_000..2_010_000 {
        // Its first seconds come before the alert.
        gated.memory.learn(id, End::Destination, &syn(peer), true, START - 1);
    }
    for peer in 10_000..2_010_000 {
        gated.judge(syn(peer), (peer as u64 - 10_000) / 200);
    }
    let counts = gated.gate.state.counts();
    assert!(
        counts.known == 0 && counts.admitted == 0 && counts.unproven.abs_diff(1010) <= 1,
        "{counts:?}"
    );
    let kept = REGULARS.filter(|&peer| gated.judge(syn(peer), 10_000) == Verdict::Known).count();
    assert!(kept >= 99, "{kept}");
}

#[test]
fn neighbour_discovery_always_passes_and_errors_have_a_bucket_whatever_the_limit() {
    let gated = Gated::new(0);
    let icmp = |protocol, detail: Detail| contact(5, protocol, [0, 0], 0, detail.0);
    assert_eq!(gated.judge_on(0, icmp(ICMPV6, Detail::NEIGHBOUR_DISCOVERY), 0), None);
    assert_eq!(gated.judge(icmp(ICMP, Detail::default()), 0), Verdict::Held);
    let passes =
        |&millis: &u64| gated.judge(icmp(ICMP, Detail::ICMP_ERROR), millis) == Verdict::Unproven;
    assert_eq!((0..1000).filter(passes).count(), 110);
}

#[test]
fn saved_peers_are_known_in_tables_of_any_size_until_they_expire() {
    let saved: Vec<Vec<u8>> = Gated::new(0).memory.save(START).collect();
    for (known_peers, later, expected) in
        [(4096, 0, 100), (1024, 0, 100), (50_000, 0, 100), (4096, 13 * 3600, 0)]
    {
        let mut memory = new_memory(GateSizes { known_peers, ..SMALL }, 8);
        saved.iter().for_each(|record| memory.restore(record, START + later));
        let gated = Gated::around(memory, 0);
        let is_known = |&peer: &u128| gated.judge(syn(peer), 1000 * later) == Verdict::Known;
        assert_eq!((0..2000).filter(is_known).count(), expected);
    }
}

#[test]
fn the_default_tables_hold_a_flood_of_10_million_tries_a_second() {
    assert!(GateSizes::default().tries_a_second() >= 10_000_000);
}
