//! The pool in main memory, on one thread or several.
//!
//! For a scan each thread owns a share of the cells, and for a survey a share of the hosts. So no
//! result depends on the number of threads.

mod scan;
mod stream;
mod survey;
#[cfg(test)]
mod tests;

use std::ops::Range;

use anyhow::Result;

use super::item::Item;
use super::layout::{EMPTY, Layout};
use super::placement::LINE;
use super::survey::{Probe, ReadPool, Reading};
use super::threads::{Threads, is_worth_sharing};
use crate::huge_array::HugeArray;
use crate::simd::{SHORTS, Shorts, Simd, as_atomic, prefetch, with_simd};
pub use scan::Share;
use survey::Surveyor;

/// How many probes a thread takes at a time. A job's first probe has not been prefetched, which calls
/// for long jobs, and all threads wait for the last job, which calls for short ones.
const PROBES_IN_JOB: usize = 48;

/// How many batches the threads scan in one go. To start the threads and wait for the slowest costs a tenth of one batch's scan.
const SHARED_BATCHES: usize = 8;

/// How far a preserve prefetches ahead of itself.
const LINES_AHEAD: usize = 32;

/// The cells, and the three kernels on them: scan, survey and preserve.
pub struct CpuPool {
    layout: Layout,
    cells: HugeArray<u16>,
    threads: Threads,
    shares: Vec<Share>,
}

impl CpuPool {
    /// Allocates an empty pool.
    pub fn new(layout: Layout, threads: Threads) -> Result<Self> {
        let cells = threads.new_array(layout.cells(), EMPTY)?;
        Ok(Self { layout, cells, shares: Share::all(&layout, threads.scanners()), threads })
    }

    /// Writes items to their cells.
    pub fn write(&mut self, items: &[Item]) {
        self.write_each(&[items]);
    }

    /// Writes several batches. The threads wait for each other only after the last.
    pub fn write_each(&mut self, batches: &[&[Item]]) {
        let items = batches.iter().map(|items| items.len()).sum();
        if self.shares.len() == 1 || !is_worth_sharing(items) {
            return batches.iter().for_each(|items| self.write_alone(items));
        }
        let layout = self.layout;
        let cells = as_atomic(&mut self.cells);
        self.threads.deal_out(self.shares.iter_mut(), |share| {
            for items in batches {
                with_simd!(|simd| share.scan(simd, layout, cells, items));
            }
        });
    }

    /// Returns how many batches are best given to [`Self::write_each`] at once.
    pub fn batches_at_once(&self) -> usize {
        if self.shares.len() == 1 { 1 } else { SHARED_BATCHES }
    }

    /// Writes on the calling thread only.
    pub fn write_alone(&mut self, items: &[Item]) {
        let layout = self.layout;
        let cells = as_atomic(&mut self.cells);
        with_simd!(|simd| scan::scan(simd, layout, cells, items));
    }

    /// Steps the blocks' clocks, and preserves the two blocks that are due.
    pub fn preserve(&mut self) {
        for block in self.layout.tick() {
            let layout = self.layout;
            let newest = layout.newest(block);
            let cells = &mut self.cells[layout.cells_of(block)];
            with_simd!(|_| preserve_block(layout, cells, newest));
        }
    }

    /// Writes the ranks of the cells from `first` on to `ranks`. Unlike the cells, ranks mean the same to
    /// every engine and at every clock.
    pub fn export(&self, first: usize, ranks: &mut [u16]) {
        ranks.copy_from_slice(&self.cells[first..first + ranks.len()]);
        self.layout.convert(first, ranks);
    }

    /// Sets the cells from `first` on to `ranks`, each of which is empty or within the longest window.
    pub fn import(&mut self, first: usize, ranks: &[u16]) {
        let cells = &mut self.cells[first..first + ranks.len()];
        cells.copy_from_slice(ranks);
        self.layout.convert(first, cells);
    }

    /// Returns how many threads share a survey.
    pub fn threads(&self) -> usize {
        self.threads.count()
    }
}

impl ReadPool for CpuPool {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        let layout = self.layout;
        let in_block = |(cells, newest): (Range<usize>, u32)| {
            let values = &self.cells[cells];
            values.len() - with_simd!(|simd| count_active(simd, layout, values, newest, depth))
        };
        Ok(layout.pieces(cells).map(in_block).sum())
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        let mut readings = vec![Reading::SKIPPED; probes.len() * windows.len()];
        let answers = readings.chunks_mut(PROBES_IN_JOB * windows.len());
        let jobs = probes.chunks(PROBES_IN_JOB).zip(answers);
        self.threads.share(jobs, || {
            let mut surveyor = Surveyor::new(self.layout, &self.cells, windows);
            move |(probes, readings): (&[Probe], &mut [Reading])| surveyor.read(probes, readings)
        });
        Ok(readings)
    }
}

/// Empties a block's stale cells. It goes through the block's halves side by side, since the memory
/// serves two streams faster than one. With the prefetch, that makes `preserve` 1.6 times as fast on an
/// Intel Xeon (Skylake).
#[inline(always)]
fn preserve_block(layout: Layout, cells: &mut [u16], newest: u32) {
    let lines_in_half = cells.len() / LINE / 2;
    let (halves, rest) = cells.split_at_mut(2 * lines_in_half * LINE);
    let lines = halves.as_chunks_mut::<LINE>().0;
    for step in 0..lines_in_half {
        for line in [step, lines_in_half + step] {
            prefetch(lines, line + LINES_AHEAD);
            for cell in &mut lines[line] {
                *cell = layout.preserved(*cell, newest);
            }
        }
    }
    for cell in rest {
        *cell = layout.preserved(*cell, newest);
    }
}

/// Returns how many of these cells of one block have a rank below `depth`.
#[inline(always)]
fn count_active(simd: impl Simd, layout: Layout, values: &[u16], newest: u32, depth: u32) -> usize {
    let (registers, rest) = values.as_chunks::<SHORTS>();
    let zero = simd.shorts([0; SHORTS]);
    let mut active =
        rest.iter().filter(|&&value| layout.rank(newest, value.into()) < depth).count();
    // No lane can count more than this.
    for registers in registers.chunks(u16::MAX.into()) {
        let mut in_lanes = zero;
        for &values in registers {
            let rank = layout.short_ranks(zero.splat(newest), simd.shorts(values));
            in_lanes = in_lanes.add(rank.one_if_below(zero.splat(depth)));
        }
        active += in_lanes.sum() as usize;
    }
    active
}
