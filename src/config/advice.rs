//! Settings that are valid but cost accuracy, or can have no effect.

use super::{Alert, Config};
use crate::dataplane::Side;
use crate::support::values::Prefix;

/// Below this number of tags, other hosts' noise is several times what the defaults let through.
const FEW_TAGS: u32 = 16;

impl Config {
    /// Returns a warning for each setting that costs accuracy or can have no effect.
    pub fn advice(&self) -> Vec<String> {
        let mut advice = Vec::new();
        if Prefix::everything().iter().all(|all| self.network.inside.contains(all)) {
            advice.push(
                "network.inside is unset, so every peer loads the pool as a host too; \
                 list your own prefixes there"
                    .into(),
            );
            advice.extend(self.measures.iter().filter(|m| m.hosts == Side::Outside).map(|m| {
                format!(
                    "measure {:?} counts nothing: without network.inside, no host is outside",
                    m.name
                )
            }));
        }
        let slices = self.window.slices;
        let tags = self.sketch_parameters().tags;
        if self.sketch.tags && tags < FEW_TAGS {
            advice.push(format!(
                "window.slices = {slices} leaves few bits for tags ({tags} of them, where 300 \
                 slices leave {}), so small counts are noisier; use fewer and longer slices",
                sketch::Parameters::USUAL.tags
            ));
        }
        advice.extend(self.alerts.iter().filter(|alert| self.is_out_of_reach(alert)).map(
            |alert| {
                format!(
                    "alert {:?} can never start: none of its prefixes is in network.inside",
                    alert.name
                )
            },
        ));
        if self.dpdk.ports.is_empty() && !self.flows.listen.is_empty() {
            let limited = self.alerts.iter().filter(|alert| alert.limit.is_some());
            advice.extend(limited.map(|alert| format!("the limit of alert {:?} does nothing: without dpdk.ports no packet passes through", alert.name)));
        }
        advice
    }

    /// Returns whether the alert can never start, because it watches inside hosts and none of its
    /// prefixes overlaps `network.inside`.
    fn is_out_of_reach(&self, alert: &Alert) -> bool {
        let measure = self.measure_named(&alert.measure).unwrap_or(0);
        let mut prefixes = alert.above.prefixes();
        self.measures[usize::from(measure)].hosts == Side::Inside
            && !prefixes.any(|prefix| {
                self.network
                    .inside
                    .iter()
                    .any(|ours| ours.0.contains(&prefix) || prefix.contains(&ours.0))
            })
    }
}
