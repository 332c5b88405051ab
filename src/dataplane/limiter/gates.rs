//! The gates that stand, made ready for all lcores to find each frame's gate, and to learn peers.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use sketch::simd::{Simd, set_bits};
use wire::packet::{BURST, End, Headers};

use super::Verdicts;
use super::host_filter::HostFilter;
use super::prefixes::PrefixSet;
use crate::dataplane::Network;
use crate::gate::{Contact, Gate, GateMemory, Now, Prepared, Verdict, number_of};
use crate::stats::PacketCounters;
use crate::support::values::{HostName, Lengths};

/// What the worker wants of the lcores, for as long as some alert on inside hosts has a limit.
pub struct GatePlan {
    pub memory: Arc<GateMemory>,
    pub gates: Vec<Gate>,
    /// The prefix lengths of the hosts whose peers are to be learned.
    pub host_prefixes: Vec<Lengths>,
    /// The hosts that have any open alert. Nobody becomes known by a packet from or to one of these.
    pub alerted: Vec<IpNet>,
    /// The addresses that are released by hand. The gate of a subnet passes their packets.
    pub released: Vec<IpNet>,
}

/// The gates that have one direction, and whose hosts are prefixes of one length. Either all are dry
/// runs, or none is.
struct Shape {
    host_end: End,
    is_dry_run: bool,
    /// These find the packets in the gates' direction, and those against it.
    judged: HostFilter,
    other_way: HostFilter,
    by_host: HashMap<u128, Gate>,
}

/// The thread that judges: its place among the limiters, and its counters.
#[derive(Clone, Copy)]
pub struct Lcore<'a> {
    pub number: usize,
    pub counters: &'a PacketCounters,
}

/// The frames of a burst that the gates of one shape have judged, and those of them that they hold.
struct Judged {
    judged: u32,
    held: u32,
}

pub struct GateTable {
    memory: Arc<GateMemory>,
    /// The real gates come before the dry runs, and among each a host's before its subnet's.
    shapes: Vec<Shape>,
    protected: PrefixSet,
    released: PrefixSet,
    inside: PrefixSet,
    alerted: PrefixSet,
    host_prefixes: Vec<Lengths>,
}

impl GateTable {
    pub fn new(plan: GatePlan, network: &Network) -> Self {
        let mut shapes = std::collections::BTreeMap::new();
        for gate in plan.gates {
            let Gate { is_dry_run, host, host_end, .. } = gate;
            let key =
                (is_dry_run, Reverse(host.prefix_len()), host.addr().is_ipv6(), host_end as u8);
            let shape = shapes.entry(key).or_insert_with(|| Shape {
                host_end,
                is_dry_run,
                judged: HostFilter::new(host_end, host),
                other_way: HostFilter::new(host_end.other(), host),
                by_host: HashMap::default(),
            });
            let host = number_of(host.addr());
            shape.judged.insert(host);
            shape.other_way.insert(host);
            shape.by_host.insert(host, gate);
        }
        Self {
            memory: plan.memory,
            shapes: shapes.into_values().collect(),
            protected: PrefixSet::of(&network.protect),
            released: PrefixSet::new(plan.released.into_iter()),
            inside: PrefixSet::of(&network.inside),
            alerted: PrefixSet::new(plan.alerted.into_iter()),
            host_prefixes: plan.host_prefixes,
        }
    }

    #[inline(always)]
    pub fn has_gates(&self) -> bool {
        !self.shapes.is_empty()
    }

    /// Adds the frames that the gates hold back to `verdicts`.
    #[inline(always)]
    pub fn judge(
        &self,
        simd: impl Simd,
        headers: &Headers,
        now: Now,
        lcore: Lcore,
        verdicts: &mut Verdicts,
    ) {
        let mut hashes = [0; BURST];
        // By whether it is a dry run and by direction, the frames that some gate has judged.
        let mut judged = [[0; 2]; 2];
        for shape in &self.shapes {
            for place in set_bits(shape.other_way.suspects(simd, headers, &mut hashes)) {
                if let Some(gate) = shape.by_host.get(&shape.other_way.host(headers, place)) {
                    let contact = contact(headers, place, shape.host_end.other());
                    gate.note_other_way(simd, &self.memory, &contact, now);
                }
            }

            let judged = &mut judged[usize::from(shape.is_dry_run)][shape.host_end as usize];
            let suspects =
                shape.judged.suspects(simd, headers, &mut hashes) & !*judged & !verdicts.held_back;
            if suspects != 0 {
                let own = self.judge_suspects(simd, shape, suspects, headers, now, lcore);
                *judged |= own.judged;
                verdicts.limited |= own.held;
                if !shape.is_dry_run {
                    verdicts.held_back |= own.held;
                }
            }
        }
    }

    /// Judges those of the `suspects` that are for a gate of this shape.
    #[inline(always)]
    fn judge_suspects(
        &self,
        simd: impl Simd,
        shape: &Shape,
        suspects: u32,
        headers: &Headers,
        now: Now,
        lcore: Lcore,
    ) -> Judged {
        let memory = &*self.memory;
        let mut own = Judged { judged: 0, held: 0 };
        let mut gates = [None; BURST];
        let mut prepared = [Prepared::default(); BURST];
        for place in set_bits(suspects) {
            if let Some(gate) = shape.by_host.get(&shape.judged.host(headers, place))
                && gate.covers(headers.transport(place))
                && !self.protected.contains_an_end(headers, place)
                && !self.released.contains_end(headers, place, shape.host_end)
            {
                gates[place] = Some(gate);
                prepared[place] = gate.prepare(&contact(headers, place, shape.host_end));
                prepared[place].prefetch(memory);
                own.judged |= 1 << place;
            }
        }
        // Every packet's sets have been asked for before the first is read, so the misses overlap.
        for place in set_bits(own.judged) {
            if let Some(gate) = gates[place]
                && let Some(verdict) = gate.judge(simd, memory, lcore.number, &prepared[place], now)
            {
                lcore.counters.by_verdict[verdict as usize].add(1);
                own.held |= u32::from(verdict == Verdict::Held) << place;
            }
        }
        own
    }

    /// Learns the peers and the ports of our hosts from the sampled `frames` of a burst.
    pub fn learn(&self, headers: &Headers, frames: u32, second: u64) {
        for place in set_bits(frames & headers.ip_frames()) {
            let ends = headers.packet(place).ends();
            let is_calm = !ends.into_iter().any(|end| self.alerted.contains(end));
            for host_end in
                End::BOTH.into_iter().filter(|&end| self.inside.contains(ends[end as usize]))
            {
                let contact = contact(headers, place, host_end);
                for &lengths in &self.host_prefixes {
                    let host = self.memory.id_of(HostName::of(ends[host_end as usize], lengths).0);
                    self.memory.learn(host, host_end, &contact, is_calm, second);
                }
            }
        }
    }
}

/// Returns the packet at `place`, as the host at `host_end` sees it.
#[inline(always)]
fn contact(headers: &Headers, place: usize, host_end: End) -> Contact {
    Contact {
        host: headers.address(host_end, place),
        peer: headers.address(host_end.other(), place),
        transport: headers.transport(place),
        detail: headers.details[place],
    }
}
