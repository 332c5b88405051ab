//! The exact count: every pair in a hash map, in memory that grows with the window's pairs.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::hash::Hash;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use sketch::Host;
use sketch::hash::{Address, Peer};

use super::{Engine, Estimate, Estimates, Query};
use crate::channel::BatchGuard;

/// The engine of `vate replay --exact`.
pub struct Exact {
    /// The usual pairs, kept small: a measure, an IPv4 host, and an IPv4 peer or a port.
    narrow: PairTable<[u32; 3]>,
    /// All other pairs.
    wide: PairTable<(Host, Peer<u128>)>,
}

impl Exact {
    pub fn new(windows: &[u32]) -> Self {
        Self { narrow: PairTable::new(windows), wide: PairTable::new(windows) }
    }
}

impl Engine for Exact {
    fn name(&self) -> &'static str {
        "exact"
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.narrow.record(&batch.pairs.narrow);
        self.wide.record(&batch.pairs.wide);
        batch.scanned(None);
        Ok(())
    }

    fn estimate(&mut self, query: &Query) -> Result<Estimates> {
        let mut counts = Vec::new();
        let watched = query.watched.iter().collect::<HashSet<_>>();
        for (index, &window) in query.windows.iter().enumerate() {
            // A measure's IPv4 pairs are all of one kind, so no host is in both tables.
            let all = self.narrow.counts(index).chain(self.wide.counts(index));
            let wanted = all
                .filter(|(host, count)| *count >= query.lowest_threshold || watched.contains(host));
            counts.extend(wanted.map(|(host, n)| Estimate {
                host,
                window,
                count: sketch::exact_count(n),
            }));
        }
        Ok(Estimates { counts, ..Default::default() })
    }

    fn preserve(&mut self) -> Result<()> {
        self.narrow.preserve();
        self.wide.preserve();
        Ok(())
    }
}

/// A pair in one of the two forms that a batch holds.
trait ExactPair: Copy + Eq + Hash {
    /// The pair's measure and host, in the form that keys the map of counts.
    type Owner: Copy + Eq + Hash;
    fn owner(self) -> Self::Owner;
    fn host(owner: Self::Owner) -> Host;
}

impl ExactPair for [u32; 3] {
    type Owner = [u32; 2];

    fn owner(self) -> [u32; 2] {
        [self[0], self[1]]
    }

    fn host([measure, address]: [u32; 2]) -> Host {
        Host { measure: measure as u8, address: address.to_ip() }
    }
}

impl ExactPair for (Host, Peer<u128>) {
    type Owner = Host;

    fn owner(self) -> Host {
        self.0
    }

    fn host(owner: Host) -> Host {
        owner
    }
}

/// The pairs of one kind.
struct PairTable<P: ExactPair> {
    /// The number of the current slice. It may wrap, since only differences within a window matter.
    slice: u32,
    /// The slice in which each pair of the longest window was last seen.
    last_seen: HashMap<P, u32>,
    /// The distinct pairs of each slice of the longest window, newest first.
    history: VecDeque<Vec<P>>,
    /// Each window, shortest first, with its hosts' counts.
    windows: Vec<(u32, HashMap<P::Owner, u32>)>,
}

impl<P: ExactPair> PairTable<P> {
    fn new(windows: &[u32]) -> Self {
        let windows = windows.iter().map(|&window| (window, HashMap::default())).collect();
        Self { slice: 0, last_seen: HashMap::default(), history: [Vec::new()].into(), windows }
    }

    /// Adds `pairs` to the current slice, and counts each in the windows that did not have it. The
    /// maps are updated one after another, so that the cache misses of neighbouring pairs overlap.
    fn record(&mut self, pairs: &[P]) {
        let age_of = |pair: &P| match self.last_seen.insert(*pair, self.slice) {
            Some(last) => self.slice.wrapping_sub(last),
            None => u32::MAX,
        };
        let ages: Vec<u32> = pairs.iter().map(age_of).collect();
        let older_than = |age| pairs.iter().zip(&ages).filter(move |(_, was)| **was >= age);
        self.history[0].extend(older_than(1).map(|(pair, _)| pair));
        for (window, counts) in &mut self.windows {
            older_than(*window).for_each(|(pair, _)| *counts.entry(pair.owner()).or_default() += 1);
        }
    }

    /// Starts the next slice, and takes off each window's counts the pairs that leave that window.
    fn preserve(&mut self) {
        self.slice = self.slice.wrapping_add(1);
        self.history.push_front(Vec::new());
        let longest = self.windows.last().map_or(1, |(window, _)| *window);
        for (window, counts) in &mut self.windows {
            for pair in self.history.get(*window as usize).into_iter().flatten() {
                // A pair that has been seen again since is still in the window.
                if self.last_seen.get(pair) != Some(&self.slice.wrapping_sub(*window)) {
                    continue;
                }
                if *window == longest {
                    self.last_seen.remove(pair);
                }
                if let Entry::Occupied(mut count) = counts.entry(pair.owner()) {
                    *count.get_mut() -= 1;
                    if *count.get() == 0 {
                        count.remove();
                    }
                }
            }
        }
        self.history.truncate(longest as usize);
    }

    /// Returns every host with its count, in the window whose index is `window`.
    fn counts(&self, window: usize) -> impl Iterator<Item = (Host, u64)> {
        self.windows[window].1.iter().map(|(&owner, &count)| (P::host(owner), count.into()))
    }
}
