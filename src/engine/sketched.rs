//! The sketch as an engine: picks the hosts worth reading, and reads them from a pool.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Error, Result};
use foldhash::{HashMap, HashSet};

use super::{Ask, Engine, Estimate, Estimates, Part, Pool, Spare};
use crate::config::{Config, MAX_MEASURES};
use crate::lane::Loan;
use crate::measure::Batch;
use crate::sketch::Host;
use crate::sketch::candidates::{Candidates, SavedHost};
use crate::sketch::estimator::{Backdrop, Estimator};
use crate::sketch::hash::Hasher;
use crate::sketch::layout::Layout;
use crate::sketch::sieve::{Sieve, sampled_slots};
use crate::sketch::survey::{CHECKS, Probe, Reading};

/// Up to this many candidates cost so little that none is given up, and none is cut unread.
const FEW: usize = 1024;
/// The sieve's caution with few candidates, and with many.
const LENIENT: f64 = 5.0;
const STRICT: f64 = 2.1;
/// Hosts in one survey of the pool.
const ROUND: usize = 2048;

/// A host to read.
struct Lead {
    host: Host,
    weight: u32,
    floors: [u32; CHECKS],
    /// Whether its weight alone puts it over its threshold.
    is_likely: bool,
}

pub struct Sketched {
    pool: Box<dyn Pool>,
    spare: Option<Spare>,
    candidates: Candidates,
    estimator: Estimator,
    hashers: [Hasher; MAX_MEASURES],
    layout: Layout,
}

impl Sketched {
    pub fn new(config: &Config, pool: Box<dyn Pool>, spare: Option<Spare>) -> Result<Self> {
        Ok(Self {
            pool,
            spare,
            candidates: Candidates::new(config.sketch.candidates, config.window.slices)?,
            estimator: Estimator::new(config),
            hashers: Hasher::all(&config.sketch),
            layout: Layout::new(config),
        })
    }

    /// For holding one engine against another.
    fn checksum(&mut self) -> Result<u32> {
        let (mut sum, mut ranks) = (crc32fast::Hasher::new(), vec![0; self.layout.stretch().len()]);
        for first in (0..self.layout.cells()).step_by(ranks.len()) {
            self.pool.export(first, &mut ranks)?;
            sum.update(bytemuck::cast_slice(&ranks));
        }
        Ok(sum.finalize())
    }

    fn sieve(&self, ask: &Ask, threshold: u64, backdrop: &Backdrop, caution: f64) -> Sieve {
        let slots = self.estimator.slots;
        Sieve::new(threshold, slots, sampled_slots(slots, ask.sampled_for), backdrop, caution)
    }

    /// The candidates that may be over their threshold, heaviest first.
    fn leads(&self, ask: &Ask, backdrop: &Backdrop) -> Vec<Lead> {
        let sieve = |threshold, caution| self.sieve(ask, threshold, backdrop, caution);
        let found = |caution| self.candidates.at_least(sieve(ask.lowest_threshold, caution).gate);
        let is_few = found(LENIENT).nth(FEW).is_none();
        let (caution, mut sieves) = (if is_few { LENIENT } else { STRICT }, HashMap::default());
        let watched: HashSet<_> = ask.watched.iter().collect();
        let leads = found(caution).filter(|(host, _)| !watched.contains(host)).filter_map(
            |(host, weight)| {
                let sieve = sieves
                    .entry((ask.threshold)(host))
                    .or_insert_with_key(|&threshold| sieve(threshold, caution));
                (weight >= sieve.gate).then(|| Lead {
                    host,
                    weight,
                    floors: if is_few { [0; CHECKS] } else { sieve.floors(weight) },
                    is_likely: f64::from(weight) >= sieve.typical.floor(),
                })
            },
        );
        let mut leads: Vec<Lead> = leads.collect();
        leads.sort_by_key(|lead| Reverse(lead.weight));
        leads
    }

