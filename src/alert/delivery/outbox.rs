//! The events that are yet to be delivered, and which of them to try when.
//!
//! An event waits only for earlier events of its own alert and host. A destination that works gets
//! the events one after another, in order. Retries run alongside those first attempts, and so does
//! any attempt that takes long.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::attempt_limiter::{AttemptLimiter, UnderWay};
use super::destination::{Batching, Destination, Failure};
use crate::alert::{Event, EventState, MAX_OPEN, Parameters};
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
/// Events from before a restart come first, and get the numbers below this.
const FIRST_NEW_NUMBER: u64 = 1 << 32;

/// An event that one destination has yet to take. Its JSON is part of the saved state.
#[derive(Clone, Serialize, Deserialize)]
pub struct Undelivered {
    event: Event,
    destination: Arc<Destination>,
    /// When the event was queued.
    since: Time,
    failures: u32,
}

/// An undelivered event, and when to try it next.
struct Entry {
    undelivered: Undelivered,
    due: Instant,
    is_under_way: bool,
}

/// One run of a program or one POST, with the events that it carries.
pub struct Attempt {
    pub destination: Arc<Destination>,
    pub events: Vec<Event>,
    /// The numbers of the events' entries. Empty if the attempt only repeats what has been
    /// delivered.
    entries: Vec<u64>,
    under_way: UnderWay,
}

/// What is known of one destination.
#[derive(Default)]
struct Receiver {
    waiting: usize,
    limiter: AttemptLimiter,
    /// The IDs of the starts for which there was no room. Their ends are not sent either.
    refused: HashSet<Arc<str>>,
    /// Why the destination last failed. A successful retry clears this.
    last_failure: String,
    warning: Throttle,
}

/// The undelivered events of all destinations.
pub struct Outbox {
    /// The events, numbered in the order in which they came.
    entries: BTreeMap<u64, Entry>,
    receivers: HashMap<Arc<Destination>, Receiver>,
    next_number: u64,
    stats: Arc<Stats>,
}

impl Outbox {
    pub fn new(stats: Arc<Stats>) -> Self {
        Self {
            entries: BTreeMap::new(),
            receivers: HashMap::default(),
            next_number: FIRST_NEW_NUMBER,
            stats,
        }
    }

    /// Queues an event for each of its recipients.
    pub fn add(&mut self, event: &Event, now: Instant) {
        for destination in
            event.recipients.iter().flat_map(|own| Destination::all_of(own)).map(Arc::new)
        {
            let receiver = self.receivers.entry(destination.clone()).or_default();
            if event.state == EventState::Start && receiver.waiting >= MOST_WAITING {
                receiver.refused.insert(event.id.clone());
            }
            if receiver.refused.contains(&event.id) {
                give_up(
                    &destination,
                    event,
                    &format!("{MOST_WAITING} events are waiting for it"),
                    &self.stats,
                );
                if event.state == EventState::End {
                    receiver.refused.remove(&event.id);
                }
                continue;
            }
            let undelivered =
                Undelivered { event: event.clone(), destination, since: Time::now(), failures: 0 };
            self.insert(self.next_number, undelivered, now);
            self.next_number += 1;
        }
    }

    /// Makes the entries that the new `events` would wait behind due at once. A program's start is
    /// not hurried, since it has only a few attempts.
    pub fn hurry_for(&mut self, events: &[Event], now: Instant) {
        let keys: HashSet<_> = events.iter().map(key_of).collect();
        for entry in self.entries.values_mut() {
            let Undelivered { event, destination, .. } = &entry.undelivered;
            if keys.contains(&key_of(event)) && !is_programs_start(destination, event) {
                entry.due = entry.due.min(now);
            }
        }
    }

    /// Queues the events that the previous run left. They go before all others, and are due at
    /// once.
    pub fn take_over(&mut self, undelivered: Vec<Undelivered>, now: Instant) {
        (0..).zip(undelivered).for_each(|(number, one)| self.insert(number, one, now));
    }

    fn insert(&mut self, number: u64, undelivered: Undelivered, due: Instant) {
        self.receivers.entry(undelivered.destination.clone()).or_default().waiting += 1;
        self.entries.insert(number, Entry { undelivered, due, is_under_way: false });
    }

    fn remove(&mut self, number: u64) -> Option<Undelivered> {
        let undelivered = self.entries.remove(&number)?.undelivered;
        self.receivers.get_mut(&undelivered.destination)?.waiting -= 1;
        Some(undelivered)
    }

