//! Starting threads, and keeping them out of the worker's way.

use std::thread::{Builder, JoinHandle};

use anyhow::{Context, Result};

/// Starts a thread with the name that `top -H` and the manual give it.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    Builder::new()
        .name(name.into())
        .spawn(work)
        .with_context(|| format!("cannot start the {name} thread"))
}

/// Lowers the calling thread's priority, so that it yields to the worker if they share a CPU.
pub fn give_way() {
    // On Linux each thread has a priority of its own.
    let _ = rustix::process::nice(10);
}
