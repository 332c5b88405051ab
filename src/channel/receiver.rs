//! The worker's end of a channel.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError};

use super::{Batch, ItemMemory, Mark, Message};
use crate::stats::{Stage, Stats};

/// It keeps the memory of every batch alive for as long as itself, since an engine may have
/// registered that memory with a device.
pub struct BatchReceiver {
    pub name: String,
    pub(super) full: Receiver<Message>,
    pub(super) empty: Sender<Batch>,
    /// Keeps the batches that are on their way back, should the sender be dropped.
    pub(super) _waiting_empty: Receiver<Batch>,
    /// The sender's batches, once it is dropped.
    pub(super) unused: Vec<Batch>,
    /// Of each batch, wherever that is now.
    pub memory: Vec<ItemMemory>,
    pub(super) stats: Arc<Stats>,
}

pub enum Received {
    Batch(BatchGuard),
    Mark(Mark),
    Nothing,
    /// The sender is gone, and all that it sent has been received.
    Disconnected,
}

impl BatchReceiver {
    /// Never waits.
    pub fn receive(&mut self) -> Received {
        match self.full.try_recv() {
            Ok(Message::Batch(batch)) => Received::Batch(BatchGuard {
                batch: Some(batch),
                home: self.empty.clone(),
                stats: self.stats.clone(),
                since: Instant::now(),
            }),
            Ok(Message::Mark(mark)) => Received::Mark(mark),
            Ok(Message::Unused(batches)) => {
                self.unused = batches;
                self.receive()
            }
            Err(TryRecvError::Empty) => Received::Nothing,
            Err(TryRecvError::Disconnected) => Received::Disconnected,
        }
    }

    /// The batches that have come, without the marks between them.
    pub fn batches(&mut self) -> impl Iterator<Item = BatchGuard> {
        std::iter::from_fn(|| {
            loop {
                match self.receive() {
                    Received::Batch(batch) => return Some(batch),
                    Received::Mark(_) => {}
                    Received::Nothing | Received::Disconnected => return None,
                }
            }
        })
    }
}

/// A batch in the engine's hands. It goes back to its source, emptied, when this is dropped.
pub struct BatchGuard {
    batch: Option<Batch>,
    home: Sender<Batch>,
    stats: Arc<Stats>,
    since: Instant,
}

impl BatchGuard {
    /// Returns it as scanned: in the time that a device gives, or else in the time since it came.
    pub fn scanned(self, device_time: Option<Duration>) {
        let latencies = &self.stats.latencies;
        latencies.record(Stage::Scan, device_time.unwrap_or_else(|| self.since.elapsed()));
        latencies.record(Stage::Queue, self.sealed.elapsed());
    }
}

impl Deref for BatchGuard {
    type Target = Batch;

    fn deref(&self) -> &Batch {
        self.batch.as_ref().expect("a guard holds its batch until it is dropped")
    }
}

impl Drop for BatchGuard {
    fn drop(&mut self) {
        if let Some(mut batch) = self.batch.take() {
            batch.clear();
            let _ = self.home.try_send(batch);
        }
    }
}
