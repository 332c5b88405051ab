//! The way from a source to the engine worker: full buffers out, empty ones back.
//!
//! Both directions are bounded crossbeam channels that only ever get polled. No thread sleeps on
//! one, so a send never has a lock to take or a thread to wake.

mod batch;
mod receiver;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded};

use crate::stats::Stats;
pub use batch::{Batch, BatchSize};
pub use receiver::{BatchGuard, BatchReceiver};

/// Ends of slices that can wait in a lane beside its buffers.
const MARKS: usize = 1024;

/// How much of a slice a source knows that it has missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    #[default]
    None,
    Light,
    /// A tenth or more, or an unknown share.
    Heavy,
}

impl Loss {
    pub fn of(lost: u64, seen: u64) -> Self {
        match lost {
            0 => Self::None,
            _ if lost * 9 < seen => Self::Light,
            _ => Self::Heavy,
        }
    }
}

enum Message {
    Batch(Batch),
    Mark(Mark),
    /// The buffers of a source that has ended.
    Retired(Vec<Batch>),
}

/// Says that all slices before `next` are sealed.
#[derive(Clone, Copy)]
struct Mark {
    /// `None` from a source that ends without ever having begun a slice.
    next: Option<u64>,
    /// In the slices since the mark before.
    loss: Loss,
    /// Whether the source's input has ended.
    is_last: bool,
    is_lagging: bool,
    at: Instant,
}

/// What a source does when the engine has all of its buffers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    Lose,
    Wait,
}

/// The source's end. Dropping it ends its last slice.
pub struct BatchSender {
    /// The last is being filled. A buffer that comes back is used next, while it is still cached.
    buffers: Vec<Batch>,
    full: Sender<Message>,
    mark_limit: usize,
    empty: Receiver<Batch>,
    when_full: WhenFull,
    /// With no more buffers than this at hand, the lane is running out.
    reserve: usize,
    slice: Option<u64>,
    loss: Loss,
    /// A mark for which the channel had no room. No batch may overtake it.
    unsent: Option<Mark>,
    is_open: bool,
    /// Set by a source that is too far behind to be waited for.
    pub is_lagging: bool,
}

/// Makes a lane with `buffers` buffers of one size.
pub fn lane(
    name: &str,
    (size, buffers): (BatchSize, usize),
    when_full: WhenFull,
    stats: &Arc<Stats>,
) -> Result<(BatchSender, BatchReceiver)> {
    // Marks are sent only while it holds less than this, so that every buffer, the last mark and
    // the retired buffers always fit behind them.
    let mark_limit = buffers + MARKS;
    let (full, arriving) = bounded(mark_limit + buffers + 2);
    let (returning, empty) = bounded(buffers.max(1));
    let lane = BatchSender {
        buffers: Vec::with_capacity(buffers),
        full,
        mark_limit,
        empty: empty.clone(),
        when_full,
        reserve: if when_full == WhenFull::Lose { buffers / 4 } else { 0 },
        slice: None,
        loss: Loss::None,
        unsent: None,
        is_open: true,
        is_lagging: false,
    };
    let stock = (0..buffers).map(|_| Batch::new(size)).collect::<Result<_>>()?;
    Ok((lane, BatchReceiver::new(name, arriving, (returning, empty), stock, stats)))
}

impl BatchSender {
    /// The slice being filled.
    #[inline]
    pub fn slice(&self) -> Option<u64> {
        self.slice
    }

    /// Whether the worker was still there when the lane last needed it.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether the engine is so far behind that it holds three quarters of the buffers. A lane that
    /// can wait never runs out.
    #[inline]
    pub fn is_running_out(&mut self) -> bool {
        if self.buffers.len() <= self.reserve {
            self.take_back();
        }
        self.reserve > 0 && self.buffers.len() <= self.reserve
    }

    /// Lets `fill` add to a buffer if there is one, and seals that if it is then full.
    #[inline]
    pub fn fill(&mut self, fill: impl FnOnce(&mut Batch)) {
        if (self.buffers.is_empty() || self.unsent.is_some()) && !self.make_ready() {
            return;
        }
        let Some(batch) = self.buffers.last_mut() else { return };
        fill(batch);
        if batch.is_full() {
            self.seal();
        }
    }

