//! Whether an order by hand can be carried out here, and what the operator should know of it.

use anyhow::{Result, ensure};

use super::{Order, Parameters, Reach};
use crate::dataplane::{Network, Side};
use crate::support::values::{HostName, Prefix};

/// Fails if the order could have no effect. Otherwise returns any warnings. `of_alerts` is the lowest real limit
/// of the alerts that are open on the host.
pub fn check(
    order: &Order,
    parameters: &Parameters,
    network: &Network,
    reach: Reach,
    of_alerts: Option<u64>,
) -> Result<Vec<String>> {
    let host = order.host;
    let holds_host = |prefix: &Prefix| prefix.0.contains(&host.0);
    if order.limit.is_none() {
        let touches_host = |prefix: &Prefix| holds_host(prefix) || host.0.contains(&prefix.0);
        let limits_outside = parameters.rules.iter().any(|rule| rule.side == Side::Outside);
        ensure!(
            limits_outside || network.inside.iter().any(touches_host),
            "{host} is not in network.inside, and no alert is on outside hosts, so there is nothing to release"
        );
        return Ok(Vec::new());
    }
    ensure!(reach.limiters > 0, "this box has no ports, so it can hold nothing back");
    ensure!(
        network.is_inside(host.0),
        "{host} is not in network.inside; a gate stands before a host of ours"
    );
    ensure!(
        !network.protect.iter().any(holds_host),
        "{host} is in network.protect, so it is never limited"
    );

    let on_tap =
        (!reach.holds_back).then(|| "this box is on a tap, so the limit only counts".into());
    let is_higher = |&lower: &u64| Some(lower) < order.limit;
    let overruled = of_alerts.filter(is_higher).map(|lower| {
        format!("an alert on {host} has the lower limit of {lower}, which holds while that alert is open")
    });
    Ok([on_tap, overruled, lack_of_peers(host, parameters)].into_iter().flatten().collect())
}

/// Returns a warning if no alert has the host's peers learned.
fn lack_of_peers(host: HostName, parameters: &Parameters) -> Option<String> {
    let length = host.0.prefix_len();
    let mut learned = parameters.gated_host_prefixes().into_iter();
    let lack = if !parameters.has_gates() {
        "no alert has a limit".into()
    } else if !learned.any(|lengths| lengths.of(host.0.addr()) == length) {
        format!("no alert with a limit has hosts of /{length}")
    } else {
        return None;
    };
    Some(format!(
        "{lack}, so no peers of {host} are known: each must try twice, or fit within the limit"
    ))
}
