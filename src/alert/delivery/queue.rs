//! The events that wait for one destination, and when it gets its next attempt.
//!
//! Each host's events stand in a [`Line`]. Only the next of each line is in `turns`, so finding
//! what is due takes no walk over the events.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::alertmanager::REPEAT_EVERY;
use super::attempt_limiter::{AttemptLimiter, UnderWay};
use super::destination::{Batching, Destination};
use super::failure::Failure;
use super::line::{Entry, Line, Turn};
use super::{Amendments, Undelivered};
use crate::alert::{Event, EventState, MAX_OPEN};
use crate::stats::{Occurrence, Stats};
use crate::support::throttle::Throttle;
use crate::support::time::Time;
use crate::support::values::HostName;

/// The pause after an event's first failure, its second, and so on. The last pause is repeated.
const PAUSES: [Duration; 5] = [
    Duration::from_millis(500),
    Duration::from_secs(2),
    Duration::from_secs(8),
    Duration::from_secs(15),
    Duration::from_secs(30),
];
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);
/// The most attempts to give a start to a program. A program acts on a start, and acting late would
/// do harm.
const ATTEMPTS_OF_A_PROGRAMS_START: u32 = 4;
/// A destination with this number of events waiting gets no more starts. An end is still queued,
/// unless its start was refused.
const MOST_WAITING: usize = 2 * MAX_OPEN;

/// One run of a program or one POST, with the events that it carries.
pub struct Attempt {
    pub destination: Arc<Destination>,
    pub events: Vec<Event>,
    /// The host and the number of each entry among the events.
    entries: Vec<(HostName, u64)>,
    under_way: UnderWay,
}

pub struct Queue {
    destination: Arc<Destination>,
    lines: HashMap<HostName, Line>,
    /// The entries in all lines.
    len: usize,
    turns: Turns,
    /// The starts of the open alerts that have this destination, with their latest evidence.
    open: HashMap<HostName, Vec<Event>>,
    /// When to tell an Alertmanager of the open alerts again. `None` for other destinations.
    repeat_at: Option<Instant>,
    limiter: AttemptLimiter,
    /// The IDs of the starts for which there was no room. Their ends are not sent either.
    refused: HashSet<Arc<str>>,
    /// Why the destination last failed. A successful retry clears this.
    last_failure: String,
    warning: Throttle,
    /// What the journal has yet to hear of.
    pub amendments: Amendments,
    stats: Arc<Stats>,
}

/// The next turn of each line that has one.
#[derive(Default)]
struct Turns {
    first_attempts: BTreeMap<Turn, HostName>,
    retries: BTreeMap<Turn, HostName>,
    of_host: HashMap<HostName, Turn>,
}

impl Turns {
    fn set(&mut self, host: HostName, turn: Option<Turn>) {
        if let Some(old) = self.of_host.remove(&host) {
            self.first_attempts.remove(&old);
            self.retries.remove(&old);
        }
        let Some(turn) = turn else { return };
        self.of_host.insert(host, turn);
        match turn.retry_at {
            None => self.first_attempts.insert(turn, host),
            Some(_) => self.retries.insert(turn, host),
        };
    }

    /// Returns the foremost first attempt, and then the foremost retry if it is due.
    fn due(&self, now: Instant) -> Vec<(Turn, HostName)> {
        let foremost = self.first_attempts.iter().take(1).chain(self.retries.iter().take(1));
        let due = foremost.filter(|(turn, _)| turn.retry_at.is_none_or(|time| time <= now));
        due.map(|(&turn, &host)| (turn, host)).collect()
    }
}

