//! Sends alert events to programs and webhooks. Each has a thread and a bounded queue of its own,
//! so that it gets its events in order and a slow one delays no other.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use crossbeam_channel::{Sender, bounded};
use foldhash::HashMap;
use process_control::{ChildExt, Control};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::{Event, MAX_OPEN, Recipients};
use crate::stats::{Occurrence, Stats};
use crate::threads;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Before each attempt.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(2), Duration::from_secs(8)];
/// Room for every open alert to start and end.
const QUEUE: usize = 2 * MAX_OPEN;
/// How long an exit waits for events still queued.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Destination {
    Program(Vec<String>),
    Webhook(String),
}

pub struct Notifier {
    senders: HashMap<Destination, (Sender<Event>, JoinHandle<()>)>,
    stats: Arc<Stats>,
}

impl Notifier {
    pub fn new(stats: Arc<Stats>) -> Self {
        Self { senders: HashMap::default(), stats }
    }

    pub fn send(&mut self, event: &Event) {
        let Some(Recipients { exec, webhook }) = event.recipients.as_deref() else { return };
        let program = (!exec.is_empty()).then(|| Destination::Program(exec.clone()));
        for destination in program.into_iter().chain(webhook.clone().map(Destination::Webhook)) {
            if let Err(error) = self.queue(&destination, event) {
                give_up(&destination, event, &error, &self.stats);
            }
        }
    }

    fn queue(&mut self, destination: &Destination, event: &Event) -> Result<()> {
        if !self.senders.contains_key(destination) {
            let (queue, events) = bounded(QUEUE);
            let own = destination.clone();
            let stats = self.stats.clone();
            let work = move || events.iter().for_each(|event| deliver(&own, &event, &stats));
            let thread = threads::spawn("alert", work)?;
            self.senders.insert(destination.clone(), (queue, thread));
        }
        ensure!(
            self.senders[destination].0.try_send(event.clone()).is_ok(),
            "{QUEUE} events are waiting for it"
        );
        Ok(())
    }

    pub fn finish(self) {
        let deadline = Instant::now() + GRACE;
        let threads: Vec<_> = self
            .senders
            .into_iter()
            .map(|(destination, (_, thread))| (destination, thread))
            .collect();
        for (destination, thread) in threads {
            while !thread.is_finished() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
            if !thread.is_finished() {
                log::warn!("{destination} has not had all its events");
            }
        }
    }
}

fn deliver(destination: &Destination, event: &Event, stats: &Stats) {
    let mut result = Ok(());
    for (attempt, pause) in PAUSES.into_iter().enumerate() {
        if let (1, Err(error)) = (attempt, &result) {
            log::warn!("{destination} failed, and will be tried again: {error:#}");
        }
        std::thread::sleep(pause);
        result =
            serde_json::to_string(event).map_err(Into::into).and_then(|json| match destination {
                Destination::Program(words) => run(words, &json),
                Destination::Webhook(url) => post(url, &json),
            });
        if result.is_ok() {
            return;
        }
    }
    result.unwrap_or_else(|error| give_up(destination, event, &error, stats));
}

fn give_up(destination: &Destination, event: &Event, error: &anyhow::Error, stats: &Stats) {
    stats.count(Occurrence::UndeliveredEvent, 1);
    log::error!(
        "{destination} did not get the event of alert {} for {}: {error:#}",
        event.alert,
        event.host
    );
}

fn run(words: &[String], json: &str) -> Result<()> {
    let mut command = Command::new(&words[0]);
    // Its output must not land among the rows.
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

fn post(url: &str, json: &str) -> Result<()> {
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
        config.max_idle_connections(0).tls_config(tls.build()).build().into()
    });
    let status = AGENT.post(url).content_type("application/json").send(json)?.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}

impl std::fmt::Display for Destination {
    /// A webhook's path is often its secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Program(words) => write!(f, "the program {}", words[0]),
            Self::Webhook(url) => {
                let uri = url.parse::<ureq::http::Uri>().unwrap_or_default();
                write!(f, "the webhook on {}", uri.host().unwrap_or_default())
            }
        }
    }
}
