//! Events as the body of a POST to Alertmanager's `/api/v2/alerts`.

use std::time::Duration;

use foldhash::HashMap;
use serde_json::{Value, json};

use crate::alert::{Event, EventState};
use crate::support::time::Time;

/// Alertmanager forgets its alerts when it restarts, so open ones are sent again this often.
pub const REPEAT_EVERY: Duration = Duration::from_secs(15);
/// Alertmanager ends an alert that has not been repeated within this time.
const VALID_FOR: Duration = Duration::from_secs(300);

/// Returns the body for `events`. A start is sent as an alert that expires unless it is repeated.
/// Alertmanager keeps one state for each alert and host, so only the last event of each is sent.
pub fn alerts(events: &[Event], now: Time) -> Value {
    let alert = |event: &Event| {
        let mut alert = json!({
            "labels": { "alertname": event.alert, "measure": event.measure, "host": event.host },
            "annotations": {
                "summary": event.to_string(),
                "id": event.id,
                "count": event.count.to_string(),
                "threshold": event.threshold.to_string(),
            },
            "startsAt": event.time,
            "endsAt": if event.state == EventState::End { event.time } else { now.max(event.time).plus(VALID_FOR) },
        });
        if let Some(evidence) = &event.evidence {
            alert["annotations"]["description"] = evidence.to_string().into();
            if let Some(filter) = &evidence.filter {
                alert["annotations"]["filter"] = filter.as_str().into();
            }
        }
        alert
    };
    let last: HashMap<_, &Event> =
        events.iter().map(|event| ((&event.alert, &event.measure, event.host), event)).collect();
    last.into_values().map(alert).collect()
}
