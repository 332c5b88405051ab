//! Takes back what the gates' memory has learned in an attack's first seconds, before its alert stopped that.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use super::Parameters;
use super::calls::learned_before;
use crate::gate::GateMemory;
use crate::support::time::Time;
use crate::support::values::HostName;

/// The most attacks on subnets that are remembered.
const MOST_SUBNETS: usize = 1024;
/// An alert that is older than this at its first plan is from before a restart, and has been seen to then.
const NEW_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Unlearning {
    /// The hosts whose alerts had started at the last plan, in order.
    pub alerted: Vec<IpNet>,
    /// Hosts whose alerts have just started, and the subnets that they are in, each with the second from which
    /// its new peers are suspect. They forget at the next upkeep, when the lcores have stopped learning.
    hosts: Vec<(IpNet, u64)>,
    /// Likewise, the subnets whose own alerts have just started. Every host in those forgets.
    subnets: Vec<(IpNet, u64)>,
    /// The latest of such subnets, each with its suspect seconds. The hosts in a subnet are too many to go
    /// through, so each forgets its ports only when it gets a gate.
    past_subnets: VecDeque<(IpNet, RangeInclusive<u64>)>,
}

impl Unlearning {
    /// Notes the `attacked` hosts, each with its alert's start. What a host that is new among them has learned
    /// in the seconds before that is to be forgotten.
    pub fn note_alerted(
        &mut self,
        parameters: &Parameters,
        attacked: Vec<(IpNet, Time)>,
        now: Time,
    ) {
        let host_prefixes = parameters.gated_host_prefixes();
        for &(host, start) in &attacked {
            if self.alerted.binary_search(&host).is_ok() || now.since(start) > NEW_FOR {
                continue;
            }
            let since = learned_before(start, parameters);
            let around = host_prefixes.iter().map(|&lengths| HostName::of(host.addr(), lengths).0);
            self.hosts.extend(around.map(|subnet| (subnet, since)));
            if host.prefix_len() < host.max_prefix_len() {
                self.subnets.push((host, since));
                self.past_subnets.truncate(MOST_SUBNETS - 1);
                self.past_subnets.push_front((host, since..=now.unix_millis / 1000 + 1));
            }
        }
        self.alerted = attacked.into_iter().map(|(host, _)| host).collect();
        self.alerted.sort_unstable();
    }

    /// Has the hosts that were noted since the last call forget.
    pub fn keep_up(&mut self, memory: &GateMemory, second: u64) {
        memory.forget_since(&self.hosts, &self.subnets, second);
        self.hosts.clear();
        self.subnets.clear();
    }

    /// Has a host forget the ports that attacks on its subnets have taught it.
    pub fn before_gate(&self, host: IpNet, memory: &GateMemory, second: u64) {
        for (_, seconds) in self.past_subnets.iter().filter(|(subnet, _)| subnet.contains(&host)) {
            memory.forget_ports(memory.id_of(host), seconds, second);
        }
    }
}
