//! The sketch as an engine: picks the hosts worth reading, and reads them from a pool.

mod resting;
mod saving;
mod selection;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Error, Result};
use sketch::candidates::Candidates;
use sketch::counting::{Counting, Target};
use sketch::hash::Hasher;
use sketch::placement::Arrangement;
use sketch::survey::ReadPool;
use sketch::threads::{Threads, is_worth_sharing};
use sketch::{Host, MAX_MEASURES, Parameters};

use super::cpu::MemoryPool;
use super::{Engine, Estimate, Estimates, FallbackPool, Pool, Query, Section};
use crate::channel::{BatchGuard, ItemMemory};
use crate::support::memory;
use resting::RestingHosts;
pub use saving::Ages;
use selection::{FEW, Selected, Sieve, select};

/// Slots that one thread can read in a second, with room to spare: a close reads up to three
/// candidates for each host that it reports, and must end within its slice.
const SCATTERED_SLOTS_A_SECOND: f64 = 40e6;
const SLOTS_IN_RUNS_A_SECOND: f64 = 400e6;

/// The pool of a state file of format 1. Its cells cannot be moved to where they would lie in runs,
/// so it is kept for one window: both pools get every write, and counts are read from this one.
struct ScatteredPool {
    pool: MemoryPool,
    /// The age, in slices, of the newest write that the other pool lacks.
    age: u32,
}

/// The engine that counts in fixed memory: a table of candidates, and a pool on any device.
pub struct Sketched {
    parameters: Parameters,
    pool: Box<dyn Pool>,
    fallback: Option<FallbackPool>,
    scattered: Option<ScatteredPool>,
    candidates: Candidates,
    resting: RestingHosts,
    hashers: [Hasher; MAX_MEASURES],
    threads: Threads,
    /// The age of the newest slice in which writes to tier 0 were shed, if that is in the window.
    last_shed: Option<u32>,
}

impl Sketched {
    pub fn new(
        parameters: &Parameters,
        pool: Box<dyn Pool>,
        fallback: Option<FallbackPool>,
        threads: Threads,
    ) -> Result<Self> {
        memory::keep_freed_pages();
        Ok(Self {
            parameters: *parameters,
            pool,
            fallback,
            scattered: None,
            candidates: Candidates::new(parameters.candidates, parameters.slices, threads.clone())?,
            resting: RestingHosts::default(),
            hashers: Hasher::all(parameters),
            threads,
            last_shed: None,
        })
    }

    /// Returns what `age` is `slices` slices later, unless it has then left the longest window.
    fn aged(&self, age: u32, slices: i64) -> Option<u32> {
        let age = i64::from(age).saturating_add(slices).max(0);
        (age < self.parameters.slices.into()).then_some(age as u32)
    }

    /// Returns a checksum of the pool's ranks, by which one engine can be held against another.
    fn checksum(&mut self) -> Result<u32> {
        let cells = self.pool.layout().cells();
        let mut sum = crc32fast::Hasher::new();
        let mut ranks = vec![0; Section::CELLS.min(cells)];
        for first in (0..cells).step_by(ranks.len()) {
            self.pool.export(first, &mut ranks)?;
            sum.update(bytemuck::cast_slice(&ranks));
        }
        Ok(sum.finalize())
    }
}

