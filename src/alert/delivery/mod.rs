//! Delivers events to programs and webhooks, despite failures and restarts.
//!
//! One thread keeps the `outbox`. That thread has new events written to the [`Journal`] before
//! anyone hears of them, and starts a short-lived thread for each attempt. So a start that was sent
//! always gets its end, and an event may arrive twice.

mod alertmanager;
mod attempt_limiter;
mod chat;
mod destination;
mod disk;
mod dispatcher;
mod failure;
mod line;
mod markup;
mod outbox;
mod program;
mod queue;
#[cfg(test)]
mod tests;
mod webhook;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;
use crossbeam_channel::{Sender, unbounded};
use serde::{Deserialize, Serialize};
use wire::matching::{Fields, Numbers, pcap_filter};
use wire::packet::End;
use wire::packet::protocol::UDP;

use super::evidence::{Evidence, Vector};
use super::{AlertChanges, Event, EventState, History, Parameters, Peak, Record, Rule, SavedAlert};
use crate::stats::Stats;
use crate::support::threads;
use crate::support::time::Time;
use crate::support::values::HostName;
pub use destination::{Batching, Destination};
use dispatcher::{Dispatcher, Message};

/// What must outlast a crash for every start to get its end.
#[derive(Default, Deserialize)]
pub struct Ledger {
    pub open: Vec<SavedAlert>,
    undelivered: Vec<Undelivered>,
    /// The ends of the history, oldest first. They have a file of their own.
    #[serde(skip)]
    ended: Vec<Event>,
}

impl Ledger {
    pub fn with_history(self, ended: Vec<Event>) -> Self {
        Self { ended, ..self }
    }
}

/// An event that one destination has yet to take. Its JSON is part of the saved state.
#[derive(Clone, Serialize, Deserialize)]
pub struct Undelivered {
    event: Event,
    destination: Arc<Destination>,
    /// When the event was queued, or when vate started if that is later.
    since: Time,
    failures: u32,
}

impl Undelivered {
    /// Returns whether a program is to act on it, which it must not do late.
    fn is_programs_start(&self) -> bool {
        self.destination.is_program() && self.event.state != EventState::End
    }
}

/// Changes to the undelivered events, by their numbers. `None` removes an event.
type Amendments = BTreeMap<u64, Option<Undelivered>>;

/// Where the ledger is kept.
pub trait Journal: Send + Sync {
    /// Returns the ledger that the previous run left, once, as soon as it has been read. Every
    /// other call returns `None`. Nothing may be written before the ledger has been returned.
    fn take_over(&self) -> Option<Ledger>;
    fn write(&self, open: &[SavedAlert], undelivered: &[&Undelivered]) -> Result<()>;
    /// Saves the ends that have been added since the last call.
    fn write_history(&self, history: &History) -> Result<()>;
}

/// The control thread's handle on the delivery thread. Sending through it never blocks.
pub struct Notifier {
    messages: Sender<Message>,
    thread: JoinHandle<()>,
}

impl Notifier {
    pub fn start(
        parameters: Arc<Parameters>,
        journal: Option<Arc<dyn Journal>>,
        history: Arc<History>,
        stats: Arc<Stats>,
    ) -> Result<Self> {
        let (messages, inbox) = unbounded();
        let dispatcher = Dispatcher::new(parameters, journal, history, messages.clone(), stats)?;
        Ok(Self { messages, thread: threads::spawn("alerts", move || dispatcher.run(inbox))? })
    }

    /// Lets the attempts begin. A program that ran earlier could inherit the descriptors that DPDK
    /// opens at the start, and so hold its devices.
    pub fn begin(&self) {
        let _ = self.messages.send(Message::Begin);
    }

    /// Passes a report's changes to the delivery thread, if there are any. Call this for each
    /// report.
    pub fn send(&self, changes: &Arc<AlertChanges>, parameters: &Arc<Parameters>) {
        if changes.to_save.is_some() {
            let _ = self.messages.send(Message::Changes(changes.clone(), parameters.clone()));
        }
    }

    /// Waits a few seconds for the events that are left.
    pub fn finish(self) {
        let _ = self.messages.send(Message::Finish);
        let _ = self.thread.join();
    }
}

/// Returns a made-up start and end of this alert, for an attack on an address that nobody has.
pub fn trial_events(rule: &Rule) -> [Event; 2] {
    // Both addresses are set aside for documentation (RFC 5737).
    const HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));
    const NTP: u16 = 123;
    let host = HostName(HOST.into());
    let threshold = rule.above.lowest().unwrap_or(0);
    let matching = Fields {
        protocol: Some(Numbers::one(UDP)),
        source_port: Some(Numbers::one(NTP)),
        ..Fields::default()
    };
    let evidence = Evidence {
        packets_per_second: 0,
        bits_per_second: 0,
        peers: vec![PEER],
        filter: Some(pcap_filter(host.0, End::Destination, std::iter::once(&matching))),
        vectors: vec![Vector { name: Some("a test".into()), share: 1.0, distinct: true, matching }],
        suspects: Vec::new(),
        host_is: End::Destination,
        pcap: None,
    };
    let peak = Peak { count: threshold + 1, packets_per_second: Some(0), bits_per_second: Some(0) };
    let record = Record { vectors: evidence.vectors.clone(), peak, limited: 0, seconds: 1 };
    let start = Event {
        unit: rule.unit(),
        time: Time::now(),
        alert: rule.name.clone(),
        measure: rule.measure_name.clone(),
        window: rule.window,
        state: EventState::Start,
        host,
        count: threshold + 1,
        id: "test".into(),
        threshold,
        evidence: Some(Arc::new(evidence)),
        record: None,
        recipients: Some(rule.recipients.clone()),
    };
    let time = start.time.plus(std::time::Duration::from_millis(1));
    let end = Event {
        time,
        state: EventState::End,
        count: 0,
        record: Some(Arc::new(record)),
        ..start.clone()
    };
    [start, end]
}
