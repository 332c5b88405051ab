//! One exporter's data that has come before its template.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::templates::TemplateName;
use crate::support::time::Slice;

/// A data set that waits for its template.
pub struct HeldSet {
    pub name: TemplateName,
    /// The exporter's source port.
    pub port: u16,
    pub came_in: Slice,
    /// How many records of all exporters had been counted when the set came.
    pub records_then: u64,
    pub bytes: Box<[u8]>,
}

impl HeldSet {
    /// Returns about how many bytes the set takes, with its bookkeeping.
    fn memory(&self) -> usize {
        // This is a rough upper bound on the set's share of the queue and of the table, whose nodes
        // may be half empty.
        let bookkeeping = 4 * size_of::<Self>();
        size_of::<Self>() + bookkeeping + self.bytes.len()
    }
}

/// The sets that one exporter has waiting, which can be taken out by age or by template.
#[derive(Default)]
pub struct Held {
    /// The sets, under numbers that rise in the order of arrival.
    sets: BTreeMap<u64, HeldSet>,
    /// The numbers of the sets that wait for each template, oldest first.
    by_name: HashMap<TemplateName, VecDeque<u64>>,
    /// The sum of [`HeldSet::memory`] over all sets.
    pub memory: usize,
}

impl Held {
    pub fn add(&mut self, set: HeldSet) {
        let number = self.sets.last_key_value().map_or(0, |(last, _)| last + 1);
        self.by_name.entry(set.name).or_default().push_back(number);
        self.memory += set.memory();
        self.sets.insert(number, set);
    }

    /// Returns the slice in which the oldest set came, or `None` if no set is held.
    pub fn oldest(&self) -> Option<Slice> {
        self.sets.first_key_value().map(|(_, set)| set.came_in)
    }

    pub fn drop_oldest(&mut self) {
        let Some((_, set)) = self.sets.pop_first() else { return };
        self.memory -= set.memory();
        let numbers = self.by_name.entry(set.name).or_default();
        numbers.pop_front();
        if numbers.is_empty() {
            self.by_name.remove(&set.name);
        } else if numbers.len() < numbers.capacity() / 4 {
            numbers.shrink_to_fit();
        }
        self.give_back_room();
    }

    /// Returns the templates that sets are waiting for.
    pub fn names(&self) -> Vec<TemplateName> {
        self.by_name.keys().copied().collect()
    }

    /// Takes out the sets of one template, oldest first.
    pub fn release(&mut self, name: TemplateName) -> Vec<HeldSet> {
        let numbers = self.by_name.remove(&name).unwrap_or_default();
        let released: Vec<HeldSet> =
            numbers.iter().filter_map(|number| self.sets.remove(number)).collect();
        self.memory -= released.iter().map(HeldSet::memory).sum::<usize>();
        self.give_back_room();
        released
    }

    /// Shrinks `by_name` once it is under a quarter full, since `memory` does not count its spare
    /// room.
    fn give_back_room(&mut self) {
        if self.by_name.len() < self.by_name.capacity() / 4 {
            self.by_name.shrink_to_fit();
        }
    }
}
