//! Keeps the channels in step: which slice is open, when it is over, and what it lacks.
//!
//! A channel ends a slice with a mark. It is then *ahead*, and is not read until every other
//! channel has ended that slice too, or has been given up as *missing*.

use std::time::Instant;

use super::Timeout;
use crate::channel::{BatchGuard, BatchReceiver, InputState, Mark, Received};
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// What the worker should do next.
#[expect(clippy::large_enum_variant, reason = "one exists at a time, and only for a moment")]
pub enum Step {
    /// The channels have named the first slice.
    Begin(Slice),
    /// A batch that counts in the `open` slice. `behind` is how many slices late it is.
    Scan { open: Slice, behind: u64, batch: BatchGuard },
    /// A batch has come after its slice had left the window, and is dropped.
    TooOld { items: u64 },
    /// The open slice is over.
    Close(SliceEnd),
    /// Something has changed; ask again at once.
    AskAgain,
    /// Nothing has come; wait a little.
    Wait,
    /// Every sender is gone.
    Done,
}

/// A slice that every channel has ended, or that can wait no longer.
pub struct SliceEnd {
    pub slice: Slice,
    pub loss: Loss,
    /// How many slices lie between the oldest and the newest late batch that counted in this slice.
    pub backlog: u64,
    /// The length, in slices, of the pause that this slice falls in, if any.
    pub pause: Option<u64>,
    /// When the first channel ended this slice.
    pub ended_at: Instant,
    /// Whether this is the last slice.
    pub input: InputState,
}

/// A channel, and how far it has come.
struct Channel {
    receiver: BatchReceiver,
    /// The last mark. Its `next` is the slice of the channel's next batch.
    mark: Mark,
    /// When anything last came.
    heard_at: Instant,
    is_disconnected: bool,
    /// Whether the channel has been given up, and has not caught up since.
    is_missing: bool,
}

impl Channel {
    /// Returns the slice of the channel's next batch. Until the channel has begun a slice, returns
    /// `None`, which sorts before every slice.
    fn slice(&self) -> Option<Slice> {
        self.mark.next
    }

    fn has_ended(&self) -> bool {
        self.mark.input == InputState::EndedForNow
    }
}

/// What has come late during the open slice.
#[derive(Default)]
struct Late {
    /// The losses of slices that were already closed, and the lateness itself.
    loss: Loss,
    /// The least and the most slices by which batches were behind.
    behind: Option<(u64, u64)>,
}

/// Reads every channel, and turns their batches and marks into [`Step`]s for the worker.
pub struct Slices {
    channels: Vec<Channel>,
    timeout: Option<Timeout>,
    /// Slices in the longest window.
    window: u64,
    /// The slice that batches now count in. `None` until the channels have said where they start.
    open: Option<Slice>,
    late: Late,
    /// How many slices in a row, just before the open one, have had no batch.
    empty_slices: u64,
    open_has_batch: bool,
    /// The channel that was read last.
    turn: usize,
}

impl Slices {
    pub fn new(receivers: Vec<BatchReceiver>, window: u32, timeout: Option<Timeout>) -> Self {
        let now = Instant::now();
        let mark = Mark {
            next: None,
            loss: Loss::None,
            pause: None,
            input: InputState::Open,
            is_lagging: false,
            made_at: now,
        };
        let channel = |receiver| Channel {
            receiver,
            mark,
            heard_at: now,
            is_disconnected: false,
            is_missing: false,
        };
        Self {
            channels: receivers.into_iter().map(channel).collect(),
            timeout,
            window: window.into(),
            open: None,
            late: Late::default(),
            empty_slices: 0,
            open_has_batch: false,
            turn: 0,
        }
    }

    pub fn open_slice(&self) -> Option<Slice> {
        self.open
    }

    /// Returns what the worker should do next. Never blocks.
    pub fn next_step(&mut self) -> Step {
        if let Some(step) = self.receive() {
            return step;
        }
        let Some(ended_at) = self.ahead().map(|channel| channel.mark.made_at).min() else {
            let all_are_gone = self.channels.iter().all(|channel| channel.is_disconnected);
            return if all_are_gone { Step::Done } else { Step::Wait };
        };
        self.give_up_overdue(ended_at);
        if self.unfinished().any(|channel| !channel.is_missing) {
            return Step::Wait;
        }
        let Some(slice) = self.open else {
            self.open = self.ahead().filter_map(Channel::slice).min();
            return self.open.map_or(Step::AskAgain, Step::Begin);
        };

        let loss = match self.unfinished().next() {
            Some(_missing) => Loss::Heavy,
            None => self.ahead().map(|channel| channel.mark.loss).max().unwrap_or_default(),
        };
        let has_no_more =
            |channel: &Channel| channel.has_ended() && channel.slice() <= Some(slice.next());
        let input = if self.channels.iter().all(has_no_more) {
            InputState::EndedForNow
        } else {
            InputState::Open
        };
        Step::Close(self.close(slice, loss, ended_at, input))
    }

