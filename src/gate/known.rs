//! The peers that hosts had before an attack, and those that they want to hear from during one.
//!
//! A peer goes in at its first sampled packet, with the time. A gate trusts it only if that was
//! [`LEARNING_SECONDS`] before the alert. So an attack's first seconds make nobody known, and the worker
//! takes them out again once the alert has started.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use foldhash::HashMap;
use sketch::simd::{ON_ANY_CPU, Simd};
use wire::packet::End;

use super::clock::Seconds;
use super::keys::{HostId, OF_NEIGHBOURHOOD};
use super::sets::{FREE, Set, Sets, find, highest};

/// How long before the slice of an alert's start a peer must have come, to be known.
pub const LEARNING_SECONDS: u64 = 10;
/// A peer is forgotten when it has been silent for this long.
pub const KEPT_SECONDS: u64 = 12 * 3600;
/// With three cells for each peer, one peer in a thousand finds its set full.
pub const CELLS_FOR_EACH_PEER: usize = 3;
/// A gate renews a known peer's stamp at most this often, since a write takes the line from other lcores.
const RENEW_AFTER_SECONDS: u64 = 60;

// A cell, from the top: 23 bits of the peer's hash, 16 of the host's label, 3 flags, and a stamp of `Seconds`.
const LABEL_SHIFT: u32 = 25;
const PEER_SHIFT: u32 = 41;
const TAG: u64 = u64::MAX << LABEL_SHIFT;
/// The peer came back after it had become known. Nothing pushes a regular out.
const REGULAR: u64 = 1 << 24;
/// By the host's end of its packets, the peer is wanted.
const WANTED: [u64; 2] = [1 << 23, 1 << 22];
const FLAGS: u64 = REGULAR | WANTED[0] | WANTED[1];

pub struct KnownPeers {
    pub sets: Sets,
    /// The age from which no alert can take a new peer's standing away: the slice in which it came has
    /// ended, and [`LEARNING_SECONDS`] more have passed.
    settled_after: u64,
}

#[inline(always)]
fn tag_of(host: HostId, peer: u64) -> u64 {
    // One bit is always set, so that no tag is 0.
    (peer | 1) << PEER_SHIFT | u64::from(host.label()) << LABEL_SHIFT
}

#[inline(always)]
pub fn is_live(cell: u64, second: u64) -> bool {
    cell != FREE && Seconds::age(cell, second) <= KEPT_SECONDS
}

impl KnownPeers {
    pub fn new(peers: usize, slice_seconds: u64) -> Result<Self> {
        let settled_after = LEARNING_SECONDS + slice_seconds + 1;
        Ok(Self { sets: Sets::new(peers * CELLS_FOR_EACH_PEER)?, settled_after })
    }

    /// Returns whether a gate knows a peer: it is a regular, or came before the second `learned_before`,
    /// or is wanted by packets that have the host at `host_end`.
    #[inline(always)]
    pub fn has(
        &self,
        simd: impl Simd,
        host: HostId,
        peer: u64,
        host_end: End,
        learned_before: u64,
        second: u64,
    ) -> bool {
        let Some((cell, value)) = find(simd, self.sets.of(peer), tag_of(host, peer), TAG) else {
            return false;
        };
        let age = Seconds::age(value, second);
        let came_before = value & FLAGS == 0 && age > second.saturating_sub(learned_before);
        let is_known = came_before || value & (REGULAR | WANTED[host_end as usize]) != 0;
        if !is_known || age > KEPT_SECONDS {
            return false;
        }
        if age >= RENEW_AFTER_SECONDS {
            cell.store(
                Seconds::stamped(value | if came_before { REGULAR } else { 0 }, second),
                Relaxed,
            );
        }
        true
    }

    /// Notes a packet between a host that has no alert and a peer.
    #[inline]
    pub fn learn(&self, host: HostId, peer: u64, second: u64) {
        let set = self.sets.of(peer);
        let tag = tag_of(host, peer);
        if let Some((cell, value)) = find(ON_ANY_CPU, set, tag, TAG) {
            if !is_live(value, second) {
                cell.store(Seconds::stamped(tag, second), Relaxed);
            } else if Seconds::age(value, second) >= self.settled_after {
                cell.store(Seconds::stamped(value | REGULAR, second), Relaxed);
            }
            return;
        }
        // A full set takes one newcomer, and no more until that one has settled. So a flood that has yet
        // to raise its alert pushes out hardly anyone.
        let has_newcomer = set.iter().any(|cell| self.is_newcomer(cell.load(Relaxed), second));
        let (cell, score) = highest(set, |value| match value {
            _ if !is_live(value, second) => KEPT_SECONDS + 2,
            _ if has_newcomer || value & REGULAR != 0 => 0,
            _ => Seconds::age(value, second) + 1,
        });
        if score > 0 {
            cell.store(Seconds::stamped(tag, second), Relaxed);
        }
    }

