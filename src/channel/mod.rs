//! The way from a source to the worker: full batches out, and empty ones back.
//!
//! Both directions are bounded crossbeam channels. The worker only polls, so a source never has a lock
//! to take or a thread to wake. Only a source that [can wait](WhenFull::Wait) sleeps on a channel, until
//! an empty batch comes.

mod backoff;
mod batch;
mod receiver;
mod sender;
mod sightings;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use crossbeam_channel::bounded;

use crate::stats::Stats;
use crate::stats::loss::Loss;
use crate::support::time::Slice;
pub use backoff::Backoff;
pub use batch::{Batch, BatchSize, ItemMemory};
pub use receiver::{BatchGuard, BatchReceiver, Received};
pub use sender::BatchSender;
pub use sightings::{PEER_BUCKETS, Sighting, Sightings, Volume, peer_bucket};

/// Marks that can wait in a channel beside its batches.
const MARKS: usize = 1024;

enum Message {
    Batch(Batch),
    Mark(Mark),
    /// The unused batches of a sender that has been dropped.
    Unused(Vec<Batch>),
}

/// Says that the sender has sent all that it has of the slices before `next`.
#[derive(Clone, Copy)]
pub struct Mark {
    /// The slice of the batches that follow; `None` from a source that has not begun a slice.
    pub next: Option<Slice>,
    /// In the slices since the mark before.
    pub loss: Loss,
    /// If those slices fall in a time when the source did not look for packets: its length in slices.
    pub pause: Option<u64>,
    pub input: InputState,
    /// Whether the source says that it is too far behind to be waited for.
    pub is_lagging: bool,
    pub made_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InputState {
    Open,
    /// No slice follows, unless a later mark says otherwise.
    EndedForNow,
}

/// What a source does when the worker has all of its batches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    Lose,
    Wait,
}

/// Makes a channel with so many batches. `name` is what the log calls its source.
pub fn open(
    name: &str,
    size: BatchSize,
    batches: usize,
    when_full: WhenFull,
    stats: &Arc<Stats>,
) -> Result<(BatchSender, BatchReceiver)> {
    // Marks are sent only while the channel holds less than this, so that every batch, the last mark
    // and the unused batches always fit behind them.
    let mark_limit = batches + MARKS;
    let (full_sender, full_receiver) = bounded(mark_limit + batches + 2);
    let (empty_sender, empty_receiver) = bounded(batches.max(1));
    let sender =
        BatchSender::new(full_sender, empty_receiver.clone(), batches, mark_limit, when_full);
    let mut memory = Vec::new();
    for _ in 0..batches {
        let batch = Batch::new(size)?;
        memory.push(batch.whole_memory());
        let _ = empty_sender.try_send(batch);
    }
    let receiver = BatchReceiver {
        name: name.into(),
        full: full_receiver,
        empty: empty_sender,
        _waiting_empty: empty_receiver,
        unused: Vec::new(),
        memory,
        stats: stats.clone(),
    };
    Ok((sender, receiver))
}
