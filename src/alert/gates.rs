//! The worker's side of the gates: which stand, by the open alerts, and their upkeep.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use wire::matching::{Fields, Match, Pattern};
use wire::packet::End;
use wire::packet::protocol::UDP;

use super::open::OpenAlert;
use super::{Parameters, Rule};
use crate::dataplane::GatePlan;
use crate::gate::{Gate, GateMemory, GateState, HostId, LEARNING_SECONDS, Services, TryTotals};
use crate::support::time::Time;
use crate::support::values::{HostName, Lengths};

/// A gate is of one host, and one direction: the number of the host's [`End`].
type GateKey = (IpNet, usize);

/// What lasts for as long as one gate stands.
struct Standing {
    id: HostId,
    state: Arc<GateState>,
    services: Services,
    learned_before: u64,
    limit: u64,
    /// The tries up to the last upkeep.
    tries: TryTotals,
}

#[derive(Default)]
pub struct Gates {
    /// How many threads apply limits.
    limiters: usize,
    /// The secret from which the memory's hashes are drawn, unless a saved memory brings its own.
    key: u64,
    /// `None` unless some alert on inside hosts has a limit.
    memory: Option<Arc<GateMemory>>,
    /// The records of a state file, until the memory is made.
    saved: Vec<Vec<u8>>,
    standing: BTreeMap<GateKey, Standing>,
    /// The hosts whose alerts had started at the last plan.
    alerted: Vec<IpNet>,
    /// Hosts whose alerts have just started, each with the second from which its new peers are suspect.
    /// They are forgotten at the next upkeep, when the lcores have stopped learning them.
    to_forget: Vec<(HostId, u64)>,
    /// When the last upkeep was, in Unix milliseconds.
    kept_up_at: u64,
}

impl Gates {
    pub fn new(limiters: usize, key: u64) -> Self {
        Self { limiters, key, ..Self::default() }
    }

    pub fn memory(&self) -> Option<Arc<GateMemory>> {
        self.memory.clone()
    }

    /// Takes the known peers that a state file had. This must come before the first plan.
    pub fn restore(&mut self, records: Vec<Vec<u8>>) {
        self.saved = records;
    }

    /// Does what is due once a second, and returns whether the gates need a new plan.
    pub fn keep_up(&mut self, now: Time) -> bool {
        let millis = now.unix_millis.abs_diff(self.kept_up_at);
        // A slice of a second can end a little early by the wall clock.
        let Some(memory) = self.memory.as_ref().filter(|_| millis >= 900) else { return false };
        let second = now.unix_millis / 1000;
        memory.forget_since(&std::mem::take(&mut self.to_forget), second);
        memory.erase_expired(self.kept_up_at / 1000, second);
        self.kept_up_at = now.unix_millis;
        let mut has_new_services = false;
        for (&(_, end), gate) in &mut self.standing {
            gate.state.set_rates(gate.limit, &mut gate.tries, millis);
            has_new_services |=
                memory.add_answering(&mut gate.services, gate.id, End::BOTH[end], second);
        }
        has_new_services
    }

    /// Puts up and takes down gates to suit the `open` alerts, and tells each of those of its gate. Returns
    /// `None` if no alert could come to have a gate.
    pub fn plan<'a>(
        &mut self,
        parameters: &Parameters,
        open: impl Iterator<Item = &'a mut OpenAlert>,
        now: Time,
    ) -> Option<GatePlan> {
        let second = now.unix_millis / 1000;
        let host_prefixes = parameters.gated_host_prefixes();
        let memory = self.memory_if(!host_prefixes.is_empty(), parameters, second);
        // The slice that raised an alert ended at its start.
        let doubted = parameters.slice_length.millis().div_ceil(1000) + LEARNING_SECONDS;
        let learned_before =
            |alert: &OpenAlert| (alert.start.time.unix_millis / 1000).saturating_sub(doubted);

        let mut by_gate = BTreeMap::<GateKey, Vec<(&Rule, &mut OpenAlert)>>::new();
        let alerted_before = std::mem::take(&mut self.alerted);
        for alert in open {
            let host = alert.start.host.0;
            self.alerted.push(host);
            alert.gate = None;
            let Some(memory) = &memory else { continue };
            if alerted_before.binary_search(&host).is_err() {
                // The attack has also taught the subnets that the host is in.
                let id = |&lengths: &Lengths| memory.id_of(HostName::of(host.addr(), lengths).0);
                self.to_forget.extend(
                    host_prefixes.iter().map(|lengths| (id(lengths), learned_before(alert))),
                );
            }
            if let Some(rule) = parameters.rule_of(&alert.start).filter(|rule| rule.has_gate())
                && let Some(evidence) = alert.evidence()
            {
                by_gate.entry((host, evidence.host_is as usize)).or_default().push((rule, alert));
            }
        }
        self.alerted.sort_unstable();
        self.standing.retain(|key, _| by_gate.contains_key(key));

        let memory = memory?;
        let mut gates = Vec::new();
        for (key @ (host, end), mut alerts) in by_gate {
            // A dry run has no say in a gate that a real limit has too.
            let is_dry_run = alerts.iter().all(|(rule, _)| rule.is_dry_run);
            let deciding = || alerts.iter().filter(|(rule, _)| rule.is_dry_run == is_dry_run);
            let limit = deciding().filter_map(|(rule, _)| rule.limit).min().unwrap_or(0);
            let standing = self.standing.entry(key).or_insert_with(|| {
                let learned_before =
                    alerts.iter().map(|(_, alert)| learned_before(alert)).min().unwrap_or(0);
                let id = memory.id_of(host);
                let mut services =
                    memory.earlier_services(id, End::BOTH[end], learned_before, second);
                memory.add_answering(&mut services, id, End::BOTH[end], second);
                let state = Arc::new(GateState::new(self.limiters, limit));
                Standing { id, state, services, learned_before, limit, tries: TryTotals::default() }
            });
            standing.limit = limit;
            let bounds: Option<Vec<Match>> =
                deciding().map(|(rule, _)| rule.matching.clone()).collect();
            let distinct = deciding()
                .flat_map(|(_, alert)| distinct_vectors(alert, &standing.services))
                .collect();
            gates.push(Gate {
                host,
                id: standing.id,
                host_end: End::BOTH[end],
                is_dry_run,
                bounds,
                learned_before: standing.learned_before,
                services: standing.services.clone(),
                distinct,
                state: standing.state.clone(),
            });
            for (_, alert) in &mut alerts {
                alert.gate = Some(standing.state.clone());
                alert.now.limit = Some(limit);
                alert.now.dry_run = is_dry_run;
            }
        }
        Some(GatePlan { memory, gates, host_prefixes, alerted: self.alerted.clone() })
    }

    /// Returns the memory if it `is_needed`, and makes it or gives it up to suit.
    fn memory_if(
        &mut self,
        is_needed: bool,
        parameters: &Parameters,
        second: u64,
    ) -> Option<Arc<GateMemory>> {
        let saved = std::mem::take(&mut self.saved);
        if !is_needed || self.limiters == 0 {
            self.memory = None;
        } else if self.memory.is_none() {
            match GateMemory::new(parameters.gate, self.key, parameters.slice_length) {
                Ok(mut memory) => {
                    saved.iter().for_each(|record| memory.restore(record, second));
                    self.memory = Some(Arc::new(memory));
                    self.kept_up_at = 1000 * second;
                }
                Err(error) => log::error!("no gate can stand, so every packet passes: {error:#}"),
            }
        }
        self.memory.clone()
    }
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