    /// Notes that the host wants to hear from a peer, by packets that have the host at `host_end`.
    #[inline(always)]
    pub fn want(&self, simd: impl Simd, host: HostId, peer: u64, host_end: End, second: u64) {
        let set = self.sets.of(peer);
        let tag = tag_of(host, peer);
        let flag = WANTED[host_end as usize];
        if let Some((cell, value)) = find(simd, set, tag, TAG) {
            if value & flag == 0 || Seconds::age(value, second) >= RENEW_AFTER_SECONDS {
                cell.store(Seconds::stamped(self.kept_of(value, second) | flag, second), Relaxed);
            }
            return;
        }
        // Who makes room, last first: never a regular; a peer that came once; a wanted one; a newcomer.
        let rank = |value: u64| match value {
            _ if !is_live(value, second) => 4,
            _ if self.is_newcomer(value, second) => 3,
            _ if value & REGULAR != 0 => 0,
            _ if value & FLAGS != 0 => 2,
            _ => 1,
        };
        let (cell, score) = highest(set, |value| rank(value) << 32 | Seconds::age(value, second));
        if score >> 32 > 0 {
            cell.store(Seconds::stamped(tag | flag, second), Relaxed);
        }
    }

    /// Returns what is to stay of a cell whose stamp is about to be renewed. A peer that was known by its
    /// stamp alone becomes a regular.
    fn kept_of(&self, value: u64, second: u64) -> u64 {
        match value {
            _ if !is_live(value, second) => value & TAG,
            _ if value & FLAGS == 0 && !self.is_newcomer(value, second) => value | REGULAR,
            _ => value,
        }
    }

    #[inline(always)]
    fn is_newcomer(&self, value: u64, second: u64) -> bool {
        value != FREE && value & FLAGS == 0 && Seconds::age(value, second) < self.settled_after
    }

    /// Forgets the peers that first came from some second on: to each of the `hosts`, and to all hosts of each of
    /// the `neighbourhoods`. A few other hosts share those bits of their labels, and learn their latest
    /// newcomers again.
    pub fn forget_since(
        &self,
        hosts: impl Iterator<Item = (HostId, u64)>,
        neighbourhoods: impl Iterator<Item = (HostId, u64)>,
        second: u64,
    ) {
        let of_hosts = oldest_by_label(hosts, u16::MAX, second);
        let of_neighbourhoods = oldest_by_label(neighbourhoods, OF_NEIGHBOURHOOD, second);
        let Some(&oldest) = of_hosts.values().chain(of_neighbourhoods.values()).max() else {
            return;
        };
        free_where(self.sets.all(), |value| {
            let age = Seconds::age(value, second);
            let label = (value >> LABEL_SHIFT) as u16;
            let most =
                || of_hosts.get(&label).max(of_neighbourhoods.get(&(label & OF_NEIGHBOURHOOD)));
            age <= oldest && value & FLAGS == 0 && most().is_some_and(|&most| age <= most)
        });
    }

    /// Erases the peers of some sets that have been silent for too long.
    pub fn erase_expired(&self, sets: Range<usize>, second: u64) {
        free_where(&self.sets.all()[sets], |value| !is_live(value, second));
    }

    /// Takes back a cell that was saved from set `number` of a table of `all_sets`. In a table of another
    /// size the peer may belong in any of several sets, so each gets a copy.
    pub fn restore(&self, number: u64, all_sets: u64, value: u64, second: u64) {
        let sets = self.sets.all();
        let first = number * sets.len() as u64 / all_sets;
        let end = ((number + 1) * sets.len() as u64).div_ceil(all_sets);
        for set in sets.get(first as usize..end as usize).unwrap_or_default() {
            let (cell, score) = highest(set, |own| match own {
                _ if !is_live(own, second) => 2,
                _ => u64::from(own & REGULAR < value & REGULAR),
            });
            if score > 0 {
                cell.store(value, Relaxed);
            }
        }
    }
}

/// Returns the greatest age that the `hosts`' seconds have, by the `bits` of their labels.
fn oldest_by_label(
    hosts: impl Iterator<Item = (HostId, u64)>,
    bits: u16,
    second: u64,
) -> HashMap<u16, u64> {
    let mut ages = HashMap::<u16, u64>::default();
    for (host, since) in hosts {
        let age = ages.entry(host.label() & bits).or_default();
        *age = second.saturating_sub(since).max(*age);
    }
    ages
}

/// Frees the cells that hold something for which `is_unwanted` is true.
fn free_where(sets: &[Set], is_unwanted: impl Fn(u64) -> bool) {
    for cell in sets.as_flattened() {
        let value = cell.load(Relaxed);
        if value != FREE && is_unwanted(value) {
            // If an lcore has just written to the cell, its entry stays.
            let _ = cell.compare_exchange(value, FREE, Relaxed, Relaxed);
        }
    }
}
