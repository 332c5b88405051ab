//! The pool in a GPU's memory.
//!
//! Batches take turns on a few streams, so that one's copy overlaps another's scan. They are
//! copied straight from the lcores' buffers, which go back only when their scan's event has fired.
//! Everything else first waits for the scans, and then for its own kernel.
#![allow(unsafe_code)]

mod device;
mod driver;
mod kernels;

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use cust::error::CudaResult;
use cust::memory::{AsyncCopyDestination, CopyDestination, DeviceBuffer};
use cust::prelude::Stream;

use super::{Parameters, Pool};
use crate::channel::{Batch, BatchGuard};
use crate::sketch::MAX_WINDOWS;
use crate::sketch::item::Item;
use crate::sketch::layout::Layout;
use crate::sketch::survey::{Probe, ReadPool, Reading};
use device::{Gpu, PageLock, TimedStream};
use driver::explain;
use kernels::{DevicePool, Kernels, Windows};

/// One being copied, one being scanned, and one queued behind them.
const IN_FLIGHT: usize = 3;
/// Hosts in one launch of the estimate kernel.
const PROBES: usize = 4096;

/// A stream with room for one batch.
struct ScanStream {
    // First, so that it is drained before what its work reads is dropped.
    stream: TimedStream,
    items: DeviceBuffer<Item>,
    batch: Option<BatchGuard>,
}

impl ScanStream {
    fn finish(&mut self) -> CudaResult<()> {
        if self.batch.is_some() {
            let time = self.stream.wait()?;
            self.batch.take().into_iter().for_each(|batch| batch.scanned(Some(time)));
        }
        Ok(())
    }
}

/// Fields drop in this order: the streams drain, then memory is released, and last the context.
pub struct CudaPool {
    scan_streams: Vec<ScanStream>,
    stream: TimedStream,
    page_locks: Vec<PageLock>,
    cells: DeviceBuffer<u16>,
    probes: DeviceBuffer<Probe>,
    windows: DeviceBuffer<Windows>,
    readings: DeviceBuffer<Reading>,
    total: DeviceBuffer<u32>,
    kernels: Kernels,
    layout: Layout,
    device_time: Duration,
    gpu: Gpu,
}

/// The name of the GPU that a pool would be on, or why there is none.
pub fn find(parameters: &Parameters, layout: &Layout) -> Result<String> {
    open(parameters, layout).map(|gpu| gpu.name)
}

fn open(parameters: &Parameters, layout: &Layout) -> Result<Gpu> {
    let batches = IN_FLIGHT * parameters.batch.most_items() * size_of::<Item>();
    let survey = PROBES * (size_of::<Probe>() + MAX_WINDOWS * size_of::<Reading>());
    let pool = layout.cells() * size_of::<u16>();
    Gpu::open(parameters.device, (pool + batches + survey) as u64)
}

impl CudaPool {
    pub fn new(parameters: &Parameters, layout: Layout) -> Result<Self> {
        Self::on(open(parameters, &layout)?, layout, parameters.batch.most_items()).map_err(explain)
    }

    /// `items` is the most that a batch holds.
    fn on(gpu: Gpu, layout: Layout, items: usize) -> CudaResult<Self> {
        fn allocate<T: cust::memory::DeviceCopy + bytemuck::Pod>(
            length: usize,
        ) -> CudaResult<DeviceBuffer<T>> {
            // SAFETY: any bytes are a valid `T`, and each buffer is written before it is read.
            unsafe { DeviceBuffer::uninitialized(length) }
        }
        let scan_stream = |_| {
            Ok(ScanStream { stream: TimedStream::new()?, items: allocate(items)?, batch: None })
        };
        let mut pool = Self {
            scan_streams: (0..IN_FLIGHT).map(scan_stream).collect::<CudaResult<_>>()?,
            stream: TimedStream::new()?,
            page_locks: Vec::new(),
            cells: allocate(layout.cells())?,
            probes: allocate(PROBES)?,
            windows: allocate(1)?,
            readings: allocate(PROBES * MAX_WINDOWS)?,
            total: allocate(1)?,
            kernels: Kernels::load()?,
            layout,
            device_time: Duration::ZERO,
            gpu,
        };
        // Two empty cells in each word.
        pool.cells.set_32(u32::MAX)?;
        Ok(pool)
    }

    pub fn device_name(&self) -> &str {
        &self.gpu.name
    }

