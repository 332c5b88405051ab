//! The thread that keeps the outbox and the journal in step, and starts the attempts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};

use super::Journal;
use super::disk::{Disk, Work};
use super::failure::Failure;
use super::outbox::Outbox;
use super::queue::Attempt;
use crate::alert::{AlertChanges, EventState, History, Parameters, SavedAlert};
use crate::stats::{Part, Stats};
use crate::support::threads;

/// The longest wait for a message before the dispatcher looks at what is due.
const ROUND: Duration = Duration::from_millis(50);
/// The least time between writes that only remove delivered events from the journal. Events that a
/// crash leaves in the journal are sent again.
const BETWEEN_LAZY_WRITES: Duration = Duration::from_millis(500);
/// How long an exit waits for the events that are left.
const GRACE: Duration = Duration::from_secs(5);

/// What the dispatcher hears from the control thread and from the attempts' threads.
pub enum Message {
    Begin,
    Changes(Arc<AlertChanges>, Arc<Parameters>),
    Concluded(Arc<Attempt>, Result<(), Failure>),
    Finish,
}

pub struct Dispatcher {
    outbox: Outbox,
    open: Arc<[SavedAlert]>,
    parameters: Arc<Parameters>,
    journal: Option<Arc<dyn Journal>>,
    history: Arc<History>,
    disk: Disk,
    /// Whether the journal's old ledger has been taken over, so that it may be overwritten.
    may_write: bool,
    /// Whether the journal is out of date.
    is_stale: bool,
    written_at: Instant,
    /// Whether [`Message::Begin`] has come.
    has_begun: bool,
    /// The deadline for the last deliveries, once vate is exiting.
    finish_by: Option<Instant>,
    programs_running: usize,
    /// The sender on which attempts report their results.
    messages: Sender<Message>,
    stats: Arc<Stats>,
}

impl Dispatcher {
    pub fn new(
        parameters: Arc<Parameters>,
        journal: Option<Arc<dyn Journal>>,
        history: Arc<History>,
        messages: Sender<Message>,
        stats: Arc<Stats>,
    ) -> Result<Self> {
        Ok(Self {
            outbox: Outbox::new(stats.clone()),
            open: Arc::default(),
            parameters,
            disk: Disk::start(journal.clone(), history.clone(), stats.clone())?,
            history,
            journal,
            may_write: false,
            is_stale: false,
            written_at: Instant::now(),
            has_begun: false,
            finish_by: None,
            programs_running: 0,
            messages,
            stats,
        })
    }

    /// Delivers events until told to finish, and then until nothing is left to try or [`GRACE`] is
    /// over. A program that is running then gets its usual time, or the next vate could run it twice at once.
    pub fn run(mut self, inbox: Receiver<Message>) {
        while self.goes_on() || self.programs_running > 0 {
            let messages: Vec<Message> =
                inbox.recv_timeout(ROUND).into_iter().chain(inbox.try_iter()).collect();
            self.take_over();
            let news: Vec<Arc<AlertChanges>> =
                messages.into_iter().filter_map(|message| self.handle(message)).collect();
            if !news.is_empty() || self.is_stale && self.written_at.elapsed() > BETWEEN_LAZY_WRITES
            {
                self.write(news);
            }
            if self.has_begun && self.goes_on() {
                for attempt in self.outbox.due_attempts(Instant::now()) {
                    self.begin(attempt);
                }
            }
            self.show_health();
        }
        if self.is_stale {
            self.write(Vec::new());
        }
        let kept = if self.may_write && !self.is_stale {
            "; it gets them after the next start"
        } else {
            ""
        };
        for (destination, _) in self.outbox.queues().filter(|(_, queue)| queue.len() > 0) {
            log::warn!("{destination} has not had all its events{kept}");
        }
    }

    fn goes_on(&self) -> bool {
        self.finish_by.is_none_or(|deadline| self.is_busy() && Instant::now() < deadline)
    }

    fn is_busy(&self) -> bool {
        self.has_begun && self.outbox.queues().any(|(_, queue)| queue.is_busy())
    }

    fn set_open(&mut self, open: Arc<[SavedAlert]>) {
        self.outbox.set_open(&open, Instant::now());
        self.open = open;
    }

    /// Adopts the open alerts and undelivered events of the previous run, once they have been read.
    fn take_over(&mut self) {
        let Some(ledger) = self.journal.as_ref().and_then(|journal| journal.take_over()) else {
            return;
        };
        self.may_write = true;
        self.is_stale = self.outbox.len() + self.open.len() + self.history.newest(1).len() > 0;
        self.history.restore(ledger.ended);
        self.set_open(self.open.iter().cloned().chain(ledger.open).collect());
        self.outbox.take_over(ledger.undelivered, Instant::now());
        self.outbox.readdress(&self.parameters, Instant::now());
    }

    /// Acts on a message. Returns its changes if they must be on the disk before any further
    /// attempt.
    fn handle(&mut self, message: Message) -> Option<Arc<AlertChanges>> {
        let now = Instant::now();
        match message {
            Message::Begin => self.has_begun = true,
            Message::Changes(changes, parameters) => {
                if !Arc::ptr_eq(&parameters, &self.parameters) {
                    self.outbox.readdress(&parameters, now);
                    self.parameters = parameters;
                }
                changes.events.iter().for_each(|event| self.outbox.add(event, now));
                let ends = changes.events.iter().filter(|event| event.state == EventState::End);
                ends.for_each(|end| self.history.add(end.clone()));
                let had_alerts = !self.open.is_empty();
                self.set_open(changes.to_save.clone().unwrap_or_default());
                // An appliance without alerts has no need of a journal.
                let has_alerts =
                    had_alerts || !changes.events.is_empty() || !self.parameters.rules.is_empty();
                return has_alerts.then_some(changes);
            }
            Message::Concluded(attempt, result) => {
                self.programs_running -= usize::from(attempt.destination.is_program());
                let before = self.outbox.len();
                self.outbox.conclude(&attempt, result, now);
                self.is_stale |= self.outbox.len() < before;
            }
            Message::Finish => {
                self.outbox.stop_gathering();
                self.finish_by = Some(now + GRACE);
            }
        }
        None
    }

    fn write(&mut self, news: Vec<Arc<AlertChanges>>) {
        let is_written = self.disk.write(Work {
            amendments: self.outbox.take_amendments(),
            open: self.may_write.then(|| self.open.clone()),
            news,
            parameters: self.parameters.clone(),
        });
        self.is_stale = self.may_write && !is_written;
        self.written_at = Instant::now();
    }

    /// Runs an attempt on a thread of its own, which answers with [`Message::Concluded`].
    fn begin(&mut self, attempt: Attempt) {
        self.programs_running += usize::from(attempt.destination.is_program());
        let attempt = Arc::new(attempt);
        let own = attempt.clone();
        let messages = self.messages.clone();
        let started = threads::spawn("alert", move || {
            let result = own.destination.send(&own.events);
            let _ = messages.send(Message::Concluded(own, result));
        });
        if let Err(error) = started {
            let _ = self.messages.send(Message::Concluded(attempt, Err(error.into())));
        }
    }

    fn show_health(&self) {
        self.stats.waiting_events.set(self.outbox.len() as u64);
        let health = &self.stats.health;
        let mut queues = self.outbox.queues();
        match queues.find_map(|(destination, queue)| Some((destination, queue.failure()?))) {
            Some((destination, why)) => {
                _ = health.fails(Part::Events, &format!("{destination} fails: {why}"))
            }
            None if health.is_failing(Part::Events) => _ = health.works(Part::Events),
            None => {}
        }
    }
}