impl Queue {
    pub fn new(destination: Arc<Destination>, stats: Arc<Stats>, now: Instant) -> Self {
        Self {
            repeat_at: (destination.batching() == Batching::Alertmanager).then_some(now),
            limiter: AttemptLimiter::new(&destination),
            destination,
            lines: HashMap::default(),
            len: 0,
            turns: Turns::default(),
            open: HashMap::default(),
            refused: HashSet::default(),
            last_failure: String::new(),
            warning: Throttle::default(),
            amendments: Amendments::default(),
            stats,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns whether an attempt is under way or to come. Ends that wait for a later alert to be
    /// over do not count.
    pub fn is_busy(&self) -> bool {
        !self.turns.of_host.is_empty() || self.limiter.has_any_under_way()
    }

    /// Returns why the destination fails, if events wait for that reason.
    pub fn failure(&self) -> Option<&str> {
        (self.is_busy() && !self.last_failure.is_empty()).then_some(&self.last_failure)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.lines.values().flat_map(Line::entries)
    }

    /// Queues a new event, or gives it up if there is no room.
    pub fn add(&mut self, number: u64, event: &Event, now: Instant) {
        if event.state == EventState::Start && self.len >= MOST_WAITING {
            self.refused.insert(event.id.clone());
        }
        if self.refused.contains(&event.id) {
            self.give_up(event, &format!("{MOST_WAITING} events are waiting for it"));
            if event.state == EventState::End {
                self.refused.remove(&event.id);
            }
            return;
        }
        let destination = self.destination.clone();
        let since = Time::now();
        self.insert(
            number,
            Undelivered { event: event.clone(), destination, since, failures: 0 },
            now,
        );
    }

    /// Queues an event that is due at once.
    pub fn insert(&mut self, number: u64, undelivered: Undelivered, now: Instant) {
        let host = undelivered.event.host;
        self.amendments.insert(number, Some(undelivered.clone()));
        let entry = Entry { number, undelivered, due: now, failed_at: None, is_under_way: false };
        self.lines.entry(host).or_default().insert(entry);
        self.len += 1;
        self.drop_outdated_updates(host);
        self.find_next_turn(host);
    }

    fn drop_outdated_updates(&mut self, host: HostName) {
        for number in self.lines.get(&host).map(Line::outdated_updates).unwrap_or_default() {
            self.remove(host, number);
        }
    }

    pub fn remove(&mut self, host: HostName, number: u64) -> Option<Entry> {
        let entry = self.lines.get_mut(&host)?.remove(number)?;
        self.amendments.insert(number, None);
        self.len -= 1;
        self.find_next_turn(host);
        Some(entry)
    }

    pub fn set_open(&mut self, open: HashMap<HostName, Vec<Event>>) {
        let were_open = std::mem::replace(&mut self.open, open);
        let hosts: HashSet<HostName> = were_open.keys().chain(self.open.keys()).copied().collect();
        for host in hosts {
            if were_open.contains_key(&host) && !self.open.contains_key(&host) {
                self.lines.get_mut(&host).into_iter().for_each(Line::renew_ends);
            }
            self.find_next_turn(host);
        }
    }

    /// Call this after each change to a host's line or to its open alerts.
    fn find_next_turn(&mut self, host: HostName) {
        let Some(line) = self.lines.get(&host) else { return };
        let open = self.open.get(&host).map_or(&[][..], Vec::as_slice);
        self.turns.set(host, line.next_turn(open));
        if line.is_empty() {
            self.lines.remove(&host);
        }
    }

    pub fn stop_gathering(&mut self) {
        self.limiter.stop_gathering();
    }

    /// Returns an attempt to begin now, if there is one. It must be passed back to
    /// [`Self::conclude`].
    pub fn next_attempt(&mut self, now: Instant) -> Option<Attempt> {
        if self.destination.batching() != Batching::One {
            return self.next_batch(now);
        }
        for (turn, host) in self.turns.due(now) {
            if let Some(under_way) = self.limiter.begin(turn.retry_at.is_some(), now) {
                return Some(self.attempt_at(vec![(host, turn.number)], under_way));
            }
        }
        None
    }

    /// Returns an attempt with all waiting events in order, if any of them is due. An Alertmanager
    /// gets the open alerts behind them whenever it is time to repeat those, however busy it is.
    fn next_batch(&mut self, now: Instant) -> Option<Attempt> {
        let repeats = !self.open.is_empty() && self.repeat_at.is_some_and(|time| time <= now);
        if !repeats && self.turns.due(now).is_empty() {
            return None;
        }
        let under_way = self.limiter.begin(!self.last_failure.is_empty(), now)?;
        let mut entries: Vec<_> =
            self.entries().map(|entry| (entry.event().host, entry.number)).collect();
        entries.sort_by_key(|&(_, number)| number);
        let mut attempt = self.attempt_at(entries, under_way);
        if repeats {
            attempt.events.extend(self.open.values().flatten().cloned());
            self.repeat_at = Some(now + REPEAT_EVERY);
        }
        Some(attempt)
    }

    fn attempt_at(&mut self, entries: Vec<(HostName, u64)>, under_way: UnderWay) -> Attempt {
        let mut events = Vec::new();
        for &(host, number) in &entries {
            if let Some(entry) = self.entry_mut(host, number) {
                entry.is_under_way = true;
                events.push(entry.event().clone());
            }
            self.turns.set(host, None);
        }
        Attempt { destination: self.destination.clone(), events, entries, under_way }
    }

    /// Returns `None` if a reload has sent the event to another destination.
    fn entry_mut(&mut self, host: HostName, number: u64) -> Option<&mut Entry> {
        self.lines.get_mut(&host)?.get_mut(number)
    }

    /// Records an attempt's result. Its events are removed if it succeeded, and otherwise retried
    /// or given up.
    pub fn conclude(&mut self, attempt: &Attempt, result: Result<(), Failure>, now: Instant) {
        self.limiter.end(attempt.under_way, &result, now);
        self.log_result(attempt.under_way.is_retry, &result);
        for &(host, number) in &attempt.entries {
            match &result {
                Ok(()) => self.note_success(host, number),
                Err(failure) => self.note_failure(host, number, failure, now),
            }
        }
    }

    fn log_result(&mut self, is_retry: bool, result: &Result<(), Failure>) {
        let destination = &self.destination;
        match result {
            Ok(()) if is_retry && !self.last_failure.is_empty() => {
                log::info!("{destination} takes events again");
                self.last_failure.clear();
            }
            Err(Failure { why, is_final: false, .. })
                if self.warning.is_due() || self.last_failure != *why =>
            {
                log::warn!("{destination} failed, and will be tried again: {why}");
                self.last_failure = why.clone();
            }
            _ => {}
        }
    }

    fn note_success(&mut self, host: HostName, number: u64) {
        let Some(delivered) = self.remove(host, number) else { return };
        let overtaken = self.lines.get(&host).map(|line| line.overtaken_by(&delivered));
        for number in overtaken.unwrap_or_default() {
            if let Some(entry) = self.remove(host, number) {
                self.give_up(entry.event(), "it failed, and a later start has arrived since");
            }
        }
    }

    /// Schedules an entry's next attempt, or gives the entry up.
    fn note_failure(&mut self, host: HostName, number: u64, failure: &Failure, now: Instant) {
        let Some(entry) = self.entry_mut(host, number) else { return };
        entry.due = now + PAUSES[(entry.undelivered.failures as usize).min(PAUSES.len() - 1)];
        entry.failed_at = Some(now);
        entry.is_under_way = false;
        entry.undelivered.failures += 1;

        let undelivered = entry.undelivered.clone();
        let has_had_enough =
            undelivered.is_programs_start() && undelivered.failures >= ATTEMPTS_OF_A_PROGRAMS_START;
        let is_too_old = Time::now().since(undelivered.since) >= GIVE_UP_AFTER;
        if failure.is_final || has_had_enough || is_too_old {
            self.give_up(&undelivered.event, &failure.why);
            self.remove(host, number);
        } else {
            self.amendments.insert(number, Some(undelivered));
            self.drop_outdated_updates(host);
            self.find_next_turn(host);
        }
    }

    fn give_up(&self, event: &Event, why: &str) {
        self.stats.count(Occurrence::UndeliveredEvent, 1);
        let Event { alert, host, .. } = event;
        log::error!(
            "{} did not get the event of alert {alert} for {host}: {why}",
            self.destination
        );
    }
}
