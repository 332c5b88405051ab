//! The events that are yet to be delivered, in a [`Queue`] for each destination.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;

use super::destination::Destination;
use super::failure::Failure;
use super::queue::{Attempt, Queue};
use super::{Amendments, Undelivered};
use crate::alert::{Event, Parameters, SavedAlert};
use crate::stats::Stats;
use crate::support::time::Time;
use crate::support::values::HostName;

/// Events from before a restart come first, and get the numbers below this.
const FIRST_NEW_NUMBER: u64 = 1 << 32;

pub struct Outbox {
    queues: HashMap<Arc<Destination>, Queue>,
    next_number: u64,
    stats: Arc<Stats>,
}

impl Outbox {
    pub fn new(stats: Arc<Stats>) -> Self {
        Self { queues: HashMap::default(), next_number: FIRST_NEW_NUMBER, stats }
    }

    fn queue_of(&mut self, destination: Arc<Destination>, now: Instant) -> &mut Queue {
        let new = || Queue::new(destination.clone(), self.stats.clone(), now);
        self.queues.entry(destination.clone()).or_insert_with(new)
    }

    /// Queues an event for each of its recipients.
    pub fn add(&mut self, event: &Event, now: Instant) {
        for destination in event.recipients.iter().flat_map(|own| Destination::all_of(own)) {
            let number = self.next_number;
            self.next_number += 1;
            self.queue_of(Arc::new(destination), now).add(number, event, now);
        }
    }

    /// Tells each queue which of its alerts are open.
    pub fn set_open(&mut self, open: &[SavedAlert], now: Instant) {
        let mut starts = HashMap::<Destination, HashMap<HostName, Vec<Event>>>::default();
        for SavedAlert { start, evidence, recipients, .. } in open {
            for destination in recipients.iter().flat_map(|own| Destination::all_of(own)) {
                let of_host = starts.entry(destination).or_default().entry(start.host).or_default();
                of_host.push(Event { evidence: evidence.clone(), ..start.clone() });
            }
        }
        for (destination, queue) in &mut self.queues {
            queue.set_open(starts.remove(destination).unwrap_or_default());
        }
        for (destination, starts) in starts {
            self.queue_of(Arc::new(destination), now).set_open(starts);
        }
    }

    /// Queues the events that the previous run left. They go before all others, and are tried as
    /// new ones are. Only a program's start keeps the count of its failures.
    pub fn take_over(&mut self, left: Vec<Undelivered>, now: Instant) {
        for (number, mut undelivered) in (0..).zip(left) {
            undelivered.since = Time::now();
            if !undelivered.is_programs_start() {
                undelivered.failures = 0;
            }
            self.queue_of(undelivered.destination.clone(), now).insert(number, undelivered, now);
        }
    }

    /// Redirects waiting events to their alert's current program or webhook, since a reload may
    /// have mended a wrong one.
    pub fn readdress(&mut self, parameters: &Parameters, now: Instant) {
        let mut moved = Vec::new();
        for (destination, queue) in &mut self.queues {
            let mut moves = Vec::new();
            for entry in queue.entries() {
                let Some(rule) = parameters.rule_of(entry.event()) else { continue };
                let mut present = Destination::all_of(&rule.recipients);
                let alike = present.find(|other| other.is_program() == destination.is_program());
                if let Some(new) = alike.filter(|alike| alike != &**destination) {
                    moves.push((entry.event().host, entry.number, Arc::new(new)));
                }
            }
            for (host, number, destination) in moves {
                let Some(entry) = queue.remove(host, number) else { continue };
                // The new queue's amendment replaces the event in the journal.
                queue.amendments.remove(&number);
                moved.push((number, Undelivered { destination, ..entry.undelivered }));
            }
        }
        for (number, undelivered) in moved {
            self.queue_of(undelivered.destination.clone(), now).insert(number, undelivered, now);
        }
    }

    /// Returns what has changed since the last call, for the journal.
    pub fn take_amendments(&mut self) -> Amendments {
        self.queues.values_mut().flat_map(|queue| std::mem::take(&mut queue.amendments)).collect()
    }

    pub fn len(&self) -> usize {
        self.queues.values().map(Queue::len).sum()
    }

    pub fn queues(&self) -> impl Iterator<Item = (&Destination, &Queue)> {
        self.queues.iter().map(|(destination, queue)| (&**destination, queue))
    }

    /// Shortens the wait between chat messages at exit, when no more events will come to share one.
    pub fn stop_gathering(&mut self) {
        self.queues.values_mut().for_each(Queue::stop_gathering);
    }

    /// Returns the attempts to begin now. Each must be passed back to [`Self::conclude`].
    pub fn due_attempts(&mut self, now: Instant) -> Vec<Attempt> {
        let mut attempts = Vec::new();
        for queue in self.queues.values_mut() {
            attempts.extend(std::iter::from_fn(|| queue.next_attempt(now)));
        }
        attempts
    }

    pub fn conclude(&mut self, attempt: &Attempt, result: Result<(), Failure>, now: Instant) {
        self.queue_of(attempt.destination.clone(), now).conclude(attempt, result, now);
    }
}
