//! Spares the reading of candidates that are well under their threshold.
//!
//! About half of the candidates that pass the sieve prove to be under their threshold, and most will
//! still be a slice later. So every few slices there is a *review*, in which all are read. One that is
//! well under then *rests* until the next review, or until its weight changes. To reach the threshold
//! it needs many new peers, and one of those will almost surely add to its weight.

use anyhow::Result;
use foldhash::HashMap;
use sketch::Host;
use sketch::counting::Target;

use super::selection::Selected;
use crate::engine::Estimate;

/// The most slices from one review to the next.
const LONGEST_REST: u32 = 10;

/// What a host had when it began to rest. It is read again if either changes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Rest {
    weight: u32,
    threshold: u64,
}

impl Rest {
    fn of(host: &Selected) -> Self {
        Self { weight: host.weight, threshold: host.target.threshold }
    }
}

#[derive(Default)]
pub struct RestingHosts {
    /// By the bits of each host's key.
    hosts: HashMap<u64, Rest>,
    /// `None` while a review is due.
    slices_since_review: Option<u32>,
}

impl RestingHosts {
    /// Has `count` count those of the `selected` hosts that do not rest, and returns its estimates.
    /// `rests_below` returns the count below which a host may rest, which is 0 if it may not.
    pub fn count_others(
        &mut self,
        selected: &[Selected],
        rests_below: impl Fn(&Selected) -> u64,
        count: impl FnOnce(Vec<(Host, Target)>) -> Result<Vec<Estimate>>,
    ) -> Result<Vec<Estimate>> {
        if self.slices_since_review.is_none() {
            return self.review(selected, rests_below, count);
        }
        let is_resting = |host: &Selected| {
            self.hosts.get(&host.target.key.bits()) == Some(&Rest::of(host))
                && rests_below(host) > 0
        };
        let awake = selected.iter().filter(|host| !is_resting(host));
        count(awake.map(|host| (host.host, host.target)).collect())
    }

    /// Counts all the `selected` hosts, and lets those rest that are well under their threshold.
    fn review(
        &mut self,
        selected: &[Selected],
        rests_below: impl Fn(&Selected) -> u64,
        count: impl FnOnce(Vec<(Host, Target)>) -> Result<Vec<Estimate>>,
    ) -> Result<Vec<Estimate>> {
        // A pool may leave out any count below a target's threshold. With the threshold lowered, a
        // missing count proves that its host may rest, and so every pool lets the same hosts rest.
        let target = |host: &Selected| match rests_below(host) {
            0 => host.target,
            lower => Target { threshold: lower, ..host.target },
        };
        let estimates = count(selected.iter().map(|host| (host.host, target(host))).collect())?;

        let mut highest = HashMap::<Host, u64>::default();
        for estimate in &estimates {
            let so_far = highest.entry(estimate.host).or_default();
            *so_far = estimate.count.count.max(*so_far);
        }
        for host in selected {
            if highest.get(&host.host).copied().unwrap_or(0) < rests_below(host) {
                self.hosts.insert(host.target.key.bits(), Rest::of(host));
            }
        }
        self.slices_since_review = Some(0);
        Ok(estimates)
    }

    /// Starts the next slice.
    pub fn next_slice(&mut self) {
        self.slices_since_review = self.slices_since_review.map(|slices| slices + 1);
        if self.slices_since_review >= Some(LONGEST_REST) {
            self.wake_all();
        }
    }

    /// Ends every rest, and makes a review due.
    pub fn wake_all(&mut self) {
        self.hosts.clear();
        self.slices_since_review = None;
    }
}
