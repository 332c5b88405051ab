//! The worker's side of the gates: which stand, by the open alerts and the orders, and their upkeep.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use wire::matching::{Fields, Match, Pattern};
use wire::packet::End;
use wire::packet::protocol::UDP;

use super::calls::{Call, Cause, GateKey};
use super::evidence::Evidence;
use super::gate_memory::MemoryInTheMaking;
use super::open::OpenAlert;
use super::orders::{Orders, released_by};
use super::unlearning::Unlearning;
use super::{Order, Parameters, Reach, Rule};
use crate::dataplane::GatePlan;
use crate::gate::{
    DemandTotals, Gate, GateCounts, GateMemory, GateState, HostId, Services, Share, ShareState,
    TryTotals,
};
use crate::support::memory;
use crate::support::time::Time;

/// The upkeep is due once a second, but a slice of a second can end a little early by the wall clock.
const MILLIS_BETWEEN_UPKEEPS: u64 = 900;

/// What lasts for as long as one gate stands.
struct Standing {
    id: HostId,
    state: Arc<GateState>,
    services: Services,
    learned_before: u64,
    limit: u64,
    /// The tries up to the last upkeep.
    tries: TryTotals,
    /// By the number of the rate's measure.
    shares: BTreeMap<u8, StandingShare>,
}

struct StandingShare {
    state: Arc<ShareState>,
    threshold: u64,
    /// The demand up to the last upkeep.
    demand: DemandTotals,
}

impl Standing {
    /// Returns a share for each rate that the `causes` are on, with their lowest threshold. One that the
    /// gate has already keeps its caps.
    fn shares_for(&mut self, causes: &[&Cause], limiters: usize) -> Vec<Share> {
        let mut lowest = BTreeMap::<u8, (&Rule, u64)>::new();
        for cause in causes.iter().filter(|cause| cause.rule.unit().is_rate()) {
            let (_, threshold) = lowest.entry(cause.rule.measure).or_insert((cause.rule, u64::MAX));
            *threshold = cause.threshold.min(*threshold);
        }
        self.shares.retain(|measure, _| lowest.contains_key(measure));
        let share = |(measure, (rule, threshold)): (u8, (&Rule, u64))| {
            let standing = self.shares.entry(measure).or_insert_with(|| StandingShare {
                state: Arc::new(ShareState::new(limiters, rule.unit(), threshold)),
                threshold,
                demand: DemandTotals::default(),
            });
            standing.threshold = threshold;
            Share { measure, matching: rule.matching.clone(), state: standing.state.clone() }
        };
        lowest.into_iter().map(share).collect()
    }
}

#[derive(Default)]
pub struct Gates {
    reach: Reach,
    /// The secret from which the memory's hashes are drawn, unless a saved memory brings its own.
    key: u64,
    /// Unwanted unless some alert on inside hosts has a limit, or one stands by hand.
    memory: MemoryInTheMaking,
    /// The records of a state file, until the memory is made.
    saved: Vec<Vec<u8>>,
    standing: BTreeMap<GateKey, Standing>,
    unlearning: Unlearning,
    /// Whether the last plan lacked a memory that has come since.
    has_new_memory: bool,
    /// When the last upkeep was, in Unix milliseconds.
    kept_up_at: u64,
}

impl Gates {
    pub fn new(reach: Reach, key: u64) -> Self {
        Self { reach, key, ..Self::default() }
    }

    /// Returns the memory, and waits for one that is being made.
    pub fn memory(&mut self) -> Option<Arc<GateMemory>> {
        self.has_new_memory |= matches!(self.memory, MemoryInTheMaking::Coming(_));
        self.memory.wait();
        self.memory.get().cloned()
    }

    /// Takes the known peers that a state file had. This must come before the first plan.
    pub fn restore(&mut self, records: Vec<Vec<u8>>) {
        self.saved = records;
    }

