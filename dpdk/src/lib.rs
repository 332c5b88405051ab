//! A safe wrapper over the part of DPDK that vate uses.
//!
//! Lifetimes carry DPDK's rules: a [`Burst`] borrows its queue, a queue its [`Port`], and a port
//! the [`Eal`]. So no frame outlives its port, and no call can follow `rte_eal_cleanup`.

mod device;
mod eal;
mod interface;
mod pause;
mod pool;
mod port;
mod queue;

use std::ffi::{CStr, c_int};

pub use device::{Device, FRAME_OVERHEAD, PortSetup};
pub use eal::{Eal, Job, Stopwatch, driver_folder};
pub use interface::{Interface, Queues, Setting};
pub use pool::{HEADROOM, Pool, PoolSetup};
pub use port::{Link, Losses, Port};
pub use queue::{BURST, Burst, RxQueue, TxQueue};

/// A DPDK call that failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct Error {
    action: String,
    cause: String,
}

impl Error {
    fn new(action: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { action: action.into(), cause: cause.into() }
    }

    fn from_code(action: impl Into<String>, code: c_int) -> Self {
        // SAFETY: rte_strerror takes any number and returns a string that stays valid until this
        // thread calls it again.
        let cause = unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(code.abs())) };
        Self::new(action, cause.to_string_lossy())
    }

    /// Creates the error of a call that has left its cause in `rte_errno`.
    fn last(action: impl Into<String>) -> Self {
        // SAFETY: reads a thread-local integer.
        Self::from_code(action, unsafe { dpdk_sys::shim_errno() })
    }
}

/// Returns this process's descriptors, except the three standard ones. Any of them may be closed at
/// any time.
fn open_descriptors() -> impl Iterator<Item = c_int> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(|&fd| fd > 2)
}
