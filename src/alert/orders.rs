//! What the operator has ordered by hand: `vate limit` and `vate release`.
//!
//! Where orders overlap, that with the longer prefix holds. A new order removes those of the other
//! kind within its prefix, so the latest order always has its full effect.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::gate::GateCounts;
use crate::support::time::Time;
use crate::support::values::HostName;

const MOST_ORDERS: usize = 1024;

/// One order. Its JSON is that of the orders file, and of the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub host: HostName,
    pub since: Time,
    pub until: Time,
    /// The gate's limit, in packets a second. `None` is a release.
    pub limit: Option<u64>,
}

/// An order, with what its gate has done.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct OrderView {
    #[serde(flatten)]
    pub order: Order,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gate: Option<GateCounts>,
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, until, .. } = self;
        match self.limit {
            Some(limit) => write!(f, "{host} has a limit of {limit} by hand until {until}"),
            None => write!(f, "{host} is released by hand until {until}"),
        }
    }
}

#[derive(Default)]
pub struct Orders(BTreeMap<HostName, Order>);

impl Orders {
    pub fn all(&self) -> impl Iterator<Item = &Order> {
        self.0.values()
    }

    pub fn give(&mut self, order: Order) -> Result<()> {
        let has_room = self.0.len() < MOST_ORDERS || self.0.contains_key(&order.host);
        ensure!(has_room, "{MOST_ORDERS} orders stand, which is the most; give one for a prefix");
        let is_undone = |old: &Order| {
            order.host.0.contains(&old.host.0) && old.limit.is_some() != order.limit.is_some()
        };
        self.0.retain(|_, old| !is_undone(old));
        self.0.insert(order.host, order);
        Ok(())
    }

    /// Takes an order from before a restart, unless there is a newer one for its host.
    pub fn restore(&mut self, order: Order) {
        log::info!("{order}");
        self.0.entry(order.host).or_insert(order);
    }

    /// Removes the orders whose time is over, and returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.0.len();
        self.0.retain(|host, order| {
            if order.until <= now {
                let kind = if order.limit.is_some() { "limit" } else { "release" };
                log::warn!("the {kind} by hand of {host} is over");
            }
            order.until > now
        });
        self.0.len() < before
    }
}

/// Returns the addresses that the `orders` leave released, as prefixes.
pub fn released_by<'a>(orders: impl Iterator<Item = &'a Order>) -> Vec<IpNet> {
    let (limits, releases): (Vec<&Order>, _) = orders.partition(|order| order.limit.is_some());
    let mut released = Vec::new();
    for release in releases {
        let within = limits.iter().map(|limit| limit.host.0);
        let holes: Vec<IpNet> = within.filter(|limit| release.host.0.contains(limit)).collect();
        add_without(release.host.0, &holes, &mut released);
    }
    IpNet::aggregate(&released)
}

/// Adds to `parts` what is left of `prefix` without the `holes`.
fn add_without(prefix: IpNet, holes: &[IpNet], parts: &mut Vec<IpNet>) {
    let holes: Vec<IpNet> = holes.iter().copied().filter(|hole| prefix.contains(hole)).collect();
    if holes.is_empty() {
        parts.push(prefix);
    } else if !holes.contains(&prefix) {
        for half in prefix.subnets(prefix.prefix_len() + 1).into_iter().flatten() {
            add_without(half, &holes, parts);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives each order in turn, which is a limit if it starts with a plus.
    fn released_after(orders: &str) -> String {
        let mut all = Orders::default();
        for word in orders.split(' ') {
            let host = HostName(word.trim_start_matches('+').parse().unwrap());
            let limit = word.starts_with('+').then_some(100);
            all.give(Order { host, since: Time::now(), until: Time::now(), limit }).unwrap();
        }
        released_by(all.all()).iter().map(IpNet::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_latest_order_has_its_full_effect() {
        assert_eq!(released_after("10.0.0.1/32 +10.0.0.1/32"), "");
        assert_eq!(released_after("10.0.0.1/32 +10.0.0.0/24"), "");
        assert_eq!(released_after("+10.0.0.0/24 10.0.0.1/32"), "10.0.0.1/32");
        assert_eq!(released_after("+10.0.0.1/32 10.0.0.0/30"), "10.0.0.0/30");
        assert_eq!(released_after("10.0.0.0/30 +10.0.0.1/32"), "10.0.0.0/32 10.0.0.2/31");
    }
}
