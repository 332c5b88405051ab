//! The gates that stand, made ready for all lcores to find each frame's gate, and to learn peers.

use std::cmp::Reverse;
use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam_utils::CachePadded;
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

/// What one thread needs to judge frames.
pub struct Judge {
    /// Its place among the limiters.
    pub number: usize,
    pub counters: Arc<CachePadded<PacketCounters>>,
    /// Scratch space, with an entry for each frame of a burst.
    pub prepared: [Prepared; BURST],
}

/// A gate, and the frames of a burst that are for it. Finding the gate once for them all judges a flood of
/// SYNs a tenth faster on an AMD EPYC (Zen 3).
struct Visit<'a> {
    gate: &'a Gate,
    frames: u32,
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
        judge: &mut Judge,
        verdicts: &mut Verdicts,
    ) {
        let mut hashes = [0; BURST];
        // By whether it is a dry run and by direction, the frames that some gate has judged.
        let mut judged = [[0; 2]; 2];
        for shape in &self.shapes {
            for place in set_bits(shape.other_way.possible_frames(simd, headers, &mut hashes)) {
                if let Some(gate) = shape.by_host.get(&shape.other_way.host(headers, place)) {
                    let contact = contact(headers, place, shape.host_end.other());
                    gate.note_other_way(simd, &self.memory, &contact, now);
                }
            }

            let judged = &mut judged[usize::from(shape.is_dry_run)][shape.host_end as usize];
            let mut possible = shape.judged.possible_frames(simd, headers, &mut hashes)
                & !*judged
                & !verdicts.held_back;
            if possible == 0 {
                continue;
            }
            let mut visits = ArrayVec::<Visit, BURST>::new();
            while let Some((host, frames)) =
                shape.judged.take_host(simd, headers, &hashes, &mut possible)
            {
                visits.extend(shape.by_host.get(&host).map(|gate| Visit { gate, frames }));
            }
            for visit in &mut visits {
                self.prepare(visit, headers, judge);
            }
            // Every packet's sets have been asked for before the first is read, so the misses overlap.
            for visit in &visits {
                let held = self.judge_prepared(simd, visit, now, judge);
                *judged |= visit.frames;
                verdicts.limited |= held;
                if !shape.is_dry_run {
                    verdicts.held_back |= held;
                }
            }
        }
    }

    /// Leaves in a visit only the frames that its gate judges. Prepares those, and asks for their sets.
    #[inline(always)]
    fn prepare(&self, Visit { gate, frames }: &mut Visit, headers: &Headers, judge: &mut Judge) {
        if gate.bounds.is_some() || !self.protected.is_empty() || !self.released.is_empty() {
            for place in set_bits(*frames) {
                let is_spared = !gate.covers(headers.transport(place))
                    || self.protected.contains_an_end(headers, place)
                    || self.released.contains_end(headers, place, gate.host_end);
                *frames &= !(u32::from(is_spared) << place);
            }
        }
        for place in set_bits(*frames) {
            let prepared = gate.prepare(&contact(headers, place, gate.host_end));
            prepared.prefetch(&self.memory);
            judge.prepared[place] = prepared;
        }
    }

    /// Returns the frames of a visit that its gate holds back.
    #[inline(always)]
    fn judge_prepared(&self, simd: impl Simd, visit: &Visit, now: Now, judge: &Judge) -> u32 {
        let mut held = 0;
        for place in set_bits(visit.frames) {
            let prepared = &judge.prepared[place];
            if let Some(verdict) = visit.gate.judge(simd, &self.memory, judge.number, prepared, now)
            {
                judge.counters.by_verdict[verdict as usize].add(1);
                held |= u32::from(verdict == Verdict::Held) << place;
            }
        }
        held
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