    /// Ends the open slice as the last, though no channel has ended it. Returns `None` if no slice
    /// was ever opened.
    pub fn close_last(&mut self) -> Option<SliceEnd> {
        Some(self.close(self.open?, Loss::None, Instant::now(), InputState::EndedForNow))
    }

    /// Passes over the further slices in which no channel has anything, if the whole window is
    /// empty.
    pub fn skip_empty_slices(&mut self) {
        // Candidates outlast the window by up to a sixteenth, and must have gone too.
        if self.empty_slices <= self.window + self.window / 16 {
            return;
        }
        let awaited =
            self.channels.iter().filter(|channel| !channel.is_missing && !channel.has_ended());
        let next_batch = awaited.chain(self.ahead()).map(Channel::slice).min().flatten();
        // The slice before is still closed, so that its loss is noted.
        self.open = self.open.max(next_batch.map(|slice| slice.minus(1)));
    }

    /// Opens the slice after `slice`, and returns the end of `slice` with what came late in it.
    fn close(
        &mut self,
        slice: Slice,
        loss: Loss,
        ended_at: Instant,
        input: InputState,
    ) -> SliceEnd {
        let pause = self.ahead().filter_map(|channel| channel.mark.pause).max();
        self.open = Some(slice.next());
        self.empty_slices = if self.open_has_batch { 0 } else { self.empty_slices + 1 };
        self.open_has_batch = false;
        let late = std::mem::take(&mut self.late);
        let backlog = late.behind.map_or(0, |(least, most)| most - least);
        SliceEnd { slice, loss: loss.max(late.loss), backlog, pause, ended_at, input }
    }

    /// Returns the channels that have ended the open slice. `None` sorts first, so before the first
    /// slice any channel that has named one is ahead.
    fn ahead(&self) -> impl Iterator<Item = &Channel> {
        self.channels.iter().filter(|channel| channel.slice() > self.open)
    }

    /// Returns the channels that may still have something for the open slice.
    fn unfinished(&self) -> impl Iterator<Item = &Channel> {
        self.channels.iter().filter(|channel| channel.slice() <= self.open && !channel.has_ended())
    }

    /// Takes one message from the channels that are not ahead, each in its turn. Returns `None` if
    /// none of them has a message.
    fn receive(&mut self) -> Option<Step> {
        for _ in 0..self.channels.len() {
            self.turn = (self.turn + 1) % self.channels.len();
            let channel = &mut self.channels[self.turn];
            if channel.slice() > self.open {
                continue;
            }
            match channel.receiver.receive() {
                Received::Nothing => {}
                Received::Disconnected => channel.is_disconnected = true,
                Received::Batch(batch) => return Some(self.take_batch(batch)),
                Received::Mark(mark) => {
                    self.take_mark(mark);
                    return Some(Step::AskAgain);
                }
            }
        }
        None
    }

    /// Returns the step for a batch from the channel that was just read. A late batch counts in the
    /// open slice, unless its own slice has left the window, in which case it is dropped.
    fn take_batch(&mut self, batch: BatchGuard) -> Step {
        let behind = self.note_heard();
        if behind >= self.window {
            return Step::TooOld { items: batch.items.len() as u64 };
        }
        if behind > 0 {
            let (least, most) = self.late.behind.unwrap_or((behind, behind));
            self.late.behind = Some((least.min(behind), most.max(behind)));
            self.late.loss = self.late.loss.max(Loss::Light);
        }
        self.open_has_batch = true;
        Step::Scan { open: self.open.unwrap_or_default(), behind, batch }
    }

    fn take_mark(&mut self, mark: Mark) {
        self.channels[self.turn].mark = mark;
        let behind = self.note_heard();
        // The loss of a slice that is already closed goes to the open one.
        if mark.next <= self.open && behind < self.window {
            self.late.loss = self.late.loss.max(mark.loss);
        }
    }

    /// Notes that the channel that was just read is alive, and takes it back if it was missing and
    /// has caught up. Returns how many slices it is behind.
    fn note_heard(&mut self) -> u64 {
        let channel = &mut self.channels[self.turn];
        channel.heard_at = Instant::now();
        let behind = self.open.zip(channel.slice()).map_or(0, |(open, own)| open.since(own));
        let has_caught_up = self.timeout.is_some_and(|timeout| behind <= timeout.back_within);
        if channel.is_missing && has_caught_up && !channel.mark.is_lagging {
            log::info!("{} is back", channel.receiver.name);
            channel.is_missing = false;
        }
        behind
    }

    /// Gives up the channels that say they are lagging, or that have been silent for longer than
    /// the timeout since another channel ended the slice at `ended_at`.
    fn give_up_overdue(&mut self, ended_at: Instant) {
        for channel in &mut self.channels {
            if channel.slice() > self.open || channel.has_ended() || channel.is_missing {
                continue;
            }
            let waited = ended_at.max(channel.heard_at).elapsed();
            if channel.mark.is_lagging || self.timeout.is_some_and(|timeout| waited > timeout.after)
            {
                let name = &channel.receiver.name;
                log::warn!("{name} is missing: it has not ended its slice, so reports are partial");
                channel.is_missing = true;
            }
        }
    }
}
