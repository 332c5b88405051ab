//! The paper's algorithm to the letter, on each of its counters: VATE's, VDRE's and plain
//! timestamps. This code is here to be read and compared with, and is not tuned.

mod counters;
mod packed;

use std::ops::Range;

use anyhow::Result;
use sketch::item::Item;
use sketch::layout::{EMPTY, Layout};
use sketch::placement::Placement;
use sketch::survey::{Probe, ReadPool, Reading};

use super::{Blocks, CounterKind, Pool};
use crate::channel::BatchGuard;
use counters::{At, Dr, PaperCounter, Ts};
use packed::Packed;

/// A pool of the paper's counters, which have no tags.
struct PaperPool {
    counter: Box<dyn PaperCounter>,
    pool: Packed,
    layout: Layout,
}

fn counter(kind: CounterKind, blocks: Blocks, k: u32, size: usize) -> Box<dyn PaperCounter> {
    match kind {
        CounterKind::Dr => Box::new(Dr { k: k.into() }),
        CounterKind::Ts => Box::new(Ts { t: k.into() }),
        CounterKind::At | CounterKind::Tagged => Box::new(At::new(k, size, blocks)),
    }
}

/// Creates a pool of `size` inactive counters. `size` must be large enough to hold the cells of
/// [`Layout::load_sample`].
pub fn pool(
    kind: CounterKind,
    blocks: Blocks,
    sketch: &sketch::Parameters,
    size: usize,
) -> Result<Box<dyn Pool>> {
    let counter = counter(kind, blocks, sketch.slices, size);
    let pool = Packed::new(size, counter.bits(), counter.init())?;
    Ok(Box::new(PaperPool { counter, pool, layout: Layout::best_for(sketch) }))
}

/// Returns the bytes that a pool of `size` counters takes.
pub fn memory(kind: CounterKind, blocks: Blocks, sketch: &sketch::Parameters, size: usize) -> u64 {
    Packed::memory(size, counter(kind, blocks, sketch.slices, size).bits())
}

impl PaperPool {
    /// Returns the index of an item's counter: the paper's H(aip, i). In a pool of 2^c counters,
    /// this is the cell that the tuned engines use.
    fn locate(&self, item: Item) -> usize {
        let hash = Placement { pool_bits: 32, ..self.layout.placement }.place(item).cell;
        (hash as usize * self.pool.len()) >> 32
    }

    fn distance(&self, i: usize) -> Option<u64> {
        self.counter.distance(i, self.pool.get(i))
    }

    /// Returns a reading for each window. Its survival is Zv, the share of the host's virtual
    /// counters that are inactive.
    fn read(&self, probe: &Probe, windows: &[u32]) -> Vec<Reading> {
        let mut active = vec![0; windows.len()];
        for slot in 0..probe.slots {
            if let Some(distance) =
                self.distance(self.locate(probe.item.host_key().item(probe.item.slot() + slot)))
            {
                for (active, &window) in active.iter_mut().zip(windows) {
                    *active += u32::from(distance < window.into());
                }
            }
        }
        let reading = |active| {
            let survivors: u32 = probe.slots - active;
            let survival = f64::from(survivors.max(1)) / f64::from(probe.slots);
            Reading { survival, survivors, vacant: survivors }
        };
        active.into_iter().map(reading).collect()
    }
}

impl ReadPool for PaperPool {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Counts the inactive counters, from which Zp follows. Without tags, `depth` is simply the
    /// length of the window.
    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        let is_inactive =
            |&i: &usize| self.distance(i).is_none_or(|distance| distance >= depth.into());
        Ok(cells.filter(is_inactive).count())
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        Ok(probes.iter().flat_map(|probe| self.read(probe, windows)).collect())
    }
}

impl Pool for PaperPool {
    fn name(&self) -> &'static str {
        "paper"
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        for &item in batch.items.iter() {
            let i = self.locate(item);
            self.pool.set(i, self.counter.set_at(i, 0));
        }
        batch.scanned(None);
        Ok(())
    }

    fn preserve(&mut self) -> Result<()> {
        self.counter.preserve(&mut self.pool);
        Ok(())
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        for (i, rank) in (first..).zip(ranks) {
            let distance =
                self.distance(i).filter(|&distance| distance < self.layout.slices.into());
            *rank = distance.map_or(EMPTY, |distance| distance as u16);
        }
        Ok(())
    }

    fn import(&mut self, first: usize, ranks: Vec<u16>) -> Result<()> {
        for (i, distance) in (first..).zip(ranks).filter(|(_, rank)| *rank != EMPTY) {
            self.pool.set(i, self.counter.set_at(i, distance.into()));
        }
        Ok(())
    }
}
