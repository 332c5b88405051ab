//! The source's end of a channel.

use std::time::Instant;

use rtrb::{Consumer, Producer};

use super::{Backoff, Batch, HostVolume, InputState, Mark, Message, Sighting, WhenFull};
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// Returns how many slots of the ring to the worker ordinary marks must leave free: one for each
/// batch, one for the last mark, and one for the unused batches. Those messages then always fit.
pub(super) fn reserved_slots(batches: usize) -> usize {
    batches + 2
}

/// Fills batches and sends them to the worker. Dropping it ends its last slice, and its input.
pub struct BatchSender {
    /// The batches that the source holds. The last is being filled. A batch that comes back is used next, while it is still cached.
    at_hand: Vec<Batch>,
    full: Producer<Message>,
    empty: Consumer<Batch>,
    /// See [`reserved_slots`].
    reserved_slots: usize,
    when_full: WhenFull,
    /// With no more batches than this at hand, the sender is running out, and its source sheds work.
    /// It is 0, for never, if the sender can wait or has fewer than four batches.
    shed_at: usize,
    slice: Option<Slice>,
    /// What has been lost since the last mark.
    loss: Loss,
    /// The longest pause since the last mark, in slices.
    pause: Option<u64>,
    /// A mark for which the channel had no room. No batch may overtake it.
    unsent_mark: Option<Mark>,
    is_connected: bool,
    /// Set by a source that is too far behind to be waited for. The next mark says so.
    pub is_lagging: bool,
}

impl BatchSender {
    pub(super) fn new(
        full: Producer<Message>,
        empty: Consumer<Batch>,
        batches: usize,
        when_full: WhenFull,
    ) -> Self {
        Self {
            at_hand: Vec::with_capacity(batches),
            full,
            empty,
            reserved_slots: reserved_slots(batches),
            when_full,
            shed_at: if when_full == WhenFull::Lose { batches / 4 } else { 0 },
            slice: None,
            loss: Loss::None,
            pause: None,
            unsent_mark: None,
            is_connected: true,
            is_lagging: false,
        }
    }

    /// The slice being filled.
    #[inline]
    pub fn slice(&self) -> Option<Slice> {
        self.slice
    }

    /// Whether the worker was still there when the sender last needed it.
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    /// Whether the worker is so far behind that it holds three quarters of the batches. A sender
    /// that can wait never runs out.
    #[inline]
    pub fn is_running_out(&mut self) -> bool {
        if self.at_hand.len() <= self.shed_at {
            self.take_back();
        }
        self.shed_at > 0 && self.at_hand.len() <= self.shed_at
    }

    /// Lets `fill` add to a batch if there is one, and sends the batch if it is then full.
    #[inline]
    pub fn fill(&mut self, fill: impl FnOnce(&mut Batch)) {
        let is_ready = !self.at_hand.is_empty() && self.unsent_mark.is_none();
        if !is_ready && !self.make_ready() {
            return;
        }
        let Some(batch) = self.at_hand.last_mut() else { return };
        fill(batch);
        if batch.is_full() {
            self.send_batch();
        }
    }

    /// Adds a sighting. Once half of the batches are away, it may not be the entry that fills a batch:
    /// counts come before evidence.
    pub fn add_sighting(&mut self, sighting: Sighting) {
        let has_plenty = self.shed_at == 0 || self.at_hand.len() > 2 * self.shed_at;
        self.fill(|batch| {
            if has_plenty || batch.sightings.room() > 1 {
                batch.sightings.packets.push(sighting);
            }
        });
    }

    /// Adds a volume, or notes a loss if the worker holds every batch.
    pub fn add_volume(&mut self, volume: HostVolume) {
        let mut loss = Loss::Light;
        self.fill(|batch| {
            batch.sightings.volumes.push(volume);
            loss = Loss::None;
        });
        self.note_loss(loss);
    }

    /// Notes that packets of this slice are missing.
    pub fn note_loss(&mut self, loss: Loss) {
        self.loss = self.loss.max(loss);
    }