    /// Keeps a few more than the `limit` largest. Weights are too coarse to pick them, so each
    /// round reads more slots of fewer hosts, and all together cost one whole read of `limit`.
    fn keep_largest(&mut self, leads: &mut Vec<Lead>, limit: usize, window: u32) -> Result<()> {
        leads.truncate(16 * limit);
        for (divisor, keep) in [(32, 4 * limit), (8, limit + limit / 4)] {
            let slots = (self.estimator.slots / divisor).max(64);
            let probe = |lead: &Lead| Probe::whole(Hasher::key_of(&self.hashers, lead.host), slots);
            let readings =
                self.pool.survey(&leads.iter().map(probe).collect::<Vec<_>>(), &[window])?;
            let mut ranked: Vec<_> = readings.into_iter().zip(leads.drain(..)).collect();
            // In whole hits, so that ties keep the order of their weights.
            let hits = |reading: &Reading| (reading.load() * f64::from(slots)).round() as u64;
            ranked.sort_by_key(|(reading, _)| Reverse((reading.survivors == 0, hits(reading))));
            leads.extend(ranked.into_iter().take(keep).map(|(_, lead)| lead));
        }
        Ok(())
    }

    /// Counts hosts, climbing their tiers as far as each needs. Gives the slots read in tier 0.
    fn count(
        &mut self,
        leads: &[Lead],
        windows: &[(u32, Backdrop)],
        counts: &mut Vec<Estimate>,
    ) -> Result<usize> {
        let (slots, width) = (self.estimator.slots, windows.len());
        let depths: Vec<u32> = windows.iter().map(|(_, backdrop)| backdrop.slices).collect();
        // Each host still climbing, with the readings of its tiers so far.
        let mut climbing: Vec<_> = leads.iter().map(|lead| (lead, Vec::<Reading>::new())).collect();
        let mut slots_read = 0;
        for tier in 0..self.estimator.tiers {
            let probe = |(lead, _): &(&Lead, _)| {
                let item = Hasher::key_of(&self.hashers, lead.host) + u64::from(tier * slots);
                let whole = Probe::whole(item, slots);
                if tier == 0 { Probe { floors: lead.floors, ..whole } } else { whole }
            };
            let readings =
                self.pool.survey(&climbing.iter().map(probe).collect::<Vec<_>>(), &depths)?;
            let mut readings = readings.chunks(width);
            climbing.retain_mut(|(lead, tiers)| {
                let Some(readings) = readings.next() else { return false };
                slots_read += if tier == 0 { readings[0].slots_read as usize } else { 0 };
                if readings[0].slots_read < slots {
                    return false;
                }
                tiers.extend(readings);
                let is_light =
                    |(reading, (_, pool)): (_, &(_, _))| self.estimator.is_light(reading, pool);
                if tier + 1 < self.estimator.tiers && !readings.iter().zip(windows).all(is_light) {
                    return true;
                }
                counts.extend(windows.iter().enumerate().map(|(index, (window, backdrop))| {
                    let own: Vec<Reading> = tiers[index..].iter().step_by(width).copied().collect();
                    Estimate {
                        host: lead.host,
                        window: *window,
                        count: self.estimator.count(&own, backdrop),
                    }
                }));
                false
            });
            if climbing.is_empty() {
                break;
            }
        }
        Ok(slots_read)
    }
}

