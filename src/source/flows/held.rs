//! One exporter's data that has come before its template.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::templates::TemplateName;
use crate::time::Slice;

pub struct HeldSet {
    pub name: TemplateName,
    pub port: u16,
    pub came_in: Slice,
    pub bytes: Box<[u8]>,
}

impl HeldSet {
    /// With its share of the queue and of the table.
    fn memory(&self) -> usize {
        3 * size_of::<Self>() + self.bytes.len()
    }
}

#[derive(Default)]
pub struct Held {
    /// Oldest first.
    sets: VecDeque<HeldSet>,
    /// How many there are of each template, so that most templates need no search.
    counts: HashMap<TemplateName, usize>,
    pub memory: usize,
}

impl Held {
    pub fn add(&mut self, set: HeldSet) {
        *self.counts.entry(set.name).or_default() += 1;
        self.memory += set.memory();
        self.sets.push_back(set);
    }

    pub fn oldest(&self) -> Option<Slice> {
        self.sets.front().map(|set| set.came_in)
    }

    pub fn drop_oldest(&mut self) {
        let Some(set) = self.sets.pop_front() else { return };
        self.memory -= set.memory();
        let left = self.counts.remove(&set.name).unwrap_or(1) - 1;
        if left > 0 {
            self.counts.insert(set.name, left);
        }
        if self.sets.len() < self.sets.capacity() / 4 {
            self.sets.shrink_to_fit();
            self.counts.shrink_to_fit();
        }
    }

    /// The templates that it waits for.
    pub fn names(&self) -> Vec<TemplateName> {
        self.counts.keys().copied().collect()
    }

    /// Takes out the sets of one template.
    pub fn release(&mut self, name: TemplateName) -> VecDeque<HeldSet> {
        if self.counts.remove(&name).is_none() {
            return VecDeque::new();
        }
        let (released, rest): (VecDeque<_>, _) =
            std::mem::take(&mut self.sets).into_iter().partition(|set| set.name == name);
        self.sets = rest;
        self.counts.shrink_to_fit();
        self.memory -= released.iter().map(HeldSet::memory).sum::<usize>();
        released
    }
}