    /// Notes that this slice falls in a pause of `slices` slices, or just after it. In a pause nobody
    /// looks for packets: most are lost, and some come late.
    pub fn note_pause(&mut self, slices: u64) {
        self.note_loss(Loss::Heavy);
        self.note_late(slices);
    }

    /// Notes that this slice has input from up to `slices` slices before it.
    pub fn note_late(&mut self, slices: u64) {
        self.pause = self.pause.max(Some(slices));
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn begin_slice(&mut self, slice: Slice) {
        self.send_batch();
        self.slice = Some(slice);
        self.mark(self.slice, InputState::Open);
    }

    /// Ends the slice being filled as the last, unless another is begun.
    pub fn end_input(&mut self) {
        self.send_batch();
        self.mark(self.slice.map(Slice::next), InputState::EndedForNow);
    }

    /// Shows that a source which has no slice yet is at work.
    pub fn keep_alive(&mut self) {
        if self.slice.is_none() {
            self.mark(None, InputState::Open);
        }
    }

    /// Ends the slices before `slice`, on a channel that only keeps time. Its input counts as
    /// ended, so the worker never waits for it.
    pub fn end_slices_before(&mut self, slice: Slice) {
        let last = slice.minus(1);
        if self.slice < Some(last) && self.has_room_for_mark() {
            self.slice = Some(last);
            self.end_input();
        }
    }

    /// Sends a mark. A new mark takes the place of one that is still unsent, and takes over its loss.
    fn mark(&mut self, next: Option<Slice>, input: InputState) {
        let earlier_loss = self.unsent_mark.map_or(Loss::None, |mark| mark.loss);
        self.unsent_mark = Some(Mark {
            next,
            loss: std::mem::take(&mut self.loss).max(earlier_loss),
            pause: self.pause.take().max(self.unsent_mark.and_then(|mark| mark.pause)),
            input,
            is_lagging: self.is_lagging,
            made_at: Instant::now(),
        });
        self.retry(Self::try_send_mark);
    }

    fn has_room_for_mark(&self) -> bool {
        self.full.slots() > self.reserved_slots
    }

    /// Returns whether no mark is left unsent.
    fn try_send_mark(&mut self) -> bool {
        let Some(mark) = self.unsent_mark else { return true };
        let has_room = self.has_room_for_mark() || mark.input == InputState::EndedForNow;
        if has_room && self.full.push(Message::Mark(mark)).is_ok() {
            self.unsent_mark = None;
        }
        self.unsent_mark.is_none()
    }

    fn send_batch(&mut self) {
        let Some(mut batch) = self.at_hand.pop_if(|batch| !batch.is_empty()) else { return };
        batch.sealed = Instant::now();
        // The ring has room for every batch. If the worker is gone, the batch stays in the ring, so an
        // lcore never frees one.
        let _ = self.full.push(Message::Batch(batch));
        self.take_back();
    }

    /// Takes the empty batches that the worker has returned.
    fn take_back(&mut self) {
        while let Ok(batch) = self.empty.pop() {
            // A batch that is partly filled stays the last.
            let is_begun = self.at_hand.last().is_some_and(|last| !last.is_empty());
            self.at_hand.insert(self.at_hand.len() - usize::from(is_begun), batch);
        }
        self.is_connected = !self.empty.is_abandoned();
    }

    /// Returns whether there is now a batch to fill, with no mark waiting before it.
    #[cold]
    fn make_ready(&mut self) -> bool {
        self.retry(|sender| sender.try_send_mark() && !sender.at_hand.is_empty())
    }

    /// Makes an `attempt` once or, if the sender can wait, for as long as the worker is there.
    fn retry(&mut self, attempt: impl Fn(&mut Self) -> bool) -> bool {
        let mut backoff = Backoff::default();
        loop {
            self.take_back();
            if !self.is_connected {
                return false;
            }
            if attempt(self) {
                return true;
            }
            if self.when_full == WhenFull::Lose {
                return false;
            }
            backoff.wait();
        }
    }
}

impl Drop for BatchSender {
    fn drop(&mut self) {
        self.end_input();
        let _ = self.full.push(Message::Unused(std::mem::take(&mut self.at_hand)));
    }
}