    /// Notes that packets of this slice are missing.
    pub fn lose(&mut self, loss: Loss) {
        self.loss = self.loss.max(loss);
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn begin_slice(&mut self, slice: u64) {
        self.seal();
        self.slice = Some(slice);
        self.queue_mark(self.slice, false);
        self.retry(Self::send_mark);
    }

    /// Ends the slice being filled as the last, unless the lane advances again.
    pub fn end(&mut self) {
        self.seal();
        self.queue_mark(self.slice.map(|slice| slice + 1), true);
        self.retry(Self::send_mark);
    }

    /// Shows that a source which has no slice yet is at work.
    pub fn keep_alive(&mut self) {
        if self.slice.is_none() {
            self.queue_mark(None, false);
            self.retry(Self::send_mark);
        }
    }

    /// For a lane that only keeps time: ends the slices before `slice`, and is never waited for.
    pub fn end_before(&mut self, slice: u64) {
        if self.slice < Some(slice - 1) && self.full.len() < self.mark_limit {
            self.slice = Some(slice - 1);
            self.end();
        }
    }

    fn queue_mark(&mut self, next: Option<u64>, is_last: bool) {
        let earlier = self.unsent.map_or(Loss::None, |mark| mark.loss);
        let loss = std::mem::take(&mut self.loss).max(earlier);
        self.unsent =
            Some(Mark { next, loss, is_last, is_lagging: self.is_lagging, at: Instant::now() });
    }

    fn send_mark(&mut self) -> bool {
        let Some(mark) = self.unsent else { return true };
        let has_room = self.full.len() < self.mark_limit || mark.is_last;
        if has_room && self.full.try_send(Message::Mark(mark)).is_ok() {
            self.unsent = None;
        }
        self.unsent.is_none()
    }

    fn seal(&mut self) {
        if let Some(mut batch) = self.buffers.pop_if(|batch| !batch.is_empty()) {
            batch.sealed = Instant::now();
            // The channel has room for every buffer, so this fails only if the worker is gone.
            // The buffer is then kept, since freeing it would be a system call.
            if let Err(refused) = self.full.try_send(Message::Batch(batch))
                && let Message::Batch(mut batch) = refused.into_inner()
            {
                batch.clear();
                self.buffers.push(batch);
            }
            self.take_back();
        }
    }

    fn take_back(&mut self) {
        loop {
            match self.empty.try_recv() {
                // Beneath a buffer that is part filled.
                Ok(batch) => {
                    let begun = self.buffers.last().is_some_and(|batch| !batch.is_empty());
                    self.buffers.insert(self.buffers.len() - usize::from(begun), batch);
                }
                Err(error) => return self.is_open = error == TryRecvError::Empty,
            }
        }
    }

    #[cold]
    fn make_ready(&mut self) -> bool {
        self.retry(|lane| lane.send_mark() && !lane.buffers.is_empty())
    }

    /// Tries once, or, in a lane that waits, for as long as the worker is there.
    fn retry(&mut self, attempt: impl Fn(&mut Self) -> bool) -> bool {
        let mut backoff = Backoff::default();
        loop {
            self.take_back();
            if !self.is_open {
                return false;
            } else if attempt(self) {
                return true;
            } else if self.when_full == WhenFull::Lose {
                return false;
            }
            backoff.wait();
        }
    }
}

impl Drop for BatchSender {
    fn drop(&mut self) {
        self.end();
        let _ = self.full.try_send(Message::Retired(std::mem::take(&mut self.buffers)));
    }
}

/// Waits between polls: briefly at first, and longer when nothing keeps coming.
#[derive(Default)]
pub struct Backoff(u64);

impl Backoff {
    pub fn wait(&mut self) {
        const YIELDS: u64 = 16;
        self.0 += 1;
        match self.0.checked_sub(YIELDS) {
            None => std::thread::yield_now(),
            Some(sleeps) => std::thread::sleep(Duration::from_micros((20 + 5 * sleeps).min(1000))),
        }
    }
}
