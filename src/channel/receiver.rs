//! The worker's end of a lane.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, TryRecvError};

use super::{Batch, Loss, Message};
use crate::stats::{Stage, Stats};

pub struct BatchReceiver {
    pub name: String,
    /// The slice that the lane's next batch belongs to; `None` before its first.
    pub slice: Option<u64>,
    /// Of the slices that the last mark ended, and when it did.
    pub loss: Loss,
    pub marked: Instant,
    /// When anything last came.
    pub heard: Instant,
    /// Whether the source's input has ended, and whether the source is gone too.
    pub has_ended: bool,
    pub is_closed: bool,
    /// Whether the source says that it is too far behind to be waited for.
    pub is_lagging: bool,
    arriving: Receiver<Message>,
    returning: Sender<Batch>,
    /// These two keep every buffer alive for as long as the inlet, since an engine may have
    /// registered them with a device.
    _returned: Receiver<Batch>,
    stock: Vec<Batch>,
    stats: Arc<Stats>,
}

impl BatchReceiver {
    pub(super) fn new(
        name: &str,
        arriving: Receiver<Message>,
        (returning, _returned): (Sender<Batch>, Receiver<Batch>),
        stock: Vec<Batch>,
        stats: &Arc<Stats>,
    ) -> Self {
        Self {
            name: name.into(),
            slice: None,
            loss: Loss::None,
            marked: Instant::now(),
            heard: Instant::now(),
            has_ended: false,
            is_closed: false,
            is_lagging: false,
            arriving,
            returning,
            _returned,
            stock,
            stats: stats.clone(),
        }
    }

    /// Gives the source its buffers, each after `prepare` has seen it.
    pub fn supply(&mut self, mut prepare: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
        for batch in self.stock.drain(..) {
            prepare(&batch)?;
            let _ = self.returning.try_send(batch);
        }
        Ok(())
    }

    /// Takes one message: `None` if there is none, `Some(None)` if it only changed the fields.
    pub fn poll(&mut self) -> Option<Option<BatchGuard>> {
        let message = self.arriving.try_recv();
        self.is_closed = matches!(message, Err(TryRecvError::Disconnected));
        let message = message.ok()?;
        self.heard = Instant::now();
        Some(match message {
            Message::Batch(batch) => Some(BatchGuard {
                batch: Some(batch),
                home: self.returning.clone(),
                stats: self.stats.clone(),
                since: self.heard,
            }),
            Message::Mark(mark) => {
                (self.slice, self.has_ended) = (mark.next, mark.is_last);
                (self.loss, self.marked, self.is_lagging) = (mark.loss, mark.at, mark.is_lagging);
                None
            }
            Message::Retired(buffers) => {
                self.stock = buffers;
                None
            }
        })
    }
}

/// A batch on loan to the engine. It goes back to its source when this is dropped.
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
        self.batch.as_ref().expect("a loan holds its batch until it is dropped")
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
