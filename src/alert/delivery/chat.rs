//! Events as one message for Slack, Discord or Teams.

use serde_json::{Value, json};

use super::markup::{with_backslashes, with_code_spans};
use crate::alert::{Event, EventState};
use crate::support::words::plural;

/// The room for a message's text, in bytes. Slack cuts a text at 4,000 characters, Discord refuses
/// more than 2,000, and Teams refuses a body of more than 28 KB, which holds the text twice.
const SLACK_ROOM: usize = 3900;
const DISCORD_ROOM: usize = 1900;
const TEAMS_ROOM: usize = 6000;
/// The most events that a message describes in full. A message of more lists only their hosts.
const MOST_IN_FULL: usize = 5;

pub fn for_slack(events: &[Event]) -> Value {
    // Slack would read these three characters as links and mentions, even in a code span.
    let escape = |text: &str| {
        with_code_spans(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
    };
    json!({ "text": lines(events, SLACK_ROOM, escape).join("\n") })
}

pub fn for_discord(events: &[Event]) -> Value {
    let content = lines(events, DISCORD_ROOM, with_code_spans).join("\n");
    json!({ "content": content, "allowed_mentions": { "parse": [] } })
}

/// Returns a message that has the text twice: as an Adaptive Card for a workflow, and as plain text
/// for the older connector.
pub fn for_teams(events: &[Event]) -> Value {
    let text = lines(events, TEAMS_ROOM, with_backslashes).join("\n\n");
    let card = json!({
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{ "type": "TextBlock", "text": text, "wrap": true }],
    });
    let attachment = json!({
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": null,
        "content": card,
    });
    json!({ "type": "message", "text": text, "attachments": [attachment] })
}

/// Returns the lines of a message about `events`, which take about `room` bytes at most.
fn lines(events: &[Event], room: usize, escape: impl Fn(&str) -> String) -> Vec<String> {
    if events.len() <= MOST_IN_FULL {
        let in_full: Vec<String> =
            events.iter().map(|event| escape(&format!("vate {event}"))).collect();
        if in_full.iter().map(String::len).sum::<usize>() <= room {
            return in_full;
        }
    }
    let count = |state: EventState| {
        let own = events.iter().filter(|event| event.state == state).count();
        (own, plural(own as u64, &state.to_string()))
    };
    let mut heading =
        format!("vate: {} and {}", count(EventState::Start).1, count(EventState::End).1);
    if let (1.., updates) = count(EventState::Update) {
        heading += &format!(", with {updates}");
    }
    let mut lines = vec![heading];
    let mut used = lines[0].len();
    for (told, event) in events.iter().enumerate() {
        let is_like_last = told > 0
            && events[told - 1].alert == event.alert
            && events[told - 1].state == event.state;
        let mut text = if is_like_last {
            ", ".into()
        } else {
            escape(&format!("alert {}: {} for ", event.alert, event.state))
        };
        text += &escape(&event.host.to_string());
        used += text.len() + "\n\n".len();
        match lines.last_mut() {
            _ if used > room => {
                lines.push(format!("and {} more; the log has them all", events.len() - told));
                break;
            }
            Some(line) if is_like_last => line.push_str(&text),
            _ => lines.push(text),
        }
    }
    lines
}