    fn finish_scans(&mut self) -> Result<()> {
        self.scan_streams.iter_mut().try_for_each(ScanStream::finish).map_err(explain)
    }

    /// Runs one kernel to its end, after every scan.
    fn run(
        &mut self,
        kernel: impl FnOnce(&Self, &Stream, DevicePool) -> CudaResult<()>,
    ) -> Result<()> {
        self.finish_scans()?;
        let target = DevicePool::new(self.layout, &self.cells);
        self.stream.launch(|stream| kernel(self, stream, target)).map_err(explain)?;
        self.device_time += self.stream.wait().map_err(explain)?;
        Ok(())
    }
}

impl ReadPool for CudaPool {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        let mut total = [0];
        self.total.set_32(0).map_err(explain)?;
        // SAFETY: `run` waits for the kernel, and the buffers drop after the stream.
        self.run(|own, stream, pool| unsafe {
            own.kernels.count_inactive(stream, pool, &cells, depth, &own.total)
        })?;
        self.total.copy_to(&mut total).map_err(explain)?;
        Ok(total[0] as usize)
    }

    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        let mut readings = vec![Reading::SKIPPED; probes.len() * windows.len()];
        self.windows.copy_from(&[Windows::new(windows)]).map_err(explain)?;
        for (probes, readings) in
            probes.chunks(PROBES).zip(readings.chunks_mut(PROBES * windows.len()))
        {
            let mut on_device = self.probes.index(..probes.len());
            on_device.copy_from(probes).map_err(explain)?;
            // SAFETY: `run` waits for the kernel, and the buffers drop after the stream.
            self.run(|own, stream, pool| unsafe {
                own.kernels.estimate(stream, pool, &on_device, &own.windows, &own.readings)
            })?;
            self.readings.index(..readings.len()).copy_to(readings).map_err(explain)?;
        }
        Ok(readings)
    }
}

impl Pool for CudaPool {
    fn name(&self) -> &'static str {
        "cuda"
    }

    fn register(&mut self, batch: &Batch) -> Result<()> {
        // SAFETY: a receiver keeps its batches mapped, and the worker drops its receivers after the engine.
        self.page_locks.push(unsafe { PageLock::new(batch.items.memory()) }.map_err(explain)?);
        Ok(())
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.poll()?;
        self.scan_streams.rotate_left(1);
        let scan_stream = &mut self.scan_streams[0];
        let target = DevicePool::new(self.layout, &self.cells);
        scan_stream.finish().map_err(explain)?;
        let mut items = scan_stream.items.index(..batch.items.len());
        let batch = scan_stream.batch.insert(batch);
        // SAFETY: `scan_stream` holds the batch and `items` until the stream has drained, and `cells`
        // drops after the streams. Scans on other streams may run meanwhile, since all use atomics.
        let queued = unsafe {
            (items.async_copy_from(&batch.items[..], &scan_stream.stream.stream)).and_then(|()| {
                scan_stream.stream.launch(|stream| self.kernels.scan(stream, target, &items))
            })
        };
        queued.map_err(explain)
    }

    fn poll(&mut self) -> Result<bool> {
        for scan_stream in
            self.scan_streams.iter_mut().filter(|scan_stream| scan_stream.batch.is_some())
        {
            if scan_stream.stream.is_finished().map_err(explain)? {
                scan_stream.finish().map_err(explain)?;
            }
        }
        Ok(self.scan_streams.iter().any(|scan_stream| scan_stream.batch.is_some()))
    }

    fn preserve(&mut self) -> Result<()> {
        let due = self.layout.tick();
        // SAFETY: `run` waits for the kernel, and the pool drops after the stream.
        self.run(|own, stream, pool| unsafe { own.kernels.preserve(stream, pool, due) })
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        self.finish_scans()?;
        self.cells.index(first..first + ranks.len()).copy_to(ranks).map_err(explain)?;
        self.layout.convert(first, ranks);
        Ok(())
    }

    fn import(&mut self, first: usize, mut ranks: Vec<u16>) -> Result<()> {
        self.layout.convert(first, &mut ranks);
        self.cells.index(first..first + ranks.len()).copy_from(&ranks).map_err(explain)
    }

    fn device_time(&mut self) -> Option<Duration> {
        Some(std::mem::take(&mut self.device_time))
    }

    /// An assumption, and a modest one beside a GPU's memory bandwidth.
    fn threads(&self) -> usize {
        4
    }
}
