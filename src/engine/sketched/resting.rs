//! Spares the reading of candidates that are well under their threshold.
//!
//! About half of the candidates that pass the sieve prove to be under their threshold, and most will
//! still be a slice later. One that is well under *rests*: it goes unread until its weight changes, or
//! for a few slices at most. To reach the threshold it needs many new peers, and one of those will
//! almost surely add to its weight.

use anyhow::Result;
use foldhash::HashMap;
use sketch::Host;
use sketch::counting::Target;

use super::selection::Selected;
use crate::engine::Estimate;

/// All resting hosts are read again at least once in this many slices.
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
    slices_since_waking: u32,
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
        let mut awake = Vec::with_capacity(selected.len());
        let mut targets = Vec::with_capacity(selected.len());
        for host in selected {
            let below = rests_below(host);
            if below > 0 && self.hosts.get(&host.target.key.bits()) == Some(&Rest::of(host)) {
                continue;
            }
            // A pool may leave out any count below a target's threshold. With the threshold lowered, a
            // missing count proves that its host may rest, and so every pool lets the same hosts rest.
            let threshold = if below > 0 { below } else { host.target.threshold };
            targets.push((host.host, Target { threshold, ..host.target }));
            awake.push((host, below));
        }
        let estimates = count(targets)?;

        // The estimates are in the order of their hosts.
        let mut by_host = estimates.chunk_by(|one, next| one.host == next.host).peekable();
        for (host, below) in awake {
            let own = by_host.next_if(|own| own[0].host == host.host).unwrap_or_default();
            if below > 0 && own.iter().all(|estimate| estimate.count.count < below) {
                self.hosts.insert(host.target.key.bits(), Rest::of(host));
            }
        }
        Ok(estimates)
    }

    /// Starts the next slice. If weights have just fallen, every rest ends: a weight could grow back to
    /// what it was, and so hide new peers.
    pub fn next_slice(&mut self, have_weights_fallen: bool) {
        self.slices_since_waking += 1;
        if have_weights_fallen || self.slices_since_waking == LONGEST_REST {
            self.hosts.clear();
            self.slices_since_waking = 0;
        }
    }
}
