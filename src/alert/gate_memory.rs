//! Makes the gates' memory beside the worker. Clearing it takes some tenths of a second, and a worker
//! that did so itself would leave a busy link's packets unmeasured meanwhile.

use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};

use super::Parameters;
use crate::gate::GateMemory;
use crate::support::threads;

#[derive(Default)]
pub enum MemoryInTheMaking {
    #[default]
    Unwanted,
    Coming(JoinHandle<Result<GateMemory>>),
    Ready(Arc<GateMemory>),
}

impl MemoryInTheMaking {
    /// Starts to make a memory with the secret `key`, and to fill it from a state file's `records`.
    pub fn start(parameters: &Parameters, key: u64, records: Vec<Vec<u8>>, second: u64) -> Self {
        let Parameters { gate: sizes, slice_length, .. } = *parameters;
        let thread = threads::spawn("gate-memory", move || {
            threads::give_way();
            let mut memory = GateMemory::new(sizes, key, slice_length)?;
            records.iter().for_each(|record| memory.restore(record, second));
            Ok(memory)
        });
        thread.map_or_else(Self::failed, Self::Coming)
    }

    fn failed(error: anyhow::Error) -> Self {
        log::error!("no gate can stand, so every packet passes: {error:#}");
        Self::Unwanted
    }

    /// Returns the memory, if [`Self::wait`] or [`Self::arrives`] has found it ready.
    pub fn get(&self) -> Option<&Arc<GateMemory>> {
        match self {
            Self::Ready(memory) => Some(memory),
            _ => None,
        }
    }

    /// Waits for a memory that is being made.
    pub fn wait(&mut self) {
        *self = match std::mem::take(self) {
            Self::Coming(thread) => {
                let made = thread.join().unwrap_or_else(|_| Err(anyhow!("its thread crashed")));
                made.map_or_else(Self::failed, |memory| Self::Ready(Arc::new(memory)))
            }
            other => other,
        };
    }

    /// Returns whether the memory has become ready with this call, which does not wait.
    pub fn arrives(&mut self) -> bool {
        if !matches!(self, Self::Coming(thread) if thread.is_finished()) {
            return false;
        }
        self.wait();
        self.get().is_some()
    }
}