    /// Does what is due once a second, and returns whether the gates need a new plan.
    pub fn keep_up(&mut self, now: Time) -> bool {
        let mut needs_plan = std::mem::take(&mut self.has_new_memory) | self.memory.arrives();
        let millis = now.unix_millis.abs_diff(self.kept_up_at);
        let Some(memory) = self.memory.get().filter(|_| millis >= MILLIS_BETWEEN_UPKEEPS) else {
            return needs_plan;
        };
        let second = now.unix_millis / 1000;
        self.unlearning.keep_up(memory, second);
        memory.erase_expired(self.kept_up_at / 1000, second);
        self.kept_up_at = now.unix_millis;
        for (&(_, host_end), gate) in &mut self.standing {
            gate.state.set_rates(gate.limit, &mut gate.tries, millis);
            for StandingShare { state, threshold, demand } in gate.shares.values_mut() {
                state.set_caps(*threshold, demand, millis);
            }
            needs_plan |= memory.add_answering(&mut gate.services, gate.id, host_end, second);
        }
        needs_plan
    }

    /// Fails if the memory has yet to be made, and the machine has no room for it.
    pub fn require_memory(&self, parameters: &Parameters) -> Result<()> {
        if matches!(self.memory, MemoryInTheMaking::Unwanted) {
            let (needed, available) = (parameters.gate.memory(), memory::available());
            ensure!(
                needed <= available,
                "a gate needs {} of memory, and {} is available",
                HumanBytes(needed),
                HumanBytes(available)
            );
        }
        Ok(())
    }

    /// Returns what the gate of a limit by hand has done, if it stands.
    pub fn counts_of(&self, order: &Order) -> Option<GateCounts> {
        let standing = order.limit.and(self.standing.get(&(order.host.0, End::Destination)))?;
        Some(standing.state.counts())
    }

