//! The worker's end of a channel.

use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rtrb::{Consumer, Producer};

use super::{Batch, ItemMemory, Mark, Message};
use crate::stats::{Stage, Stats};
use crate::support::sync::lock;

/// The ring on which empty batches go back to their source. Guards share its producer, and only they
/// take the lock: the source never does.
type WayBack = Arc<Mutex<Producer<Batch>>>;

/// Receives one source's batches and marks. It keeps the memory of every batch alive for as long as
/// itself, since an engine may have registered that memory with a device.
pub struct BatchReceiver {
    pub name: String,
    pub(super) full: Consumer<Message>,
    pub(super) empty: WayBack,
    /// The sender's batches, once it is dropped.
    pub(super) unused: Vec<Batch>,
    /// The address and the size of each batch's items, whichever thread holds the batch.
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
    /// Returns the next message, without waiting for one.
    pub fn receive(&mut self) -> Received {
        // This is read first, so that a sender's last messages cannot slip in between the two reads.
        let is_sender_gone = self.full.is_abandoned();
        match self.full.pop() {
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
            Err(_) if is_sender_gone => Received::Disconnected,
            Err(_) => Received::Nothing,
        }
    }

    /// Returns the batches that have come, without the marks between them.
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
    home: WayBack,
    stats: Arc<Stats>,
    since: Instant,
}

impl BatchGuard {
    /// Sends the batch home, and records the latency of its scan: `device_time` if a GPU measured one,
    /// or else the time since the worker received the batch.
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
            // The ring has room for every batch.
            let _ = lock(&self.home).push(batch);
        }
    }
}
