//! The pool in main memory, as an engine uses it.

use std::ops::Range;

use anyhow::Result;
use sketch::cpu::CpuPool;
use sketch::item::Item;
use sketch::layout::Layout;
use sketch::survey::{Probe, ReadPool, Reading};

use super::Pool;
use crate::channel::BatchGuard;

/// A [`CpuPool`] that takes batches. While batches keep coming, it gathers a few for its threads to
/// scan in one go. It scans them as soon as the worker is idle, and before anything else touches
/// the cells.
pub struct MemoryPool {
    pool: CpuPool,
    /// Batches that have not been scanned yet.
    waiting: Vec<BatchGuard>,
}

impl MemoryPool {
    pub fn new(pool: CpuPool) -> Self {
        Self { pool, waiting: Vec::new() }
    }

    /// Scans the waiting batches, and returns the pool, which then holds every write.
    pub fn up_to_date(&mut self) -> &mut CpuPool {
        let batches: Vec<&[Item]> = self.waiting.iter().map(|batch| &batch.items[..]).collect();
        self.pool.write_each(&batches);
        self.waiting.drain(..).for_each(|batch| batch.scanned(None));
        &mut self.pool
    }
}

impl ReadPool for MemoryPool {
    fn layout(&self) -> &Layout {
        self.pool.layout()
    }

    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        self.up_to_date().count_inactive(cells, depth)
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        self.up_to_date().survey(probes, windows)
    }
}

impl Pool for MemoryPool {
    fn name(&self) -> &'static str {
        "cpu"
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.waiting.push(batch);
        if self.waiting.len() >= self.pool.batches_at_once() {
            self.up_to_date();
        }
        Ok(())
    }

    fn poll(&mut self) -> Result<bool> {
        self.up_to_date();
        Ok(false)
    }

    fn preserve(&mut self) -> Result<()> {
        self.up_to_date().preserve();
        Ok(())
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        self.up_to_date().export(first, ranks);
        Ok(())
    }

    fn import(&mut self, first: usize, ranks: Vec<u16>) -> Result<()> {
        self.up_to_date().import(first, &ranks);
        Ok(())
    }

    fn threads(&self) -> usize {
        self.pool.threads()
    }
}
