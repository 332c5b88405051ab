//! The ways between a source, such as an lcore, and the other threads. A live source never waits on
//! them, even for a thread that is descheduled halfway through a message. A replay waits for an empty batch.
//!
//! A *channel* takes full batches to the worker and brings empty ones back. Each direction is a ring
//! with one producer and one consumer, in which a message appears by a single store once it is whole.
//! Both ends poll, so neither has a thread to wake. A [`handover`] brings a source its prefixes or
//! its limits.

mod backoff;
mod batch;
mod handover;
mod receiver;
mod sender;
mod sightings;
mod volume;

use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;
use rtrb::RingBuffer;

use crate::stats::Stats;
use crate::stats::loss::Loss;
use crate::support::time::Slice;
pub use backoff::Backoff;
pub use batch::{Batch, BatchSize, ItemMemory};
pub use handover::{Giver, Taker, handover};
pub use receiver::{BatchGuard, BatchReceiver, Received};
pub use sender::BatchSender;
pub use sightings::{PEER_BUCKETS, Sighting, Sightings, peer_bucket};
pub use volume::{HostVolume, PackedHost, Volume};

/// How many marks can wait in a channel beside its batches.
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
    /// What the source has lost in the slices since its previous mark.
    pub loss: Loss,
    /// The length, in slices, of a pause in which the source did not look for packets, if those
    /// slices fall in one. Input that comes late counts as a pause of as many slices as it is late.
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
    /// It measures nothing until a batch comes back. Live sources do this.
    Lose,
    /// It waits for a batch. A replay does this.
    Wait,
}

/// Makes a channel in which `batches` buffers circulate. `name` is what the log calls its source.
pub fn open(
    name: &str,
    size: BatchSize,
    batches: usize,
    when_full: WhenFull,
    stats: &Arc<Stats>,
) -> Result<(BatchSender, BatchReceiver)> {
    let (full_sender, full_receiver) =
        RingBuffer::new(batches + MARKS + sender::reserved_slots(batches));
    let (mut empty_sender, empty_receiver) = RingBuffer::new(batches);
    let sender = BatchSender::new(full_sender, empty_receiver, batches, when_full);
    let mut memory = Vec::new();
    for _ in 0..batches {
        let batch = Batch::new(size)?;
        memory.push(batch.whole_memory());
        let _ = empty_sender.push(batch);
    }
    let receiver = BatchReceiver {
        name: name.into(),
        full: full_receiver,
        empty: Arc::new(Mutex::new(empty_sender)),
        unused: Vec::new(),
        memory,
        stats: stats.clone(),
    };
    Ok((sender, receiver))
}
