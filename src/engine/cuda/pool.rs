//! The pool as the GPU's own thread has it. Any call here can hang.
//!
//! Batches take turns on a few streams, so that one's copy overlaps another's scan. They are
//! copied straight from the lcores' buffers, which go back only when their scan's event has fired.
//! Everything else first waits for the scans, and then for its own kernel.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use bytemuck::TransparentWrapper;
use cust::error::CudaResult;
use cust::memory::{AsyncCopyDestination, CopyDestination, DeviceBuffer};
use cust::prelude::Stream;
use sketch::MAX_WINDOWS;
use sketch::item::Item;
use sketch::layout::Layout;
use sketch::survey::{Probe, Reading};

use super::device::{Gpu, PageLock, TimedStream};
use super::driver::explain;
use super::kernels::{DevicePool, Kernels, OnDevice, Windows};
use crate::channel::ItemMemory;
use crate::engine::Parameters;

/// The most batches on the GPU at once: one being copied, one being scanned, and one queued behind
/// them.
const IN_FLIGHT: usize = 3;
/// Hosts in one launch of the estimate kernel.
pub const PROBES: usize = 4096;

/// A stream with room for one batch.
struct ScanStream {
    // This field is dropped first, so that the stream has drained before `items` is freed.
    stream: TimedStream,
    items: DeviceBuffer<OnDevice<Item>>,
}

/// What the device has done since this was last taken.
#[derive(Default)]
pub struct Progress {
    /// The time of each scan that has finished, in the order in which they began.
    pub scans: Vec<Duration>,
    /// The total time of all kernels other than scans.
    pub other_kernels: Duration,
}

/// The pool's cells in a GPU's memory, with the streams and buffers that work on them.
///
/// The fields drop in order: the streams drain, then memory is released, and last the context.
pub struct GpuPool {
    /// The streams whose scans have begun, oldest first.
    scanning: VecDeque<ScanStream>,
    idle: Vec<ScanStream>,
    /// The stream for every kernel other than a scan.
    stream: TimedStream,
    page_locks: Vec<PageLock>,
    cells: DeviceBuffer<u16>,
    probes: DeviceBuffer<OnDevice<Probe>>,
    windows: DeviceBuffer<Windows>,
    readings: DeviceBuffer<OnDevice<Reading>>,
    /// Where the `count_inactive` kernel leaves its result.
    total: DeviceBuffer<u32>,
    kernels: Kernels,
    layout: Layout,
    pub progress: Progress,
    pub gpu: Gpu,
}

/// Opens the GPU. Fails unless the pool and its buffers fit in the GPU's free memory.
pub fn open(parameters: &Parameters, layout: &Layout) -> Result<Gpu> {
    let batches = IN_FLIGHT * parameters.batch.most_items() * size_of::<Item>();
    let survey = PROBES * (size_of::<Probe>() + MAX_WINDOWS * size_of::<Reading>());
    let pool = layout.cells() * size_of::<u16>();
    Gpu::open(parameters.device, (pool + batches + survey) as u64)
}

impl GpuPool {
    pub fn new(parameters: &Parameters, layout: Layout) -> Result<Self> {
        Self::on(open(parameters, &layout)?, layout, parameters.batch.most_items()).map_err(explain)
    }

    /// Allocates an empty pool on `gpu`, for batches of at most `items` items.
    fn on(gpu: Gpu, layout: Layout, items: usize) -> CudaResult<Self> {
        fn allocate<T: cust::memory::DeviceCopy + bytemuck::Pod>(
            length: usize,
        ) -> CudaResult<DeviceBuffer<T>> {
            // SAFETY: any bytes are a valid `T`, and each buffer is written before it is read.
            unsafe { DeviceBuffer::uninitialized(length) }
        }
        let scan_stream =
            |_| Ok(ScanStream { stream: TimedStream::new()?, items: allocate(items)? });
        let mut pool = Self {
            scanning: VecDeque::new(),
            idle: (0..IN_FLIGHT).map(scan_stream).collect::<CudaResult<_>>()?,
            stream: TimedStream::new()?,
            page_locks: Vec::new(),
            cells: allocate(layout.cells())?,
            probes: allocate(PROBES)?,
            windows: allocate(1)?,
            readings: allocate(PROBES * MAX_WINDOWS)?,
            total: allocate(1)?,
            kernels: Kernels::load()?,
            layout,
            progress: Progress::default(),
            gpu,
        };
        // A word of all ones is two empty cells.
        pool.cells.set_32(u32::MAX)?;
        Ok(pool)
    }

    /// Page-locks a batch's memory for as long as this pool lives.
    ///
    /// # Safety
    /// The memory must stay mapped until this pool is dropped.
    pub unsafe fn register(&mut self, batch: ItemMemory) -> Result<()> {
        // SAFETY: the caller keeps it mapped for longer than the lock lives.
        self.page_locks.push(unsafe { PageLock::new(batch) }.map_err(explain)?);
        Ok(())
    }