impl Engine for Sketched {
    fn name(&self) -> &'static str {
        self.pool.name()
    }

    fn register(&mut self, batches: &[ItemMemory]) -> Result<()> {
        self.pool.register(batches)
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        if batch.is_shed {
            self.last_shed = Some(0);
        }
        let samples = &batch.samples[..];
        let scanners = if is_worth_sharing(samples.len()) { self.threads.scanners() } else { 1 };
        let shards = self.candidates.shards(scanners);
        self.threads.deal_out(shards, |shard| shard.observe(samples));
        if let Some(scattered) = &mut self.scattered {
            scattered.pool.up_to_date().write(&batch.items);
        }
        self.pool.scan(batch)
    }

    fn poll(&mut self) -> Result<bool> {
        self.pool.poll()
    }

    fn estimate(&mut self, query: &Query) -> Result<Estimates> {
        if query.windows.is_empty() {
            return Ok(Estimates::default());
        }
        let pool: &mut dyn Pool = match &mut self.scattered {
            Some(scattered) => &mut scattered.pool,
            None => &mut *self.pool,
        };
        let counting = Counting::new(
            pool,
            self.parameters.tiers,
            query.windows,
            self.last_shed,
            self.threads.clone(),
        )?;
        let sieve = Sieve {
            slots: self.parameters.slots,
            sampled_for: query.sampled_for,
            has_shed: self.last_shed.is_some(),
        };
        let selection = select(&self.candidates, &sieve, query, &counting, pool)?;
        let mut count = |hosts: Vec<(Host, Target)>| count(&counting, pool, &hosts, query.windows);

        // A rest ends when a host's weight changes. So none may rest if weights can fall with every slice, or if
        // fewer pairs are sampled because an lcore sheds. In an overfull pool a low count proves nothing, and
        // among few hosts a rest saves nothing.
        let is_restful = selection.hosts.len() > FEW
            && !self.candidates.ages_every_slice()
            && !sieve.has_shed
            && !counting.longest().tier_0_load().is_overfull;
        let rests_below = |host: &Selected| {
            if (query.may_rest)(host.host) { sieve.count_to_rest_below(host) } else { 0 }
        };
        let mut counts = match is_restful {
            true => self.resting.count_others(&selection.hosts, rests_below, &mut count)?,
            false => count(selection.hosts.iter().map(|host| (host.host, host.target)).collect())?,
        };
        let cut = selection.cut + keep_largest(&mut counts, query);
        let watched =
            |&host| (host, Target { key: Hasher::key_of(&self.hashers, host), threshold: 0 });
        counts.extend(count(query.watched.iter().map(watched).collect())?);

        let load = counting.longest().tier_0_load();
        Ok(Estimates {
            counts,
            pool_load: 1.0 - load.vacancy,
            overfull: load.is_overfull,
            crowded: self.candidates.is_crowded(sieve.strict_least_weight(query.lowest_threshold)),
            cut,
        })
    }

    fn preserve(&mut self) -> Result<()> {
        if log::log_enabled!(log::Level::Trace) {
            log::trace!("the pool's checksum is {:08x}", self.checksum()?);
        }
        self.last_shed = self.last_shed.and_then(|age| self.aged(age, 1));
        if let Some(ScatteredPool { mut pool, age }) = self.scattered.take() {
            pool.preserve()?;
            self.scattered = self.aged(age, 1).map(|age| ScatteredPool { pool, age });
        }
        self.candidates.preserve();
        self.resting.next_slice(self.candidates.has_just_aged());
        self.pool.preserve()
    }

    fn save(&mut self, section: Section) -> Result<Vec<u8>> {
        self.save_section(section)
    }

    fn restore(&mut self, section: Section, bytes: &[u8], elapsed: i64) -> Result<()> {
        self.restore_section(section, bytes, elapsed)
    }

    fn recover(&mut self, error: Error) -> Result<()> {
        let Some(fallback) = self.fallback.take() else { return Err(error) };
        log::error!("the GPU failed, so the CPU takes over with an empty window: {error:#}");
        self.pool = fallback()?;
        Ok(())
    }

    fn device_time(&mut self) -> Option<Duration> {
        self.pool.device_time()
    }

    fn hosts_a_second(&self) -> f64 {
        let pool: &dyn Pool = match &self.scattered {
            Some(scattered) => &scattered.pool,
            None => &*self.pool,
        };
        let slots_a_second = match pool.layout().placement.arrangement {
            Arrangement::Scattered => SCATTERED_SLOTS_A_SECOND,
            Arrangement::Runs => SLOTS_IN_RUNS_A_SECOND,
        };
        pool.threads() as f64 * slots_a_second / f64::from(self.parameters.slots)
    }
}

/// Returns each host's estimates, one host after another. It leaves out those that prove to be too low.
fn count(
    counting: &Counting,
    pool: &mut dyn ReadPool,
    hosts: &[(Host, Target)],
    windows: &[u32],
) -> Result<Vec<Estimate>> {
    /// Bounds the memory for readings, however many hosts there are.
    const HOSTS_AT_ONCE: usize = 8192;
    let mut estimates = Vec::new();
    for hosts in hosts.chunks(HOSTS_AT_ONCE) {
        let targets: Vec<Target> = hosts.iter().map(|(_, target)| *target).collect();
        let counts = counting.count(pool, &targets)?;
        estimates.reserve(counts.iter().flatten().count());
        for (&(host, _), counts) in hosts.iter().zip(counts.chunks(windows.len())) {
            for (&window, count) in windows.iter().zip(counts) {
                estimates.extend(count.map(|count| Estimate { host, window, count }));
            }
        }
    }
    Ok(estimates)
}

/// Keeps the `query.most_hosts` largest hosts that are over their threshold, and says how many more were.
fn keep_largest(counts: &mut Vec<Estimate>, query: &Query) -> usize {
    if counts.len() <= query.most_hosts {
        return 0;
    }
    let size = |host: &[Estimate]| host.iter().map(|estimate| estimate.count.count).max();
    let hosts = counts.chunk_by(|one, next| one.host == next.host);
    let mut over: Vec<_> =
        hosts.filter(|host| size(host) >= Some((query.threshold)(host[0].host))).collect();
    let cut = over.len().saturating_sub(query.most_hosts);
    if cut > 0 {
        over.sort_by_key(|host| (Reverse(size(host)), host[0].host));
        *counts = over[..query.most_hosts].concat();
    }
    cut
}
