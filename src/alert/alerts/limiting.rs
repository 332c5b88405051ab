//! What the open alerts and the orders by hand ask of the threads that hold packets back.

use std::sync::Arc;

use anyhow::Result;
use ipnet::IpNet;
use wire::packet::End;

use super::Alerts;
use crate::alert::calls::Call;
use crate::alert::open::OpenAlert;
use crate::alert::orders::released_by;
use crate::alert::{Order, OrderView, Rule, ordering};
use crate::dataplane::{GatePlan, Limit, Network};
use crate::gate::GateMemory;
use crate::support::time::Time;

/// All that the limiters are to do.
pub struct Limits {
    pub on_outside_hosts: Vec<Limit>,
    pub gates: Option<GatePlan>,
    /// The parts of those outside hosts that are released by hand.
    pub released_outside: Vec<IpNet>,
}

/// What has come of an order by hand.
pub struct GivenOrder {
    /// All orders that stand now.
    pub standing: Vec<Order>,
    pub warnings: Vec<String>,
}

impl Alerts {
    pub fn views_of_orders(&self) -> Vec<OrderView> {
        let view = |&order: &Order| OrderView { order, gate: self.gates.counts_of(&order) };
        self.orders.all().map(view).collect()
    }

    /// Takes an order by hand, or says why it could have no effect.
    pub fn give_order(&mut self, order: Order, network: &Network) -> Result<GivenOrder> {
        let calls = self.open.values().filter_map(|alert| Call::of_alert(alert, &self.parameters));
        let sharing =
            calls.filter(|call| call.key == (order.host.0, End::Destination) && !call.is_dry_run);
        let of_alerts = sharing.map(|call| call.limit).min();
        let warnings = ordering::check(&order, &self.parameters, network, self.reach, of_alerts)?;
        if order.limit.is_some() {
            self.gates.require_memory(&self.parameters)?;
        }
        self.orders.give(order)?;
        log::warn!("{order}");
        self.has_new_limits = true;
        Ok(GivenOrder { standing: self.orders.all().copied().collect(), warnings })
    }

    /// Keeps the gates up. Returns all limits, or `None` if they cannot have changed since the last call.
    pub fn take_new_limits(&mut self, now: Time) -> Option<Limits> {
        self.has_new_limits |= self.gates.keep_up(now) | self.orders.expire(Time::now());
        if !std::mem::take(&mut self.has_new_limits) {
            return None;
        }
        let released = released_by(self.orders.all());
        for alert in self.open.values_mut() {
            alert.now.released = released.iter().any(|prefix| prefix.contains(&alert.start.host.0));
        }
        let goes_by_vectors = |rule: &&Rule| self.reach.limiters > 0 && !rule.has_gate();
        let limit = |alert: &mut OpenAlert| {
            alert.limit(self.parameters.rule_of(&alert.start).filter(goes_by_vectors))
        };
        let on_outside_hosts: Vec<Limit> = self.open.values_mut().filter_map(limit).collect();
        let is_limited = |part: &IpNet| on_outside_hosts.iter().any(|own| own.host.contains(part));
        Some(Limits {
            released_outside: released.into_iter().filter(is_limited).collect(),
            on_outside_hosts,
            gates: self.gates.plan(&self.parameters, self.open.values_mut(), &self.orders, now),
        })
    }

    /// Returns the gates' memory, for saving its known peers.
    pub fn gate_memory(&mut self) -> Option<Arc<GateMemory>> {
        self.gates.memory()
    }

    /// Takes the known peers that a state file had. This must come before the first limits are taken.
    pub fn restore_known_peers(&mut self, records: Vec<Vec<u8>>) {
        self.gates.restore(records);
    }
}
