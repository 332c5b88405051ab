//! Chooses the candidates that are worth reading at the end of a slice.

use std::cmp::Reverse;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use sketch::Host;
use sketch::candidates::{Candidate, Candidates};
use sketch::counting::{Counting, Target};
use sketch::sieve::{ExpectedWeight, THRESHOLD_WHILE_SHEDDING, peers_to_gain_weight};
use sketch::survey::{Probe, ReadPool, Reading};

use crate::engine::Query;

/// Up to this many candidates cost so little to read that the sieve is lenient, and none rests or is cut.
pub const FEW: usize = 1024;
/// How far below the mean weight at the threshold a candidate is still read, in standard deviations:
/// when there are few candidates, and when there are many.
const LENIENT: f64 = 5.0;
const STRICT: f64 = 2.1;
/// Candidates that are read for each host that a report has room for. On a backbone, two or three
/// pass the sieve for each host over the threshold.
const READS_FOR_EACH_HOST: usize = 3;

/// A candidate that has passed the sieve.
pub struct Selected {
    pub host: Host,
    pub target: Target,
    pub weight: u32,
    /// Whether its weight alone puts it over its threshold.
    is_likely: bool,
}

/// The outcome of [`select`].
pub struct Selection {
    /// The hosts to read, largest first as far as is known.
    pub hosts: Vec<Selected>,
    /// How many more passed the sieve, and were left out for lack of time.
    pub cut: usize,
}

/// Says how heavy a candidate must be in this slice.
pub struct Sieve {
    pub slots: u32,
    /// The threshold for which the window's pairs were sampled.
    pub sampled_for: u64,
    /// Whether a source shed work during the window, and so sampled fewer.
    pub has_shed: bool,
}

impl Sieve {
    fn expected(&self, peers: u64) -> ExpectedWeight {
        ExpectedWeight::new(peers, self.slots, self.sampled_for)
    }

    /// Returns the least weight at which a host with this `threshold` is read.
    fn least_weight(&self, threshold: u64, caution: f64) -> u32 {
        let usual = self.expected(threshold).least_weight(caution);
        if !self.has_shed {
            return usual;
        }
        // Hosts too small to be found while shedding do not lower the least weight: overload is no
        // time to read more candidates.
        let peers = threshold.max(THRESHOLD_WHILE_SHEDDING);
        let sampled_for = self.sampled_for.max(THRESHOLD_WHILE_SHEDDING);
        usual.min(ExpectedWeight::new(peers, self.slots, sampled_for).least_weight(caution))
    }

    /// Returns the least weight that is read when there are many candidates.
    pub fn strict_least_weight(&self, threshold: u64) -> u32 {
        self.least_weight(threshold, STRICT)
    }

    /// Returns the count below which a host is so far under its threshold that its weight would grow
    /// before it got there. That is 0 for a host whose weight is already typical of the threshold. Such
    /// a weight may be left from peers that have gone, and then new peers would hit the same buckets.
    pub fn count_to_rest_below(&self, host: &Selected) -> u64 {
        if host.is_likely {
            return 0;
        }
        host.target.threshold.saturating_sub(peers_to_gain_weight(
            host.weight,
            self.slots,
            self.sampled_for,
        ))
    }

    /// Returns the candidates that may be over their threshold, heaviest first, less the watched hosts.
    fn sift(&self, candidates: &Candidates, query: &Query) -> Vec<Selected> {
        let mut caution = STRICT;
        let mut found = candidates.at_least(self.least_weight(query.lowest_threshold, STRICT));
        if found.len() <= FEW {
            let more = candidates.at_least(self.least_weight(query.lowest_threshold, LENIENT));
            if more.len() <= FEW {
                caution = LENIENT;
                found = more;
            }
        }
        let watched: HashSet<&Host> = query.watched.iter().collect();
        let mut by_threshold = HashMap::default();
        let mut selected = Vec::with_capacity(found.len());
        for Candidate { host, key, weight } in found {
            let threshold = (query.threshold)(host);
            let (least_weight, typical) = *by_threshold.entry(threshold).or_insert_with(|| {
                (self.least_weight(threshold, caution), self.expected(threshold).mean as u32)
            });
            if weight >= least_weight && !watched.contains(&host) {
                let target = Target { key, threshold };
                selected.push(Selected { host, target, weight, is_likely: weight >= typical });
            }
        }
        selected
    }
}

/// Returns the hosts to read, within what `query.most_hosts` leaves time for.
pub fn select(
    candidates: &Candidates,
    sieve: &Sieve,
    query: &Query,
    counting: &Counting,
    pool: &mut dyn ReadPool,
) -> Result<Selection> {
    if query.most_hosts == 0 {
        return Ok(Selection { hosts: Vec::new(), cut: 0 });
    }
    let mut hosts = sieve.sift(candidates, query);
    let passed = hosts.len();
    let most_hosts = query.most_hosts.max(FEW);
    if hosts.iter().filter(|host| host.is_likely).count() > most_hosts {
        hosts = largest(hosts, most_hosts, counting, pool)?;
    }
    hosts.truncate(most_hosts.saturating_mul(READS_FOR_EACH_HOST));
    Ok(Selection { cut: passed - hosts.len(), hosts })
}

/// Keeps a few more than the `most_hosts` largest. Weights are too coarse to pick them, so each round
/// reads more slots of fewer hosts, and all together cost one whole read of `most_hosts` hosts.
fn largest(
    mut hosts: Vec<Selected>,
    most_hosts: usize,
    counting: &Counting,
    pool: &mut dyn ReadPool,
) -> Result<Vec<Selected>> {
    const FEWEST_SLOTS: u32 = 64;
    let all_slots = pool.layout().placement.slots;
    hosts.truncate(16 * most_hosts);
    // Each round reads one in `divisor` of a tier's slots, and keeps the `keep` fullest hosts.
    for (divisor, keep) in [(32, 4 * most_hosts), (8, most_hosts + most_hosts / 4)] {
        let slots = (all_slots / divisor).max(FEWEST_SLOTS);
        hosts = fullest(hosts, keep, slots, counting, pool)?;
    }
    Ok(hosts)
}

/// Keeps the `keep` hosts that have written to the most of their first `slots` slots. If more hosts
/// than that have filled them all, the next tier decides among those.
fn fullest(
    mut hosts: Vec<Selected>,
    keep: usize,
    slots: u32,
    counting: &Counting,
    pool: &mut dyn ReadPool,
) -> Result<Vec<Selected>> {
    let slots_in_tier = pool.layout().placement.slots;
    let (tiers, slices) = counting.telling_tiers();
    for tier in tiers {
        let probe = |host: &Selected| Probe::new(host.target.key.item(tier * slots_in_tier), slots);
        let probes: Vec<Probe> = hosts.iter().map(probe).collect();
        let mut ranked: Vec<_> = pool.survey(&probes, &[slices])?.into_iter().zip(hosts).collect();
        // In whole hits, so that ties keep the order that they had.
        let hits = |reading: &Reading| (reading.load() * f64::from(slots)).round() as u64;
        ranked.sort_by_key(|(reading, _)| Reverse((reading.survivors == 0, hits(reading))));
        let full = ranked.partition_point(|(reading, _)| reading.survivors == 0);
        hosts = ranked.into_iter().take(keep.max(full)).map(|(_, host)| host).collect();
        if full <= keep {
            break;
        }
    }
    hosts.truncate(keep);
    Ok(hosts)
}
