//! One exporter's data that has come before its template.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::templates::TemplateName;
use crate::support::time::Slice;

pub struct HeldSet {
    pub name: TemplateName,
    pub port: u16,
    pub came_in: Slice,
    /// How many records all exporters had sent by then.
    pub records_then: u64,
    pub bytes: Box<[u8]>,
}

impl HeldSet {
    fn memory(&self) -> usize {
        // Its share of the queue and of the table, whose nodes may be half empty, is at most about this.
        let bookkeeping = 4 * size_of::<Self>();
        size_of::<Self>() + bookkeeping + self.bytes.len()
    }
}

#[derive(Default)]
pub struct Held {
    /// They are numbered as they come.
    sets: BTreeMap<u64, HeldSet>,
    by_name: HashMap<TemplateName, VecDeque<u64>>,
    pub memory: usize,
}

impl Held {
    pub fn add(&mut self, set: HeldSet) {
        let number = self.sets.last_key_value().map_or(0, |(last, _)| last + 1);
        self.by_name.entry(set.name).or_default().push_back(number);
        self.memory += set.memory();
        self.sets.insert(number, set);
    }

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

    /// The templates that it waits for.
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

    fn give_back_room(&mut self) {
        if self.by_name.len() < self.by_name.capacity() / 4 {
            self.by_name.shrink_to_fit();
        }
    }
}
