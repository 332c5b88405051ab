//! Takes back what the gates' memory has learned in an attack's first seconds, before its alert stopped that.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::Parameters;
use crate::gate::GateMemory;
use crate::support::values::HostName;

/// The most attacks on subnets that are remembered.
const MOST_SUBNETS: usize = 1024;

#[derive(Default)]
pub struct Unlearning {
    /// The hosts whose alerts had started at the last plan, in order.
    pub alerted: Vec<IpNet>,
    /// Hosts whose alerts have just started, each with the second from which its new peers are suspect.
    /// They are forgotten at the next upkeep, when the lcores have stopped learning them.
    to_forget: Vec<(IpNet, u64)>,
    /// The latest of those hosts that were subnets, each with its suspect seconds. The hosts in a subnet are
    /// too many to go through, so each forgets its ports only when it gets a gate.
    subnets: VecDeque<(IpNet, RangeInclusive<u64>)>,
}

impl Unlearning {
    /// Notes the `attacked` hosts, each with the second from which its new peers are suspect. What a host
    /// that is new among them has learned since then is to be forgotten.
    pub fn note_alerted(
        &mut self,
        parameters: &Parameters,
        attacked: Vec<(IpNet, u64)>,
        second: u64,
    ) {
        let host_prefixes = parameters.gated_host_prefixes();
        for &(host, since) in
            attacked.iter().filter(|(host, _)| self.alerted.binary_search(host).is_err())
        {
            self.to_forget.push((host, since));
            // The attack has also taught the subnets that the host is in.
            let subnets = host_prefixes.iter().map(|&lengths| HostName::of(host.addr(), lengths).0);
            let around = subnets.filter(|subnet| subnet.prefix_len() < host.prefix_len());
            self.to_forget.extend(around.map(|subnet| (subnet, since)));
            if host.prefix_len() < host.max_prefix_len() {
                self.subnets.truncate(MOST_SUBNETS - 1);
                self.subnets.push_front((host, since..=second + 1));
            }
        }
        self.alerted = attacked.into_iter().map(|(host, _)| host).collect();
        self.alerted.sort_unstable();
    }

    /// Has the hosts that were noted since the last call forget.
    pub fn keep_up(&mut self, memory: &GateMemory, second: u64) {
        memory.forget_since(&std::mem::take(&mut self.to_forget), second);
    }

    /// Has a host forget the ports that attacks on its subnets have taught it.
    pub fn before_gate(&self, host: IpNet, memory: &GateMemory, second: u64) {
        for (_, seconds) in self.subnets.iter().filter(|(subnet, _)| subnet.contains(&host)) {
            memory.forget_ports(memory.id_of(host), seconds, second);
        }
    }
}
