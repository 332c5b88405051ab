//! The hosts' sums in the slice that is being filled, in a table of bounded size.
//!
//! A full table drops its lighter half. A host that comes after that may have been among those, so it
//! starts with the most that one of them had, as [`Sum::dropped`]. This is the method of Space-Saving
//! (Metwally, Agrawal and El Abbadi, 2005). With room for n hosts, it keeps every host that has more
//! than 2/n of the slice's traffic, however many others there are.

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;

use super::sum::Sum;
use crate::channel::PackedHost;

/// A host's sum in one slice. Its bytes are part of the state file's format.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    pub host: PackedHost,
    pub sum: Sum,
}

pub struct OpenSlice {
    sums: HashMap<PackedHost, Sum>,
    most_hosts: usize,
    /// The most that a host can have had which is not in the table.
    pub floor: f64,
}

impl OpenSlice {
    pub fn new(most_hosts: usize) -> Self {
        Self { sums: HashMap::default(), most_hosts, floor: 0.0 }
    }

    pub fn add(&mut self, host: PackedHost, more: Sum) {
        if self.sums.len() >= self.most_hosts {
            self.drop_lighter_half();
        }
        self.sums.entry(host).or_insert(Sum { dropped: self.floor, ..Sum::default() }).add(more);
    }

    fn drop_lighter_half(&mut self) {
        // Emptying the table leaves no tombstones, for which it would in time have to grow.
        let mut all: Vec<(PackedHost, Sum)> = self.sums.drain().collect();
        let half = all.len() / 2;
        let (_, (_, middle), heavier) = all.select_nth_unstable_by(half, |one, other| {
            one.1.at_most().total_cmp(&other.1.at_most())
        });
        self.floor = middle.at_most().max(self.floor);
        self.sums.extend(heavier.iter().copied());
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = Entry> {
        self.sums.iter().map(|(&host, &sum)| Entry { host, sum })
    }

    pub fn clear(&mut self) {
        // Going through a table takes as long as it is large, however little it holds.
        let hosts = self.sums.len();
        self.sums.clear();
        self.sums.shrink_to(4 * hosts);
        self.floor = 0.0;
    }
}
