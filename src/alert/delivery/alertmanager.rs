//! Events as the body of a POST to Alertmanager's `/api/v2/alerts`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::alert::{Event, EventState};
use crate::support::time::Time;

/// Alertmanager forgets its alerts when it restarts, so open ones are sent again this often.
pub const REPEAT_EVERY: Duration = Duration::from_secs(15);
/// Alertmanager ends an alert that has not been repeated within this time.
const VALID_FOR: Duration = Duration::from_secs(300);

/// Returns the body for `events`. A start is sent as an alert that expires unless it is repeated.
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
            "endsAt": if event.state == EventState::Start { now.max(event.time).plus(VALID_FOR) } else { event.time },
        });
        if let Some(evidence) = &event.evidence {
            alert["annotations"]["description"] = evidence.to_string().into();
            if let Some(filter) = &evidence.filter {
                alert["annotations"]["filter"] = filter.as_str().into();
            }
        }
        alert
    };
    events.iter().map(alert).collect()
}
