//! The latest alerts that have ended, as their end events.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use super::Event;
use crate::support::sync::lock;

/// The delivery thread adds to it, the journal saves it, and the HTTP server reads it.
#[derive(Default)]
pub struct History(Mutex<Ends>);

#[derive(Default)]
struct Ends {
    /// Oldest first.
    events: VecDeque<Arc<Event>>,
    ids: HashSet<Arc<str>>,
    /// How many have been added since the start.
    added: u64,
}

impl Ends {
    /// An end can come twice, as when a collector reads a slice again.
    fn push(&mut self, end: Arc<Event>) -> bool {
        if !self.ids.insert(end.id.clone()) {
            return false;
        }
        if self.events.len() == History::MOST
            && let Some(oldest) = self.events.pop_front()
        {
            self.ids.remove(&oldest.id);
        }
        self.events.push_back(end);
        true
    }
}

impl History {
    pub const MOST: usize = 10_000;

    pub fn add(&self, end: Event) {
        let mut ends = lock(&self.0);
        ends.added += u64::from(ends.push(Arc::new(end)));
    }

    /// Takes the ends that earlier runs have saved, oldest first. They go before all others.
    pub fn restore(&self, saved: Vec<Event>) {
        let mut ends = lock(&self.0);
        let own = std::mem::take(&mut ends.events);
        ends.ids.clear();
        for end in saved.into_iter().map(Arc::new).chain(own) {
            ends.push(end);
        }
    }

    /// Returns up to `most` ends, newest first.
    pub fn newest(&self, most: usize) -> Vec<Arc<Event>> {
        lock(&self.0).events.iter().rev().take(most).cloned().collect()
    }

    /// Returns how many ends have been added since the start, and those after the first `added` of
    /// them, oldest first. With `None` it returns all ends.
    pub fn after(&self, added: Option<u64>) -> (u64, Vec<Arc<Event>>) {
        let ends = lock(&self.0);
        let wanted = added.map_or(usize::MAX, |added| (ends.added - added) as usize);
        let older = ends.events.len().saturating_sub(wanted);
        (ends.added, ends.events.iter().skip(older).cloned().collect())
    }
}
