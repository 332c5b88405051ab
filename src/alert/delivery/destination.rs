//! One attempt to give events to a program or a webhook.

use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use process_control::{ChildExt, Control};
use serde::{Deserialize, Serialize};
use ureq::http::header::RETRY_AFTER;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::{alertmanager, chat};
use crate::alert::{Event, Recipients, WebhookFormat};
use crate::support::time::Time;

const TIMEOUT: Duration = Duration::from_secs(10);
/// The statuses after which a retry of the same bytes is futile: Bad Request, Content Too Large and
/// Unprocessable Content.
const FINAL_STATUSES: [u16; 3] = [400, 413, 422];
/// The most bytes of a refusal's body that go into the log.
const LONGEST_REASON: u64 = 300;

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
    /// Many events, but only one for each alert and host, since a later one would replace it.
    Alertmanager,
    /// Any number of events, in one message.
    Chat,
}

/// Why an attempt failed.
pub struct Failure {
    pub why: String,
    /// Whether a retry would be futile.
    pub is_final: bool,
    /// How long the destination has asked us to wait.
    pub retry_after: Option<Duration>,
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { why: format!("{:#}", error.into()), is_final: false, retry_after: None }
    }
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
            Self::Program(words) => Ok(run(words, &serde_json::to_string(&events[0])?)?),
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
                post(url, &body)
            }
        }
    }
}

/// Runs a program with `json` on its standard input. Fails unless it exits with 0 within
/// [`TIMEOUT`].
fn run(words: &[String], json: &str) -> Result<()> {
    let mut command = Command::new(&words[0]);
    // The program's output must not land among the rows.
    command
        .args(&words[1..])
        .stdin(Stdio::piped())
        .stdout(std::io::stderr())
        .env_remove("NOTIFY_SOCKET")
        .env_remove("WATCHDOG_USEC");
    let mut child = command.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // An event fits in any pipe, and a program is free not to read it.
        let _ = input.write_all(format!("{json}\n").as_bytes());
    }
    // This waits without a handler for SIGCHLD, which could interrupt an lcore.
    match child.controlled().time_limit(TIMEOUT).terminate_for_timeout().wait()? {
        Some(status) if status.success() => Ok(()),
        Some(status) => bail!("it ended with {status}"),
        None => bail!("it took more than {TIMEOUT:?}"),
    }
}

fn post(url: &str, json: &str) -> Result<(), Failure> {
    static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
        let roots = rustls_native_certs::load_native_certs().certs;
        let roots: Vec<_> =
            roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
        #[expect(
            deprecated,
            reason = "it lacks post-quantum algorithms; the other takes minutes to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::new_with_certs(&roots))
            .unversioned_rustls_crypto_provider(Arc::new(provider));
        // A redirect would turn the POST into a GET, and lose the event.
        let config = ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).max_redirects(0);
        config
            .max_idle_connections(0)
            .http_status_as_error(false)
            .tls_config(tls.build())
            .build()
            .into()
    });
    let mut response = AGENT.post(url).content_type("application/json").send(json)?;
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let mut reason = Vec::new();
    let _ = response.body_mut().as_reader().take(LONGEST_REASON).read_to_end(&mut reason);
    let reason = String::from_utf8_lossy(&reason).replace(char::is_control, " ");
    let header = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    Err(Failure {
        why: match reason.trim() {
            "" => format!("it answered {status}"),
            reason => format!("it answered {status}: {reason}"),
        },
        is_final: FINAL_STATUSES.contains(&status.as_u16()),
        retry_after: header.and_then(time_to_wait),
    })
}

/// Parses `Retry-After`, which is seconds or a date (RFC 9110, section 10.2.3). Discord's seconds
/// can have a fraction. Returns `None` if the text is invalid or the date has passed.
fn time_to_wait(text: &str) -> Option<Duration> {
    match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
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
