//! The start, an update or the end of an alert. Its fields are a public format, and part of the state file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::{Recipients, Record};
use crate::support::amount::Unit;
use crate::support::time::Time;
use crate::support::values::HostName;
use crate::support::words::plural;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventState {
    Start,
    /// The vectors have changed.
    Update,
    End,
}

impl std::fmt::Display for EventState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Start => "start",
            Self::Update => "update",
            Self::End => "end",
        })
    }
}

/// An event of an alert on one host. An open alert is represented by its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: Time,
    pub alert: Arc<str>,
    pub measure: Arc<str>,
    pub window: u32,
    pub state: EventState,
    pub host: HostName,
    pub count: u64,
    /// Only the event of an alert on a rate has this field.
    #[serde(default, skip_serializing_if = "Unit::is_distinct")]
    pub unit: Unit,
    /// The ID that a start and its end share. A state file of format 1 lacks `id` and `threshold`.
    #[serde(default)]
    pub id: Arc<str>,
    /// The threshold that the count passed at the start.
    #[serde(default)]
    pub threshold: u64,
    /// The evidence at the start, which an end repeats. An update has the latest. A collector has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Arc<Evidence>>,
    /// What the alert amounted to. Only an end has this.
    #[serde(flatten)]
    pub record: Option<Arc<Record>>,
    #[serde(skip)]
    pub recipients: Option<Arc<Recipients>>,
}

impl Event {
    /// Sets a start's ID to a hash of its alert, measure, host and time. A slice that is read again
    /// therefore produces the same ID.
    pub fn identify(&mut self) {
        let text = format!("{:?} {:?} {} {}", self.alert, self.measure, self.host, self.time);
        let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
        self.id = digest.as_ref()[..8]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
            .into();
    }
}

impl std::fmt::Display for Event {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { time, alert, measure, window, state, host, count, unit, .. } = self;
        let window = plural((*window).into(), "slice");
        // A measure's name is the user's word, whose singular we cannot know.
        let count = match count {
            _ if unit.is_rate() => format!("{} of {measure}", unit.show(*count)),
            1 => "a count of 1".into(),
            _ => format!("{count} {measure}"),
        };
        write!(f, "alert {alert}: {state} for {host} at {time}, with {count} in {window}")?;
        match &self.evidence {
            Some(evidence) if *state != EventState::End => write!(f, ": {evidence}"),
            _ => Ok(()),
        }
    }
}
