//! The `[[alert]]` tables, resolved.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use wire::matching::Match;

use super::evidence::EvidenceTable;
use super::{Event, Thresholds};
use crate::support::time::SliceLength;
use crate::support::values::{Lengths, choice};

#[derive(Clone, Debug)]
pub struct Parameters {
    pub rules: Vec<Rule>,
    pub evidence: EvidenceTable,
    pub slice_length: SliceLength,
}

impl Parameters {
    /// `None` if the event's alert is no longer configured.
    pub fn rule_of(&self, event: &Event) -> Option<&Rule> {
        self.rules
            .iter()
            .find(|rule| rule.name == event.alert && rule.measure_name == event.measure)
    }

    pub fn has_limits(&self) -> bool {
        self.rules.iter().any(|rule| rule.limit.is_some())
    }
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: Arc<str>,
    /// These six are the measure's. The first is its number.
    pub measure: u8,
    pub measure_name: Arc<str>,
    pub host_prefix: Lengths,
    pub matching: Option<Match>,
    pub counts_ports: bool,
    pub most_sighted_draw: u32,
    /// In slices.
    pub window: u32,
    /// An alert starts on a count above this.
    pub above: Thresholds,
    pub times_usual: Option<TimesUsual>,
    /// Slices for which the count must be low before the alert ends.
    pub hold: u64,
    /// Packets a second that pass, of those that the evidence matches.
    pub limit: Option<u64>,
    pub recipients: Arc<Recipients>,
}

/// A count must also be above so many times the host's usual count.
#[derive(Clone, Copy, Debug)]
pub struct TimesUsual {
    pub times: f64,
    pub warm_up: Duration,
}

impl Rule {
    /// The least count that matters to it, for a host whose `above` is this. A usual count below that
    /// would not raise the threshold.
    pub fn least_of_interest(&self, above: u64) -> u64 {
        1 + self.times_usual.map_or(above, |usual| (above as f64 / usual.times) as u64)
    }
}

/// Whom to tell of an alert's events.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recipients {
    /// A program and its arguments, or nothing.
    pub exec: Vec<String>,
    pub webhook: Option<String>,
    pub webhook_format: WebhookFormat,
}

impl Recipients {
    /// With the program or the webhook of `earlier`, where this has none.
    pub fn or(self: &Arc<Self>, earlier: Option<&Self>) -> Arc<Self> {
        let Some(earlier) = earlier else { return self.clone() };
        let of_program = if self.exec.is_empty() { earlier } else { self };
        let of_webhook = if self.webhook.is_none() { earlier } else { self };
        Arc::new(Self { exec: of_program.exec.clone(), ..of_webhook.clone() })
    }
}

choice!(WebhookFormat { Json = "json", Slack = "slack", Discord = "discord", Teams = "teams", Alertmanager = "alertmanager" });
