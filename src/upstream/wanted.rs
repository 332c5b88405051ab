//! The routes that the open alerts call for.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use wire::packet::End;

use super::route::{Route, overlap};
use crate::alert::{AlertView, Announce, OrderView, Parameters, Rule, released_by};
use crate::dataplane::Network;

/// The most routes at once. A router has room for few FlowSpec rules, and an upstream may end a session
/// that sends more than was agreed.
pub const MOST_ROUTES: usize = 100;

/// What the appliance answers to `vate exabgp`. The two may be of different versions during an
/// upgrade, so this JSON may only grow.
#[derive(Default, Serialize, Deserialize)]
pub struct Wanted {
    pub routes: BTreeSet<Route>,
    /// A sentence for each thing that an alert calls for, and that is not among the routes.
    pub left_out: BTreeSet<String>,
}

impl Wanted {
    pub fn of(
        open: &[AlertView],
        orders: &[OrderView],
        parameters: &Parameters,
        network: &Network,
    ) -> Self {
        let released = released_by(orders.iter().map(|view| &view.order));
        // By their peaks, since an attack that the upstream discards is small here.
        let mut largest_first: Vec<&AlertView> = open.iter().collect();
        largest_first.sort_by_key(|alert| Reverse((alert.peak.bits_per_second, alert.peak.count)));

        let mut wanted = Self::default();
        for alert in largest_first {
            let Some(rule) = parameters.rule_of(&alert.start) else { continue };
            let Some(kind) = rule.announce else { continue };
            let routes = routes_for(alert, rule, kind).unwrap_or_else(|why| {
                let host = alert.start.host;
                wanted.left_out.insert(format!(
                    "nothing is announced for alert {} on {host}: {why}",
                    rule.name
                ));
                Vec::new()
            });
            for route in routes {
                let is_released = released.iter().any(|&prefix| overlap(prefix, route.host()));
                let is_full = wanted.routes.len() >= MOST_ROUTES && !wanted.routes.contains(&route);
                let why = match route.objection(network) {
                    Some(why) => why.into(),
                    None if is_released => "it covers an address that is released by hand".into(),
                    None if rule.is_dry_run => format!("alert {} is a dry run", rule.name),
                    None if is_full => {
                        format!("{MOST_ROUTES} routes against larger attacks are the most")
                    }
                    None => {
                        wanted.routes.insert(route);
                        continue;
                    }
                };
                wanted.left_out.insert(format!("{route} is not announced: {why}"));
            }
        }
        wanted
    }
}

/// Returns the routes that an alert calls for, or why there are none.
fn routes_for(alert: &AlertView, rule: &Rule, kind: Announce) -> Result<Vec<Route>, &'static str> {
    const FROM_THE_HOST: &str = "the attack comes from the host";
    let host = alert.start.host;
    match (kind, &alert.start.evidence) {
        (_, None) if rule.counted.host_ends() == [End::Source] => Err(FROM_THE_HOST),
        (Announce::Blackhole, None) => Ok(vec![Route::Blackhole(host)]),
        (Announce::Flowspec, None) => Err("a collector knows no vectors"),
        (_, Some(evidence)) if evidence.host_is == End::Source => Err(FROM_THE_HOST),
        (Announce::Blackhole, Some(_)) if alert.has_named_attack => {
            Ok(vec![Route::Blackhole(host)])
        }
        (Announce::Blackhole, Some(_)) => {
            Err("nothing stands out from customers, so it may be a crowd")
        }
        (Announce::Flowspec, Some(evidence)) => {
            let distinct = evidence.vectors.iter().filter(|vector| vector.distinct);
            let rules: Vec<Route> =
                distinct.map(|vector| Route::Flowspec(host, vector.matching.clone())).collect();
            if rules.is_empty() { Err("it has no distinct vector") } else { Ok(rules) }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::config::Config;

    #[test]
    fn of_a_collectors_alerts_the_largest_hundred_are_blackholed() {
        let report = Config::with(&["alert=[{name='a',above=1,announce='blackhole'}]"])
            .unwrap()
            .resolve()
            .report;
        let alert = |number: u64| {
            let mut view: AlertView = serde_json::from_value(json!({
                "time": "2026-01-01T00:00:00Z", "alert": "a", "measure": "peers", "window": 1,
                "state": "start", "host": format!("10.0.0.{number}"), "count": 2,
                "now": {"count": 2, "threshold": 1, "limit": null, "limited": 0},
            }))
            .unwrap();
            view.peak.count = number;
            view
        };
        let open: Vec<AlertView> = (0..150).map(alert).collect();
        let wanted = Wanted::of(&open, &[], &report.alerts, &report.network);
        let expected = open[50..].iter().map(|alert| Route::Blackhole(alert.start.host));
        assert!(wanted.routes.into_iter().eq(expected) && wanted.left_out.len() == 50);
    }
}
