//! The pool in main memory, on one thread or several.
//!
//! For a scan each thread owns a range of cells, and for a survey a share of the hosts. So no
//! cell needs an atomic, and no result depends on the number of threads.

mod kernels;
#[cfg(test)]
mod tests;

use std::sync::Mutex;

use anyhow::{Context, Result};
use core_affinity::CoreId;

use super::Pool;
use crate::config::Config;
use crate::lane::Loan;
use crate::memory::Region;
use crate::sketch::layout::{EMPTY, Layout};
use crate::sketch::survey::{Probe, Reading};
use crate::stats::lock;
use crate::vector::with_vectors;

/// With fewer items in a batch, waking another thread costs more than it saves.
const SHARED_SCAN: usize = 4096;
/// Probes that a thread takes at a time.
const SHARE: usize = 16;

/// The threads of an engine. The first is the worker itself.
#[derive(Clone, Debug)]
pub struct Crew {
    pub threads: usize,
    /// How many of them scan. The others' cores are the source's, except while it waits.
    pub scanners: usize,
    /// CPUs to pin them to, in turn; none to leave them free.
    pub cores: Vec<usize>,
}

impl Crew {
    /// The calling thread alone.
    pub const ALONE: Self = Self { threads: 1, scanners: 1, cores: Vec::new() };

    /// Pins the calling thread as the crew's `member`.
    pub fn pin(&self, member: usize) {
        if let Some(&id) = self.cores.iter().cycle().nth(member)
            && !core_affinity::set_for_current(CoreId { id })
        {
            log::warn!("cannot pin an engine thread to CPU {id}");
        }
    }
}

pub struct CpuPool {
    layout: Layout,
    cells: Region<u16>,
    scanners: usize,
    helpers: Option<rayon::ThreadPool>,
}

impl CpuPool {
    pub fn new(config: &Config, crew: &Crew) -> Result<Self> {
        let (layout, members) = (Layout::new(config), crew.clone());
        let helpers = (crew.threads > 1).then(|| {
            rayon::ThreadPoolBuilder::new()
                .num_threads(crew.threads - 1)
                .thread_name(|index| format!("engine-{}", index + 1))
                .start_handler(move |index| members.pin(index + 1))
                .build()
        });
        Ok(Self {
            layout,
            cells: Region::new(layout.cells(), EMPTY).context("sketch.pool_bits is too large")?,
            // A shard must hold the few cells to which a scan sends other shards' items.
            scanners: crew.scanners.min(layout.cells() / 1024),
            helpers: helpers.transpose().context("cannot start the engine's threads")?,
        })
    }

    pub fn write(&mut self, items: &[u64]) {
        let (layout, scanners) =
            (self.layout, if items.len() < SHARED_SCAN { 1 } else { self.scanners });
        // Whole cache lines, so that no two threads write to one.
        let size = layout.cells() / scanners / 32 * 32;
        let mut rest = &mut self.cells[..];
        let shards = (0..scanners).map(move |shard| {
            let length = if shard + 1 == scanners { rest.len() } else { size };
            (shard * size, rest.split_off_mut(..length).unwrap_or_default())
        });
        share(&self.helpers, scanners, shards, || {
            |(first, cells): (usize, &mut [u16])| {
                with_vectors!(|vector| kernels::scan(vector, layout, cells, first as u32, items))
            }
        });
    }

    pub fn preserve(&mut self) {
        for block in self.layout.advance() {
            let (layout, cells) = (self.layout, &mut self.cells[self.layout.cells_of(block)]);
            with_vectors!(|_| kernels::preserve(layout, cells, layout.newest(block)));
        }
    }
}

/// Has up to `threads` threads, this one among them, work through `jobs`.
fn share<J: Send, W: FnMut(J)>(
    helpers: &Option<rayon::ThreadPool>,
    threads: usize,
    jobs: impl Iterator<Item = J> + Send,
    new_worker: impl Fn() -> W + Sync,
) {
    let Some(helpers) = helpers.as_ref().filter(|_| threads > 1) else {
        return jobs.for_each(new_worker());
    };
    let jobs = Mutex::new(jobs);
    let work = || std::iter::from_fn(|| lock(&jobs).next()).for_each(new_worker());
    helpers.in_place_scope(|scope| {
        (1..threads.min(helpers.current_num_threads() + 1)).for_each(|_| scope.spawn(|_| work()));
        work();
    });
}

impl Pool for CpuPool {
    fn name(&self) -> &'static str {
        "cpu"
    }

    fn scan(&mut self, batch: Loan) -> Result<()> {
        self.write(&batch.items);
        batch.scanned(None);
        Ok(())
    }

    fn vacancy(&mut self, depth: u32) -> Result<f64> {
        let stretch = self.layout.stretch();
        Ok(kernels::inactive(self.layout, &self.cells, stretch.clone(), depth) as f64
            / stretch.len() as f64)
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        let mut readings = vec![Reading::default(); probes.len() * windows.len()];
        let (layout, cells) = (self.layout, &self.cells[..]);
        let jobs = probes.chunks(SHARE).zip(readings.chunks_mut(SHARE * windows.len()));
        share(&self.helpers, jobs.len(), jobs, || {
            let mut surveyor = kernels::Surveyor::new(layout, cells, windows);
            move |(probes, readings): (&[Probe], &mut [Reading])| surveyor.read(probes, readings)
        });
        Ok(readings)
    }

    fn advance(&mut self) -> Result<()> {
        self.preserve();
        Ok(())
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        ranks.copy_from_slice(&self.cells[first..first + ranks.len()]);
        self.layout.convert(first, ranks);
        Ok(())
    }

    fn import(&mut self, first: usize, mut ranks: Vec<u16>) -> Result<()> {
        self.layout.convert(first, &mut ranks);
        self.cells[first..first + ranks.len()].copy_from_slice(&ranks);
        Ok(())
    }

    fn strength(&self) -> usize {
        1 + self.helpers.as_ref().map_or(0, |helpers| helpers.current_num_threads())
    }
}
