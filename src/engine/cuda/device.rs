//! A GPU, and the pieces that the pool builds on: timed streams and page-locked ranges.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::time::Duration;

use anyhow::{Result, ensure};
use cust::device::DeviceAttribute::{ComputeCapabilityMajor, ComputeCapabilityMinor};
use cust::error::{CudaError, CudaResult};
use cust::event::EventStatus;
use cust::prelude::{Context, CudaFlags, Device, Event, EventFlags, Stream, StreamFlags};
use cust::sys::{self, CUresult};
use indicatif::HumanBytes;
use sketch::item::Item;

use super::driver;
use super::driver::explain;
use crate::channel::ItemMemory;

/// A device's primary context. It is current on the thread that opened it, and so stays there.
pub struct Gpu {
    pub name: String,
    _context: Context,
    _one_thread: PhantomData<*const ()>,
}

impl Gpu {
    /// Opens the device numbered `ordinal`. Fails unless it can run the kernels and has `bytes` of
    /// memory free.
    pub fn open(ordinal: u32, bytes: u64) -> Result<Self> {
        driver::load()?;
        cust::init(CudaFlags::empty()).map_err(explain)?;
        let count = Device::num_devices().map_err(explain)?;
        ensure!(
            ordinal < count,
            "engine.device is {ordinal}, but the driver has {count} devices, numbered from 0"
        );
        let device = Device::get_device(ordinal).map_err(explain)?;
        let name = device.name().map_err(explain)?;
        let attribute = |attribute| device.get_attribute(attribute).map_err(explain);
        let major = attribute(ComputeCapabilityMajor)?;
        let minor = attribute(ComputeCapabilityMinor)?;
        ensure!(
            major >= 7,
            "{name} has compute capability {major}.{minor}, and the kernels need 7.0"
        );

        let _context = Context::new(device).map_err(explain)?;
        let (free, _) = cust::memory::mem_get_info().map_err(explain)?;
        let needed = HumanBytes(bytes);
        let free = HumanBytes(free as u64);
        ensure!(
            needed.0 <= free.0,
            "the pool needs {needed} of memory, and {name} has {free} free; lower sketch.pool_bits"
        );
        Ok(Self { name, _context, _one_thread: PhantomData })
    }
}

/// A stream, with events around its latest kernel.
pub struct TimedStream {
    pub stream: Stream,
    started: Event,
    finished: Event,
}

impl TimedStream {
    pub fn new() -> CudaResult<Self> {
        // A blocking stream, so that the plain copies and fills keep their order with its work.
        let stream = Stream::new(StreamFlags::DEFAULT, None)?;
        let event = || Event::new(EventFlags::DEFAULT);
        Ok(Self { stream, started: event()?, finished: event()? })
    }

    /// Has `kernel` queue its work on the stream, between the two events that time it.
    pub fn launch(&self, kernel: impl FnOnce(&Stream) -> CudaResult<()>) -> CudaResult<()> {
        self.started.record(&self.stream)?;
        kernel(&self.stream)?;
        self.finished.record(&self.stream)
    }

    /// Returns whether the latest kernel has finished, without waiting for it.
    pub fn is_finished(&self) -> CudaResult<bool> {
        Ok(self.finished.query()? == EventStatus::Ready)
    }

    /// Waits for the latest kernel, and so for all the work before it. Returns the time that the
    /// kernel took.
    pub fn wait(&self) -> CudaResult<Duration> {
        self.finished.synchronize()?;
        self.finished.elapsed(&self.started)
    }
}

impl Drop for TimedStream {
    /// Waits for the stream's work, which may still read our memory; destroying a stream does not
    /// wait. If the wait fails, the context is broken and runs nothing more.
    fn drop(&mut self) {
        let _ = self.stream.synchronize();
    }
}

/// Host memory that is page-locked for the GPU, yet stays ours: it outlives the context.
pub struct PageLock(*mut c_void);

impl PageLock {
    /// Page-locks a batch's items, so that the GPU can copy straight from them.
    ///
    /// # Safety
    /// `memory` must stay mapped until this is dropped.
    pub unsafe fn new(memory: ItemMemory) -> CudaResult<Self> {
        let address = std::ptr::with_exposed_provenance_mut(memory.address);
        let bytes = memory.items * size_of::<Item>();
        // SAFETY: the range is mapped and writable, and the caller keeps it so.
        match unsafe { sys::cuMemHostRegister_v2(address, bytes, 0) } {
            CUresult::CUDA_SUCCESS => Ok(Self(address)),
            _ => Err(CudaError::UnknownError),
        }
    }
}

impl Drop for PageLock {
    fn drop(&mut self) {
        // SAFETY: this is the address that was registered.
        unsafe { sys::cuMemHostUnregister(self.0) };
    }
}
