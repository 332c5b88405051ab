//! The events of one host that wait for one destination, and which of them goes next.
//!
//! They go one at a time, and in order while the destination works. When it fails, two things
//! matter more than the order: a new attack's start must not wait for an old attack's events, and
//! no old event may undo that start afterwards.

use std::time::Instant;

use foldhash::{HashMap, HashSet};

use super::Undelivered;
use crate::alert::{Event, EventState};
use crate::support::time::Time;

/// An undelivered event, and when to try it next.
pub struct Entry {
    /// Entries are numbered in the order in which they came.
    pub number: u64,
    pub undelivered: Undelivered,
    pub due: Instant,
    /// When its last attempt failed. `None` until one has, since vate started.
    pub failed_at: Option<Instant>,
    pub is_under_way: bool,
}

impl Entry {
    pub fn event(&self) -> &Event {
        &self.undelivered.event
    }

    fn is_start(&self) -> bool {
        self.event().state == EventState::Start
    }

    fn turn(&self) -> Turn {
        Turn { retry_at: self.failed_at.map(|_| self.due), number: self.number }
    }
}

/// An entry's claim to an attempt. First attempts sort before retries, and among themselves in the
/// order in which their events came.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    /// `None` for a first attempt, which is due at once.
    pub retry_at: Option<Instant>,
    pub number: u64,
}

#[derive(Default)]
pub struct Line {
    /// Oldest first.
    entries: Vec<Entry>,
}

impl Line {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn insert(&mut self, entry: Entry) {
        let place = self.entries.partition_point(|other| other.number < entry.number);
        self.entries.insert(place, entry);
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.number == number)
    }

    pub fn remove(&mut self, number: u64) -> Option<Entry> {
        let place = self.entries.iter().position(|entry| entry.number == number)?;
        Some(self.entries.remove(place))
    }

    /// Gives the ends their full time for attempts, which they may have spent behind a later alert.
    pub fn renew_ends(&mut self) {
        for end in self.entries.iter_mut().filter(|entry| !entry.is_start()) {
            end.undelivered.since = Time::now();
        }
    }

    /// Returns the numbers of the updates behind which a later event of their alert waits, and which are
    /// therefore out of date.
    pub fn outdated_updates(&self) -> Vec<u64> {
        let mut later = HashSet::default();
        let mut outdated = Vec::new();
        for entry in self.entries.iter().rev() {
            let is_followed = !later.insert(&entry.event().id);
            if is_followed && entry.event().state == EventState::Update && !entry.is_under_way {
                outdated.push(entry.number);
            }
        }
        outdated
    }

    /// Returns the numbers of the starts that `delivered` has overtaken. They must not follow it.
    pub fn overtaken_by(&self, delivered: &Entry) -> Vec<u64> {
        let is_overtaken = |entry: &&Entry| {
            delivered.is_start()
                && entry.is_start()
                && !entry.is_under_way
                && entry.number < delivered.number
                && entry.event().alert == delivered.event().alert
        };
        self.entries.iter().filter(is_overtaken).map(|entry| entry.number).collect()
    }

    /// Returns the turn of the entry that goes next, or `None` if none may go. `open` has the starts
    /// of the host's open alerts.
    pub fn next_turn(&self, open: &[Event]) -> Option<Turn> {
        if self.entries.iter().any(|entry| entry.is_under_way) {
            return None;
        }
        self.turns_of_starts().chain(self.turns_of_ends(open)).min()
    }

    /// Returns a turn for each alert name that has starts waiting.
    fn turns_of_starts(&self) -> impl Iterator<Item = Turn> {
        let mut oldest_and_newest = HashMap::<&str, (&Entry, &Entry)>::default();
        for start in self.entries.iter().filter(|entry| entry.is_start()) {
            oldest_and_newest.entry(&start.event().alert).or_insert((start, start)).1 = start;
        }
        oldest_and_newest.into_values().map(|(oldest, newest)| turn_between(oldest, newest))
    }

    /// Returns the turns of the ends and updates that may go. Either waits for its own start. It also waits
    /// while the destination knows of a later attack on the host, whose start it might undo.
    fn turns_of_ends(&self, open: &[Event]) -> impl Iterator<Item = Turn> {
        let starts = self.entries.iter().filter(|entry| entry.is_start());
        let waiting: HashSet<&str> = starts.map(|start| &*start.event().id).collect();
        let known = open.iter().filter(|start| !waiting.contains(&*start.id));
        let latest_known = known.map(|start| start.time).max();
        let may_go = move |end: &&Entry| {
            !waiting.contains(&*end.event().id)
                && latest_known.is_none_or(|started| started < end.event().time)
        };
        self.entries.iter().filter(|entry| !entry.is_start()).filter(may_go).map(Entry::turn)
    }
}

/// Chooses between the oldest and the newest start of one alert.
///
/// When the newest is due, the oldest takes its turn, so that a destination that works again gets
/// all events in order. If that attempt fails, the newest goes ahead.
fn turn_between(oldest: &Entry, newest: &Entry) -> Turn {
    let has_had_its_chance = oldest.failed_at.is_some_and(|failed_at| failed_at >= newest.due);
    if has_had_its_chance {
        return newest.turn();
    }
    Turn { number: oldest.number, ..oldest.turn().min(newest.turn()) }
}