    /// Queues the copy and the scan of a batch. If no stream is idle, first waits for the oldest
    /// scan.
    ///
    /// # Safety
    /// The items must stay as they are until `progress` has this scan, or this pool is dropped.
    pub unsafe fn begin_scan(&mut self, batch: ItemMemory) -> Result<()> {
        self.poll()?;
        if self.idle.is_empty() {
            self.finish_oldest_scan()?;
        }
        self.scanning.extend(self.idle.pop());
        let ScanStream { stream, items } = self.scanning.back().expect("a stream was idle");
        let target = DevicePool::new(self.layout, &self.cells);
        let mut items = items.index(..batch.items);
        // SAFETY: the caller keeps the batch, `scanning` holds `items` until the stream has
        // drained, and `cells` drops after the streams. Scans on other streams may run meanwhile,
        // since all use atomics.
        let queued = unsafe {
            let first = std::ptr::with_exposed_provenance::<OnDevice<Item>>(batch.address);
            items
                .async_copy_from(std::slice::from_raw_parts(first, batch.items), &stream.stream)
                .and_then(|()| stream.launch(|stream| self.kernels.scan(stream, target, &items)))
        };
        queued.map_err(explain)
    }

    /// Notes in `progress` the scans that have finished, without waiting for the others.
    pub fn poll(&mut self) -> Result<()> {
        while let Some(oldest) = self.scanning.front()
            && oldest.stream.is_finished().map_err(explain)?
        {
            self.finish_oldest_scan()?;
        }
        Ok(())
    }

    fn finish_oldest_scan(&mut self) -> Result<()> {
        if let Some(oldest) = self.scanning.front() {
            self.progress.scans.push(oldest.stream.wait().map_err(explain)?);
            self.idle.extend(self.scanning.pop_front());
        }
        Ok(())
    }

    fn finish_scans(&mut self) -> Result<()> {
        (0..self.scanning.len()).try_for_each(|_| self.finish_oldest_scan())
    }

    /// Runs one kernel to its end, after every scan.
    fn run(
        &mut self,
        kernel: impl FnOnce(&Self, &Stream, DevicePool) -> CudaResult<()>,
    ) -> Result<()> {
        self.finish_scans()?;
        let target = DevicePool::new(self.layout, &self.cells);
        self.stream.launch(|stream| kernel(self, stream, target)).map_err(explain)?;
        self.progress.other_kernels += self.stream.wait().map_err(explain)?;
        Ok(())
    }

    pub fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize> {
        let mut total = [0];
        self.total.set_32(0).map_err(explain)?;
        // SAFETY: `run` waits for the kernel, and the buffers drop after the stream.
        self.run(|own, stream, pool| unsafe {
            own.kernels.count_inactive(stream, pool, &cells, depth, &own.total)
        })?;
        self.total.copy_to(&mut total).map_err(explain)?;
        Ok(total[0] as usize)
    }

    /// Returns a reading for each probe and window. There may be at most [`PROBES`] probes.
    pub fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>> {
        let mut readings = vec![Reading::SKIPPED; probes.len() * windows.len()];
        self.windows.copy_from(&[Windows::new(windows)]).map_err(explain)?;
        let mut on_device = self.probes.index(..probes.len());
        on_device.copy_from(OnDevice::wrap_slice(probes)).map_err(explain)?;
        // SAFETY: `run` waits for the kernel, and the buffers drop after the stream.
        self.run(|own, stream, pool| unsafe {
            own.kernels.estimate(stream, pool, &on_device, &own.windows, &own.readings)
        })?;
        self.readings
            .index(..readings.len())
            .copy_to(OnDevice::wrap_slice_mut(&mut readings))
            .map_err(explain)?;
        Ok(readings)
    }

    pub fn preserve(&mut self) -> Result<()> {
        let due = self.layout.tick();
        // SAFETY: `run` waits for the kernel, and the pool drops after the stream.
        self.run(|own, stream, pool| unsafe { own.kernels.preserve(stream, pool, due) })
    }

    /// Returns the ranks of `cells`, once every scan has finished.
    pub fn export(&mut self, cells: Range<usize>) -> Result<Vec<u16>> {
        self.finish_scans()?;
        let mut ranks = vec![0; cells.len()];
        self.cells.index(cells.clone()).copy_to(&mut ranks[..]).map_err(explain)?;
        self.layout.convert(cells.start, &mut ranks);
        Ok(ranks)
    }

    /// Sets the cells from `first` on to the values that have these `ranks`.
    pub fn import(&mut self, first: usize, mut ranks: Vec<u16>) -> Result<()> {
        self.layout.convert(first, &mut ranks);
        self.cells.index(first..first + ranks.len()).copy_from(&ranks).map_err(explain)
    }
}
