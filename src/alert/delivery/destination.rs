//! One attempt to give events to a program or a webhook.

use serde::{Deserialize, Serialize};

use super::failure::{Failure, TIMEOUT};
use super::{alertmanager, chat, program, webhook};
use crate::alert::{Event, Recipients, WebhookFormat};
use crate::support::time::Time;

/// A program with its arguments, or a webhook's URL with its format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Destination {
    Program(Vec<String>),
    Webhook(String, WebhookFormat),
}

/// How many events a destination takes at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Batching {
    One,
    /// Any number of events. The open alerts must be repeated.
    Alertmanager,
    /// Any number of events, in one message.
    Chat,
}

impl Destination {
    pub fn all_of(recipients: &Recipients) -> impl Iterator<Item = Self> + use<> {
        let Recipients { exec, webhook, webhook_format } = recipients.clone();
        let program = (!exec.is_empty()).then_some(Self::Program(exec));
        program.into_iter().chain(webhook.map(|url| Self::Webhook(url, webhook_format)))
    }

    pub fn is_program(&self) -> bool {
        matches!(self, Self::Program(_))
    }

    pub fn batching(&self) -> Batching {
        match self {
            Self::Program(_) | Self::Webhook(_, WebhookFormat::Json) => Batching::One,
            Self::Webhook(_, WebhookFormat::Alertmanager) => Batching::Alertmanager,
            Self::Webhook(..) => Batching::Chat,
        }
    }

    /// Delivers `events`, and blocks until that has succeeded or failed. There must be at least one
    /// event, and no more than [`Self::batching`] allows.
    pub fn send(&self, events: &[Event]) -> Result<(), Failure> {
        match self {
            Self::Program(words) => {
                Ok(program::run(words, &serde_json::to_string(&events[0])?, TIMEOUT)?)
            }
            Self::Webhook(url, format) => {
                let body = match format {
                    WebhookFormat::Json => serde_json::to_string(&events[0])?,
                    WebhookFormat::Slack => chat::for_slack(events).to_string(),
                    WebhookFormat::Discord => chat::for_discord(events).to_string(),
                    WebhookFormat::Teams => chat::for_teams(events).to_string(),
                    WebhookFormat::Alertmanager => {
                        alertmanager::alerts(events, Time::now()).to_string()
                    }
                };
                webhook::post(url, *format, &body)
            }
        }
    }
}

impl std::fmt::Display for Destination {
    /// Names a webhook by its host alone, because its path is often its secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Program(words) => write!(f, "the program {}", words[0]),
            Self::Webhook(url, _) => {
                let uri = url.parse::<ureq::http::Uri>().unwrap_or_default();
                write!(f, "the webhook on {}", uri.host().unwrap_or_default())
            }
        }
    }
}