    /// Redirects waiting events to their alert's current program or webhook, since a reload may
    /// have mended a wrong one.
    pub fn readdress(&mut self, parameters: &Parameters, now: Instant) {
        let new_destination = |(&number, entry): (&u64, &Entry)| {
            let Undelivered { event, destination, .. } = &entry.undelivered;
            let mut present = Destination::all_of(&parameters.rule_of(event)?.recipients);
            let alike = present.find(|other| other.is_program() == destination.is_program())?;
            (alike != **destination).then(|| (number, Arc::new(alike)))
        };
        for (number, destination) in
            self.entries.iter().filter_map(new_destination).collect::<Vec<_>>()
        {
            if let Some(undelivered) = self.remove(number) {
                self.insert(number, Undelivered { destination, ..undelivered }, now);
            }
        }
    }

    pub fn undelivered(&self) -> Vec<Undelivered> {
        self.entries.values().map(|entry| entry.undelivered.clone()).collect()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Returns the destinations that have events waiting, each with the reason for its last
    /// failure. The reason is empty if there was none, or a retry has succeeded since.
    pub fn behind(&self) -> impl Iterator<Item = (&Destination, &str)> {
        let behind = self.receivers.iter().filter(|(_, receiver)| receiver.waiting > 0);
        behind.map(|(destination, receiver)| (&**destination, receiver.last_failure.as_str()))
    }

    /// Shortens the wait between chat messages at exit, when no more events will come to share one.
    pub fn stop_gathering(&mut self) {
        self.receivers.values_mut().for_each(|receiver| receiver.limiter.stop_gathering());
    }

    /// Returns the attempts to begin now. Each must be passed back to [`Self::conclude`].
    pub fn due_attempts(&mut self, now: Instant) -> Vec<Attempt> {
        let mut attempts: Vec<Attempt> = Vec::new();
        let mut blocked = HashSet::default();
        for (&number, entry) in &mut self.entries {
            let Undelivered { event, destination, failures, .. } = &entry.undelivered;
            let key = (&**destination, key_of(event));
            if !blocked.insert(key) || entry.is_under_way {
                continue;
            }
            let batching = destination.batching();
            let is_begun = |attempt: &&mut Attempt| {
                batching != Batching::One && attempt.destination == *destination
            };
            let attempt = match attempts.iter_mut().find(is_begun) {
                Some(begun) => begun,
                None if now < entry.due => continue,
                None => {
                    let limiter =
                        &mut self.receivers.entry(destination.clone()).or_default().limiter;
                    let Some(under_way) = limiter.begin(batching, *failures > 0, now) else {
                        continue;
                    };
                    attempts.push_mut(Attempt {
                        destination: destination.clone(),
                        events: Vec::new(),
                        entries: Vec::new(),
                        under_way,
                    })
                }
            };
            attempt.events.push(event.clone());
            attempt.entries.push(number);
            entry.is_under_way = true;
            if batching == Batching::Chat {
                // A message can tell of a start and then of its end.
                blocked.remove(&key);
            }
        }
        attempts
    }

    /// Returns an attempt that tells Alertmanager of open alerts again. Returns `None` if the
    /// destination has events waiting, or cannot take an attempt now.
    pub fn repetition(
        &mut self,
        destination: Destination,
        starts: Vec<Event>,
        now: Instant,
    ) -> Option<Attempt> {
        let destination = Arc::new(destination);
        let receiver = self.receivers.entry(destination.clone()).or_default();
        if receiver.waiting > 0 {
            return None;
        }
        let under_way = receiver.limiter.begin(Batching::Alertmanager, false, now)?;
        Some(Attempt { destination, events: starts, entries: Vec::new(), under_way })
    }

    /// Records an attempt's result. Its events are removed if it succeeded, and otherwise retried
    /// or given up.
    pub fn conclude(&mut self, attempt: &Attempt, result: Result<(), Failure>, now: Instant) {
        let Attempt { destination, under_way, .. } = attempt;
        let receiver = self.receivers.entry(destination.clone()).or_default();
        receiver.limiter.end(*under_way, destination.batching(), &result, now);
        let Err(failure) = result else {
            if under_way.is_retry && !std::mem::take(&mut receiver.last_failure).is_empty() {
                log::info!("{destination} takes events again");
            }
            for number in self.entries_of(attempt) {
                self.remove(number);
            }
            return;
        };
        if !failure.is_final && (receiver.warning.is_due() || receiver.last_failure != failure.why)
        {
            log::warn!("{destination} failed, and will be tried again: {}", failure.why);
            receiver.last_failure = failure.why.clone();
        }
        for number in self.entries_of(attempt) {
            self.note_failure(number, &failure, now);
        }
    }

    /// Returns the numbers of the attempt's entries, except those that have been redirected
    /// meanwhile.
    fn entries_of(&self, attempt: &Attempt) -> Vec<u64> {
        let is_its = |number: &u64| {
            self.entries
                .get(number)
                .is_some_and(|entry| entry.undelivered.destination == attempt.destination)
        };
        attempt.entries.iter().copied().filter(is_its).collect()
    }

    /// Schedules an entry's next attempt, or gives the entry up.
    fn note_failure(&mut self, number: u64, failure: &Failure, now: Instant) {
        let Some(entry) = self.entries.get_mut(&number) else { return };
        let Undelivered { event, destination, since, failures } = &mut entry.undelivered;
        entry.due = now + PAUSES[(*failures as usize).min(PAUSES.len() - 1)];
        entry.is_under_way = false;
        *failures += 1;
        let has_had_enough =
            is_programs_start(destination, event) && *failures >= ATTEMPTS_OF_A_PROGRAMS_START;
        if failure.is_final || has_had_enough || Time::now().since(*since) >= GIVE_UP_AFTER {
            give_up(destination, event, &failure.why, &self.stats);
            self.remove(number);
        }
    }
}

/// Returns the alert and the host. Events with the same key are delivered in order.
fn key_of(event: &Event) -> (&str, HostName) {
    (&event.alert, event.host)
}

fn is_programs_start(destination: &Destination, event: &Event) -> bool {
    destination.is_program() && event.state == EventState::Start
}

fn give_up(destination: &Destination, event: &Event, why: &str, stats: &Stats) {
    stats.count(Occurrence::UndeliveredEvent, 1);
    log::error!(
        "{destination} did not get the event of alert {} for {}: {why}",
        event.alert,
        event.host
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::alert::delivery::trial_events;
    use crate::config::Config;

    /// Gives the outbox a start and an end for each of two hosts, and runs it for two minutes.
    /// Returns each attempt as its millisecond, host and state. An `answer` of `None` leaves an
    /// attempt hanging.
    fn attempts(
        recipient: &str,
        answer: impl Fn(u64, &Event) -> Option<Result<(), Failure>>,
    ) -> Vec<String> {
        let setting = format!("alert=[{{name='a',above=1,{recipient}}}]");
        let alerts = Config::with(&[&setting]).unwrap().resolve().report.alerts.clone();
        let mut outbox = Outbox::new(Arc::default());
        let origin = Instant::now();
        for event in trial_events(&alerts.rules[0]) {
            for host in [1, 2] {
                let host = HostName(std::net::IpAddr::from([10, 0, 0, host]).into());
                outbox.add(&Event { host, ..event.clone() }, origin);
            }
        }
        let mut all = Vec::new();
        for millis in (0..120_000).step_by(100) {
            let now = origin + Duration::from_millis(millis);
            for attempt in outbox.due_attempts(now) {
                let event = &attempt.events[0];
                all.push(format!(
                    "{millis} {} {}",
                    event.host.to_string().replace("10.0.0.", ""),
                    event.state
                ));
                if let Some(result) = answer(millis, event) {
                    outbox.conclude(&attempt, result, now);
                }
            }
        }
        all
    }

    fn fails_if(fails: bool) -> Option<Result<(), Failure>> {
        Some(if fails { Err(anyhow::anyhow!("no").into()) } else { Ok(()) })
    }

    fn is_first(event: &Event) -> bool {
        event.host.to_string() == "10.0.0.1"
    }

    #[test]
    fn a_program_gets_four_attempts_at_a_start_and_more_at_an_end_and_others_do_not_wait() {
        let all =
            attempts("exec=['x']", |millis, event| fails_if(is_first(event) && millis < 60_000));
        let expected = "0 1 start, 100 2 start, 200 2 end, 500 1 start, 2500 1 start, 10500 1 start, \
            10600 1 end, 11100 1 end, 13100 1 end, 21100 1 end, 36100 1 end, 66100 1 end";
        assert_eq!(all.join(", "), expected);
    }

    #[test]
    fn an_attempt_that_hangs_holds_up_other_hosts_for_a_second_and_its_own_end_for_good() {
        let all =
            attempts("webhook='http://localhost'", |_, event| (!is_first(event)).then_some(Ok(())));
        assert_eq!(all, ["0 1 start", "1000 2 start", "1100 2 end"]);
    }
}
