//! The worker's side of the gates: which stand, by the open alerts, and their upkeep.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use wire::matching::{Fields, Match, Pattern};
use wire::packet::End;
use wire::packet::protocol::UDP;

use super::gate_memory::MemoryInTheMaking;
use super::open::OpenAlert;
use super::{Parameters, Reach, Rule};
use crate::dataplane::GatePlan;
use crate::gate::{
    DemandTotals, Gate, GateMemory, GateState, HostId, LEARNING_SECONDS, Services, Share,
    ShareState, TryTotals,
};
use crate::support::time::Time;
use crate::support::values::HostName;

/// The upkeep is due once a second, but a slice of a second can end a little early by the wall clock.
const MILLIS_BETWEEN_UPKEEPS: u64 = 900;

/// A gate is of one host, and one direction: the host's end of the packets that it judges.
type GateKey = (IpNet, End);

/// An open alert that calls for a gate, with its rule.
type Caller<'a> = (&'a Rule, &'a mut OpenAlert);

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
    /// Returns a share for each rate that the `callers` are on, with their lowest threshold. One that the
    /// gate has already keeps its caps.
    fn shares_for(&mut self, callers: &[&Caller], limiters: usize) -> Vec<Share> {
        let mut lowest = BTreeMap::<u8, (&Rule, u64)>::new();
        for (rule, alert) in callers.iter().filter(|(rule, _)| rule.unit().is_rate()) {
            let (_, threshold) = lowest.entry(rule.measure).or_insert((rule, u64::MAX));
            *threshold = alert.now.threshold.min(*threshold);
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
    /// Unwanted unless some alert on inside hosts has a limit.
    memory: MemoryInTheMaking,
    /// The records of a state file, until the memory is made.
    saved: Vec<Vec<u8>>,
    standing: BTreeMap<GateKey, Standing>,
    /// The hosts whose alerts had started at the last plan.
    alerted: Vec<IpNet>,
    /// Hosts whose alerts have just started, each with the second from which its new peers are suspect.
    /// They are forgotten at the next upkeep, when the lcores have stopped learning them.
    to_forget: Vec<(HostId, u64)>,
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
        memory.forget_since(&std::mem::take(&mut self.to_forget), second);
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

    /// Puts up and takes down gates to suit the `open` alerts, and tells each of those of its gate. Returns
    /// `None` if no alert could come to have a gate, or the memory has yet to come.
    pub fn plan<'a>(
        &mut self,
        parameters: &'a Parameters,
        open: impl Iterator<Item = &'a mut OpenAlert>,
        now: Time,
    ) -> Option<GatePlan> {
        let second = now.unix_millis / 1000;
        let mut open: Vec<&mut OpenAlert> = open.collect();
        open.iter_mut().for_each(|alert| alert.gate = None);
        let Some(memory) = self.memory_for(parameters, second) else {
            self.standing.clear();
            return None;
        };
        self.note_alerted(&memory, parameters, &open);

        let mut callers = BTreeMap::<GateKey, Vec<Caller>>::new();
        for alert in open {
            if let Some(rule) = parameters.rule_of(&alert.start).filter(|rule| rule.has_gate())
                && let Some(evidence) = alert.evidence()
            {
                let key = (alert.start.host.0, evidence.host_is);
                callers.entry(key).or_default().push((rule, alert));
            }
        }
        self.standing.retain(|key, _| callers.contains_key(key));
        let gate = |(key, callers)| self.gate_for(key, callers, &memory, parameters, second);
        let gates = callers.into_iter().map(gate).collect();
        let host_prefixes = parameters.gated_host_prefixes();
        Some(GatePlan { memory, gates, host_prefixes, alerted: self.alerted.clone() })
    }

    /// Returns the memory if it is needed and there. Has it made, or gives it up, to suit the rules.
    fn memory_for(&mut self, parameters: &Parameters, second: u64) -> Option<Arc<GateMemory>> {
        let saved = std::mem::take(&mut self.saved);
        if !parameters.has_gates() || self.reach.limiters == 0 {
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

    /// Notes which hosts have an alert. What those with a new one have just learned is to be forgotten.
    fn note_alerted(
        &mut self,
        memory: &GateMemory,
        parameters: &Parameters,
        open: &[&mut OpenAlert],
    ) {
        let host_prefixes = parameters.gated_host_prefixes();
        for alert in open {
            let host = alert.start.host.0;
            if self.alerted.binary_search(&host).is_err() {
                // The attack has also taught the subnets that the host is in.
                for &lengths in &host_prefixes {
                    let id = memory.id_of(HostName::of(host.addr(), lengths).0);
                    self.to_forget.push((id, learned_before(alert, parameters)));
                }
            }
        }
        self.alerted = open.iter().map(|alert| alert.start.host.0).collect();
        self.alerted.sort_unstable();
    }

    /// Returns the one gate that some alerts call for, and tells them of it.
    fn gate_for(
        &mut self,
        key @ (host, host_end): GateKey,
        mut callers: Vec<Caller>,
        memory: &GateMemory,
        parameters: &Parameters,
        second: u64,
    ) -> Gate {
        // A dry run has no say in a gate that a real limit has too.
        let is_dry_run = callers.iter().all(|(rule, _)| rule.is_dry_run);
        let deciding = || callers.iter().filter(|(rule, _)| rule.is_dry_run == is_dry_run);
        let limit = deciding().filter_map(|(rule, _)| rule.limit).min().unwrap_or(0);
        let standing = self.standing.entry(key).or_insert_with(|| {
            let of_each = callers.iter().map(|(_, alert)| learned_before(alert, parameters));
            let learned_before = of_each.min().unwrap_or(0);
            let id = memory.id_of(host);
            let mut services = memory.earlier_services(id, host_end, learned_before, second);
            memory.add_answering(&mut services, id, host_end, second);
            let state = Arc::new(GateState::new(self.reach.limiters, limit));
            let (tries, shares) = Default::default();
            Standing { id, state, services, learned_before, limit, tries, shares }
        });
        standing.limit = limit;
        let bounds: Option<Vec<Match>> =
            deciding().map(|(rule, _)| rule.matching.clone()).collect();
        let distinct =
            deciding().flat_map(|(_, alert)| distinct_vectors(alert, &standing.services)).collect();
        let shares = standing.shares_for(&deciding().collect::<Vec<_>>(), self.reach.limiters);
        for (_, alert) in &mut callers {
            alert.gate = Some(standing.state.clone());
            alert.now.limit = Some(limit);
            alert.now.dry_run = is_dry_run;
        }
        Gate {
            host,
            id: standing.id,
            host_end,
            is_dry_run,
            bounds,
            learned_before: standing.learned_before,
            services: standing.services.clone(),
            distinct,
            shares,
            state: standing.state.clone(),
        }
    }
}

/// Returns the second before which a peer must have come, to be known under this alert.
fn learned_before(alert: &OpenAlert, parameters: &Parameters) -> u64 {
    // The slice that raised the alert ended at its start.
    let doubted = parameters.slice_length.millis().div_ceil(1000) + LEARNING_SECONDS;
    (alert.start.time.unix_millis / 1000).saturating_sub(doubted)
}

/// Returns an alert's distinct vectors, each with its pattern. One that names only a UDP port is left out
/// once the host serves that port: it was a new service.
fn distinct_vectors(alert: &OpenAlert, services: &Services) -> Vec<(Pattern, Fields)> {
    let is_service = |fields: &Fields| {
        let port = fields.destination_port.as_ref().and_then(|ports| ports.only());
        fields.source_port.is_none()
            && fields.length.is_none()
            && port.is_some_and(|port| services.place_of(UDP, port).is_some())
    };
    let Some(evidence) = alert.evidence() else { return Vec::new() };
    let distinct =
        evidence.vectors.iter().filter(|vector| vector.distinct && !is_service(&vector.matching));
    distinct.map(|vector| (Pattern::new(&vector.matching), vector.matching.clone())).collect()
}
