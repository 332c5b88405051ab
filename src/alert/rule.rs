//! The `[[alert]]` tables, resolved.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use wire::matching::Match;

use super::evidence::EvidenceTable;
use super::{Event, Thresholds};
use crate::dataplane::{Counted, Side, Sighted};
use crate::gate::GateSizes;
use crate::support::amount::Unit;
use crate::support::time::SliceLength;
use crate::support::values::{Lengths, choice};

/// The highest `limit`, in packets a second.
pub const MOST_LIMIT: u64 = 100_000_000;

/// The settings of all alerts. A reload replaces them.
#[derive(Clone, Debug)]
pub struct Parameters {
    pub rules: Vec<Rule>,
    pub evidence: EvidenceTable,
    pub gate: GateSizes,
    pub slice_length: SliceLength,
}

impl Parameters {
    /// Returns the rule that raised the event, or `None` if that rule is no longer configured.
    pub fn rule_of(&self, event: &Event) -> Option<&Rule> {
        self.rules
            .iter()
            .find(|rule| rule.name == event.alert && rule.measure_name == event.measure)
    }

    pub fn has_limits(&self) -> bool {
        self.rules.iter().any(|rule| rule.limit.is_some())
    }

    pub fn has_gates(&self) -> bool {
        self.rules.iter().any(Rule::has_gate)
    }

    /// Returns the prefix lengths of the hosts that can come to have a gate, each once.
    pub fn gated_host_prefixes(&self) -> Vec<Lengths> {
        let mut all = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.has_gate()) {
            if !all.contains(&rule.host_prefix) {
                all.push(rule.host_prefix);
            }
        }
        all
    }
}

/// One `[[alert]]` table, with what the alert needs to know of its measure.
#[derive(Clone, Debug)]
pub struct Rule {
    pub name: Arc<str>,
    /// The measure's number, which is its place among the configured measures.
    pub measure: u8,
    /// The measure's name, as events give it.
    pub measure_name: Arc<str>,
    /// The prefix lengths by which the measure groups addresses into hosts.
    pub host_prefix: Lengths,
    /// The side whose addresses are the measure's hosts.
    pub side: Side,
    /// The measure's `match`, if the measure counts only some packets.
    pub matching: Option<Match>,
    /// What the measure counts.
    pub counted: Counted,
    /// Which packets the sources send for the measure's evidence.
    pub sighted: Sighted,
    /// The length of the window whose count is judged, in slices.
    pub window: u32,
    /// An alert starts on a count above this.
    pub above: Thresholds,
    pub times_usual: Option<TimesUsual>,
    /// Slices for which the count must be low before the alert ends.
    pub hold: u64,
    /// The packets a second that each of the gate's buckets passes or, on an outside host, that pass of
    /// those that match a vector. `None` holds nothing back.
    pub limit: Option<u64>,
    pub announce: Option<Announce>,
    /// Whether the limit and the announcement only say what they would do.
    pub is_dry_run: bool,
    /// Whether a change of vectors is an event.
    pub has_updates: bool,
    pub recipients: Arc<Recipients>,
}

/// A further condition for a start: the count must be above `times` times the host's usual count.
#[derive(Clone, Copy, Debug)]
pub struct TimesUsual {
    pub times: f64,
    /// How long the rule must learn before it may start an alert.
    pub warm_up: Duration,
}

impl Rule {
    pub fn unit(&self) -> Unit {
        self.counted.unit()
    }

    /// Returns whether its alerts put up a gate. An outside host has no customers to spare, and gets none.
    pub fn has_gate(&self) -> bool {
        self.limit.is_some() && self.side == Side::Inside
    }

    /// Returns the least count that matters to this rule, for a host whose fixed threshold is
    /// `above`. Under `times_usual` that is lower than `above`, because a usual count raises the
    /// threshold once it is over `above / times`.
    pub fn least_of_interest(&self, above: u64) -> u64 {
        1 + self.times_usual.map_or(above, |usual| (above as f64 / usual.times) as u64)
    }
}

/// Whom to tell of an alert's events.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recipients {
    /// A program and its arguments. The list is empty if there is no program.
    pub exec: Vec<String>,
    pub webhook: Option<String>,
    pub webhook_format: WebhookFormat,
}

impl Recipients {
    /// Returns these recipients, with a missing program or webhook filled in from `earlier`.
    pub fn or(self: &Arc<Self>, earlier: Option<&Self>) -> Arc<Self> {
        let Some(earlier) = earlier else { return self.clone() };
        let of_program = if self.exec.is_empty() { earlier } else { self };
        let of_webhook = if self.webhook.is_none() { earlier } else { self };
        Arc::new(Self { exec: of_program.exec.clone(), ..of_webhook.clone() })
    }
}

choice!(Announce { Flowspec = "flowspec", Blackhole = "blackhole" });
choice!(WebhookFormat { Json = "json", Slack = "slack", Discord = "discord", Teams = "teams", Alertmanager = "alertmanager" });