impl Engine for Sketched {
    fn name(&self) -> &'static str {
        self.pool.name()
    }

    fn adopt(&mut self, batch: &Batch) -> Result<()> {
        self.pool.adopt(batch)
    }

    fn scan(&mut self, batch: Loan) -> Result<()> {
        self.candidates.observe(&batch.samples);
        self.pool.scan(batch)
    }

    fn poll(&mut self) -> Result<bool> {
        self.pool.poll()
    }

    fn estimate(&mut self, ask: &Ask) -> Result<Estimates> {
        let mut windows = Vec::new();
        for &window in ask.windows {
            windows
                .push((window, self.estimator.backdrop(window, |depth| self.pool.vacancy(depth))?));
        }
        let Some(&(window, longest)) = windows.last() else { return Ok(Estimates::default()) };
        let pool_load = 1.0
            - match longest.overfull {
                true => self.pool.vacancy(self.layout.depth(window))?,
                false => longest.vacancy,
            };

        let mut leads = if ask.limit == 0 { Vec::new() } else { self.leads(ask, &longest) };
        let (found, effort) = (leads.len(), ask.limit.max(FEW));
        if leads.iter().filter(|lead| lead.is_likely).count() > effort {
            self.keep_largest(&mut leads, effort, longest.slices)?;
        }
        let (mut counts, mut counted) = (Vec::new(), 0);
        let mut budget = effort.saturating_mul(2 * self.estimator.slots as usize);
        for round in leads.chunks(ROUND) {
            budget = budget.saturating_sub(self.count(round, &windows, &mut counts)?);
            counted += round.len();
            if budget == 0 {
                break;
            }
        }
        let cut = found - counted + trim(&mut counts, ask);

        let watched = |&host| Lead { host, weight: 0, floors: [0; CHECKS], is_likely: true };
        self.count(&ask.watched.iter().map(watched).collect::<Vec<_>>(), &windows, &mut counts)?;
        let crowded = self
            .candidates
            .is_crowded(self.sieve(ask, ask.lowest_threshold, &longest, STRICT).gate);
        Ok(Estimates { counts, pool_load, overfull: longest.overfull, crowded, cut })
    }

    fn advance(&mut self) -> Result<()> {
        if log::log_enabled!(log::Level::Trace) {
            log::trace!("the pool's checksum is {:08x}", self.checksum()?);
        }
        self.candidates.advance();
        self.pool.advance()
    }

    fn save(&mut self, part: Part) -> Result<Vec<u8>> {
        Ok(match part {
            Part::Cells(first) => {
                let mut ranks = vec![0; Part::CELLS.min(self.layout.cells() - first)];
                self.pool.export(first, &mut ranks)?;
                // What only waits to be preserved would make equal windows differ.
                self.layout.age(&mut ranks, 0);
                bytemuck::cast_slice(&ranks).into()
            }
            Part::Candidates(first) => {
                bytemuck::cast_slice(&self.candidates.save(first..first + Part::CANDIDATES)).into()
            }
        })
    }

    fn restore(&mut self, part: Part, bytes: &[u8], elapsed: i64) -> Result<()> {
        match part {
            Part::Cells(first) => {
                let mut ranks: Vec<u16> =
                    bytes.as_chunks().0.iter().map(|&rank| u16::from_le_bytes(rank)).collect();
                self.layout.age(&mut ranks, elapsed);
                self.pool.import(first, ranks)
            }
            Part::Candidates(_) => {
                SavedHost::all_in(bytes).for_each(|host| self.candidates.restore(&host, elapsed));
                Ok(())
            }
        }
    }

    fn recover(&mut self, error: Error) -> Result<()> {
        let Some(spare) = self.spare.take() else { return Err(error) };
        log::error!("the GPU failed, so the CPU takes over with an empty window: {error:#}");
        self.pool = spare()?;
        Ok(())
    }

    fn device_time(&mut self) -> Option<Duration> {
        self.pool.device_time()
    }

    fn strength(&self) -> usize {
        self.pool.strength()
    }
}

/// Keeps the `ask.limit` largest hosts that are over their threshold, and says how many more were.
fn trim(counts: &mut Vec<Estimate>, ask: &Ask) -> usize {
    let size = |host: &[Estimate]| host.iter().map(|estimate| estimate.count.count).max();
    let hosts = counts.chunks(ask.windows.len());
    let mut over: Vec<_> =
        hosts.filter(|host| size(host) >= Some((ask.threshold)(host[0].host))).collect();
    let cut = over.len().saturating_sub(ask.limit);
    if cut > 0 {
        over.sort_by_key(|host| (Reverse(size(host)), host[0].host));
        *counts = over[..ask.limit].concat();
    }
    cut
}