    /// Puts up and takes down gates to suit the `open` alerts and the `orders`, and tells each alert of its
    /// gate. Returns `None` if no gate could come to stand, or the memory has yet to come.
    pub fn plan<'a>(
        &mut self,
        parameters: &Parameters,
        open: impl Iterator<Item = &'a mut OpenAlert>,
        orders: &Orders,
        now: Time,
    ) -> Option<GatePlan> {
        let second = now.unix_millis / 1000;
        let open: Vec<&mut OpenAlert> = open.collect();
        let by_hand: Vec<Call> =
            orders.all().filter_map(|order| Call::of_order(order, parameters)).collect();
        let is_needed = parameters.has_gates() || !by_hand.is_empty();
        let Some(memory) = self.memory_if(is_needed, parameters, second) else {
            self.standing.clear();
            open.into_iter().for_each(|alert| alert.set_gate(None));
            return None;
        };
        let of_alerts = open.iter().map(|alert| (alert.start.host.0, alert.start.time));
        let limits = orders.all().filter(|order| order.limit.is_some());
        let of_orders = limits.map(|order| (order.host.0, order.since));
        self.unlearning.note_alerted(parameters, of_alerts.chain(of_orders).collect(), now);

        let ordered: BTreeSet<GateKey> = by_hand.iter().map(|call| call.key).collect();
        let mut calls = BTreeMap::<GateKey, Vec<Call>>::new();
        for call in open.iter().filter_map(|alert| Call::of_alert(alert, parameters)).chain(by_hand)
        {
            calls.entry(call.key).or_default().push(call);
        }
        self.standing.retain(|key, _| calls.contains_key(key));
        let gate =
            |(key, calls): (GateKey, Vec<Call>)| (key, self.gate_for(key, &calls, &memory, second));
        let gates: BTreeMap<GateKey, Gate> = calls.into_iter().map(gate).collect();
        for alert in open {
            self.tell_of_gate(alert, &gates, &ordered, parameters);
        }
        Some(GatePlan {
            memory,
            gates: gates.into_values().collect(),
            host_prefixes: parameters.gated_host_prefixes(),
            alerted: self.unlearning.alerted.clone(),
            released: released_by(orders.all()),
        })
    }

    /// Gives an alert its gate, if it has one. The gate may be shared, so its limit is not always the alert's
    /// own. An alert without a limit has the gate that an order has put before its host.
    fn tell_of_gate(
        &self,
        alert: &mut OpenAlert,
        gates: &BTreeMap<GateKey, Gate>,
        by_hand: &BTreeSet<GateKey>,
        parameters: &Parameters,
    ) {
        let ordered = by_hand.get(&(alert.start.host.0, End::Destination)).copied();
        let key = Call::of_alert(alert, parameters).map(|call| call.key).or(ordered);
        alert.set_gate(key.map(|key| gates[&key].state.clone()));
        if let Some(key) = key {
            alert.now.limit = Some(self.standing[&key].limit);
            alert.now.dry_run = gates[&key].is_dry_run;
        }
    }

    /// Returns the memory if it is needed and there. Has it made, or gives it up, to suit that.
    fn memory_if(
        &mut self,
        is_needed: bool,
        parameters: &Parameters,
        second: u64,
    ) -> Option<Arc<GateMemory>> {
        let saved = std::mem::take(&mut self.saved);
        if !is_needed || self.reach.limiters == 0 {
            self.memory = MemoryInTheMaking::Unwanted;
        } else if matches!(self.memory, MemoryInTheMaking::Unwanted) {
            self.memory = MemoryInTheMaking::start(parameters, self.key, saved, second);
            self.kept_up_at = 1000 * second;
        }
        if self.reach.waits_for_worker {
            self.memory.wait();
        }
        self.memory.get().cloned()
    }

    /// Returns the one gate that answers all these calls.
    fn gate_for(
        &mut self,
        key @ (host, host_end): GateKey,
        calls: &[Call],
        memory: &GateMemory,
        second: u64,
    ) -> Gate {
        // A dry run has no say in a gate that a real limit has too.
        let is_dry_run = calls.iter().all(|call| call.is_dry_run);
        let limits =
            calls.iter().filter(|call| call.is_dry_run == is_dry_run).map(|call| call.limit);
        let limit = limits.min().unwrap_or(0);
        // A limit by hand makes real what the dry runs have found: their vectors, and their fair shares.
        let is_by_hand = calls.iter().any(|call| call.cause.is_none());
        let deciding = || calls.iter().filter(|call| is_by_hand || call.is_dry_run == is_dry_run);
        let standing = self.standing.entry(key).or_insert_with(|| {
            let learned_before = calls.iter().map(|call| call.learned_before).min().unwrap_or(0);
            let id = memory.id_of(host);
            self.unlearning.before_gate(host, memory, second);
            let mut services = memory.earlier_services(id, host_end, learned_before, second);
            memory.add_answering(&mut services, id, host_end, second);
            let state = Arc::new(GateState::new(self.reach.limiters, limit));
            let (tries, shares) = Default::default();
            Standing { id, state, services, learned_before, limit, tries, shares }
        });
        standing.limit = limit;
        let bounds: Option<Vec<Match>> =
            deciding().map(|call| call.cause.as_ref()?.rule.matching.clone()).collect();
        let causes: Vec<&Cause> = deciding().filter_map(|call| call.cause.as_ref()).collect();
        let distinct = causes
            .iter()
            .flat_map(|cause| distinct_vectors(&cause.evidence, &standing.services))
            .collect();
        Gate {
            host,
            id: standing.id,
            host_end,
            is_dry_run,
            bounds,
            learned_before: standing.learned_before,
            services: standing.services.clone(),
            distinct,
            shares: standing.shares_for(&causes, self.reach.limiters),
            state: standing.state.clone(),
        }
    }
}

/// Returns the distinct vectors, each with its pattern. One that names only a UDP port is left out once the
/// host serves that port: it was a new service.
fn distinct_vectors(evidence: &Evidence, services: &Services) -> Vec<(Pattern, Fields)> {
    let is_service = |fields: &Fields| {
        let port = fields.destination_port.as_ref().and_then(|ports| ports.only());
        fields.source_port.is_none()
            && fields.length.is_none()
            && port.is_some_and(|port| services.place_of(UDP, port).is_some())
    };
    let distinct =
        evidence.vectors.iter().filter(|vector| vector.distinct && !is_service(&vector.matching));
    distinct.map(|vector| (Pattern::new(&vector.matching), vector.matching.clone())).collect()
}
