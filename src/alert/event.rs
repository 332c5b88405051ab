//! The start or the end of an alert. Its fields are a public format, and part of the state file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Recipients;
use crate::time::Time;
use crate::values::HostName;
use crate::words::plural;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventState {
    Start,
    End,
}

impl std::fmt::Display for EventState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Start { "start" } else { "end" })
    }
}

/// The start or the end of an alert on one host. An open alert is its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: Time,
    pub alert: Arc<str>,
    pub measure: Arc<str>,
    pub window: u32,
    pub state: EventState,
    pub host: HostName,
    pub count: u64,
    #[serde(skip)]
    pub recipients: Option<Arc<Recipients>>,
}

impl std::fmt::Display for Event {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { time, alert, measure, window, state, host, count, .. } = self;
        let window = plural((*window).into(), "slice");
        // A measure's name is the user's word, whose singular we cannot know.
        let count = match count {
            1 => "a count of 1".into(),
            _ => format!("{count} {measure}"),
        };
        write!(f, "alert {alert}: {state} for {host} at {time}, with {count} in {window}")
    }
}
