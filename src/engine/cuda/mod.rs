//! The pool in a GPU's memory, as the worker uses it.
//!
//! The worker never calls the driver. It asks a thread that does, and a GPU that does not answer in
//! time has failed like any other.
#![allow(unsafe_code)]

mod device;
mod driver;
mod kernels;
mod pool;
mod thread;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use sketch::layout::Layout;
use sketch::survey::{Probe, ReadPool, Reading};

use super::{Parameters, Pool};
use crate::channel::{BatchGuard, ItemMemory};
use pool::{GpuPool, PROBES};
use thread::GpuThread;

/// The worker's handle on a `GpuPool`, which lives on the GPU's thread.
pub struct CudaPool {
    // This field is dropped first, so that the scans have drained before their batches go back.
    thread: GpuThread<GpuPool>,
    /// The batches whose scans have begun, oldest first.
    scanning: VecDeque<BatchGuard>,
    /// A copy of the layout on the GPU's thread, which ticks in step with it.
    layout: Layout,
    /// The time of the kernels other than scans, since [`Pool::device_time`] last took it.
    device_time: Duration,
    name: String,
}

/// Returns whether NVIDIA's driver is installed.
pub fn has_driver() -> bool {
    driver::load().is_ok()
}

/// Returns the name of the GPU that a pool would be on. The error says why no GPU can be used.
pub fn find(parameters: &Parameters, layout: Layout) -> Result<String> {
    let parameters = parameters.clone();
    GpuThread::start(move || pool::open(&parameters, &layout))?.call(|gpu| Ok(gpu.name.clone()))
}

impl CudaPool {
    pub fn new(parameters: &Parameters, layout: Layout) -> Result<Self> {
        let parameters = parameters.clone();
        let mut thread = GpuThread::start(move || GpuPool::new(&parameters, layout))?;
        let name = thread.call(|pool| Ok(pool.gpu.name.clone()))?;
        Ok(Self { thread, scanning: VecDeque::new(), layout, device_time: Duration::ZERO, name })
    }

    pub fn device_name(&self) -> &str {
        &self.name
    }

    /// Runs `work` on the GPU's thread, and returns its result. Also hands back to their sources
    /// the batches whose scans have been seen to finish.
    fn call<R: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut GpuPool) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (value, progress) =
            self.thread.call(|pool| Ok((work(pool)?, std::mem::take(&mut pool.progress))))?;
        for (batch, time) in self.scanning.drain(..progress.scans.len()).zip(progress.scans) {
            batch.scanned(Some(time));
        }
        self.device_time += progress.other_kernels;
        Ok(value)
    }
}

impl ReadPool for CudaPool {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        self.call(move |pool| pool.count_inactive(cells, depth))
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        let mut readings = Vec::new();
        for probes in probes.chunks(PROBES).map(<[Probe]>::to_vec) {
            let windows = windows.to_vec();
            readings.extend(self.call(move |pool| pool.survey(&probes, &windows))?);
        }
        Ok(readings)
    }
}

impl Pool for CudaPool {
    fn name(&self) -> &'static str {
        "cuda"
    }

    fn register(&mut self, batches: &[ItemMemory]) -> Result<()> {
        // SAFETY: a receiver keeps its batches mapped, and the worker drops its receivers after the
        // engine. Only a GPU that hangs can outlast them, and its driver holds the pages itself.
        batches.iter().try_for_each(|&batch| self.call(move |pool| unsafe { pool.register(batch) }))
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        let items = batch.used_memory();
        self.scanning.push_back(batch);
        // SAFETY: `scanning` holds the batch until its scan has finished or the pool is dropped.
        // A GPU that hangs may read it later, but only into cells that nobody reads any more.
        self.call(move |pool| unsafe { pool.begin_scan(items) })
    }

    fn poll(&mut self) -> Result<bool> {
        if !self.scanning.is_empty() {
            self.call(GpuPool::poll)?;
        }
        Ok(!self.scanning.is_empty())
    }

    fn preserve(&mut self) -> Result<()> {
        self.layout.tick();
        self.call(GpuPool::preserve)
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        let cells = first..first + ranks.len();
        ranks.copy_from_slice(&self.call(|pool| pool.export(cells))?);
        Ok(())
    }

    fn import(&mut self, first: usize, ranks: Vec<u16>) -> Result<()> {
        self.call(move |pool| pool.import(first, ranks))
    }

    fn device_time(&mut self) -> Option<Duration> {
        Some(std::mem::take(&mut self.device_time))
    }

    /// Returns how many CPU threads a GPU's surveys are taken to be worth. The number is an
    /// assumption, and a modest one beside a GPU's memory bandwidth.
    fn threads(&self) -> usize {
        4
    }
}
