//! Turns one edge's messages in one partition into a channel's batches, marks and losses.

use std::time::Duration;

use super::edge_clock::EdgeClock;
use super::series::{Arrival, SeriesTracker};
use crate::channel::BatchSender;
use crate::cluster::message::{ENDS_SLICE, LIVE, Message, NO_SLICE};
use crate::stats::loss::Loss;
use crate::support::time::{Slice, SliceLength, Time};

/// What decides whether a message is too old or too late.
#[derive(Clone, Copy)]
pub struct Limits {
    pub slice_length: SliceLength,
    /// The number of slices in the longest window.
    pub window: u64,
    /// How long the worker waits for an edge.
    pub wait: Duration,
    /// The first slice to count. The restored state already has the slices before it.
    pub resume: Slice,
}

/// Puts one edge's messages into slices, drops duplicates, and notes a loss where messages are
/// missing.
pub struct Sequencer {
    sender: BatchSender,
    series: SeriesTracker,
    clock: EdgeClock,
    limits: Limits,
    /// The first slice that the edge has not ended. The sender may still be at the slice before,
    /// until [`Self::pass_on_ended_slices`] is called.
    open: Slice,
    /// The items that came after their slice had left the window, since [`Self::take_dropped`].
    dropped: u64,
}

impl Sequencer {
    pub fn new(name: String, sender: BatchSender, limits: Limits) -> Self {
        Self {
            sender,
            series: SeriesTracker::default(),
            clock: EdgeClock::new(name, limits.slice_length),
            limits,
            open: limits.resume,
            dropped: 0,
        }
    }

    /// Sends a message's data to the worker, and returns how the message follows those before it.
    /// `stored_at` is when the server took the message.
    ///
    /// If the message ends a slice, the worker is not yet told: the caller follows with
    /// [`Self::pass_on_ended_slices`], or with [`Self::end_input`] if that slice was the last.
    pub fn take(&mut self, message: Message, stored_at: Time, now: Time) -> Arrival {
        let header = message.header;
        let arrival = self.series.note(&header);
        if arrival == Arrival::Duplicate {
            return arrival;
        }
        let corrected = self.clock.corrected_slice(&header, stored_at);
        let slice = corrected.unwrap_or(header.slice);
        self.sender.is_lagging = header.has(LIVE) && self.shows_edge_lagging(slice, stored_at, now);
        if header.has(NO_SLICE) && arrival == Arrival::AfterGap {
            self.sender.note_loss(Loss::Heavy);
        }
        if header.has(NO_SLICE) || slice < self.limits.resume {
            self.sender.keep_alive();
            return arrival;
        }

        // Data for a slice that the edge has already ended counts in the open one.
        let is_misplaced = corrected.is_some() || slice < self.open;
        let doubt =
            if arrival == Arrival::AfterGap || is_misplaced { Loss::Heavy } else { Loss::None };
        let counts_in = slice.max(self.open);
        if self.sender.slice() < Some(counts_in) {
            // What is missing may belong to any slice since the last message, so those are in doubt
            // too.
            self.sender.note_loss(doubt);
            self.sender.begin_slice(counts_in);
        }
        self.sender.note_loss(doubt.max(header.loss()));

        let has_left_window = self.open.since(slice) >= self.limits.window;
        if has_left_window {
            self.dropped += message.items.len() as u64;
        } else {
            self.send_data(&message);
        }
        // A peer that comes twice counts once, but traffic in the wrong slice would look like a flood.
        if slice >= self.open {
            message.volumes.iter().for_each(|&volume| self.sender.add_volume(volume));
        } else {
            self.dropped += message.volumes.len() as u64;
        }
        self.open = self.open.max(if header.has(ENDS_SLICE) { slice.next() } else { slice });
        arrival
    }

    pub fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.dropped)
    }

    /// Tells the worker of the slices that the edge has ended.
    pub fn pass_on_ended_slices(&mut self) {
        if self.sender.slice().is_some_and(|slice| slice < self.open) {
            self.sender.begin_slice(self.open);
        }
    }

    /// Tells the worker that the edge's last slice was the end of its input.
    pub fn end_input(&mut self) {
        self.sender.end_input();
    }

    /// Returns whether a message shows its edge to be so late that the worker should not wait for
    /// it.
    ///
    /// A message that has lain long in the stream shows no such thing: then the collector is
    /// behind, and the worker should wait.
    fn shows_edge_lagging(&self, slice: Slice, stored_at: Time, now: Time) -> bool {
        let came_late = stored_at.since(self.limits.slice_length.end_of(slice)) > self.limits.wait;
        let is_fresh = now.since(stored_at) < self.limits.wait;
        came_late && is_fresh
    }

    /// Copies a message's items and samples into as many batches as they need.
    fn send_data(&mut self, message: &Message) {
        if message.header.tells_of_shedding() {
            self.sender.fill(|batch| batch.is_shed = true);
        }
        if message.header.tells_of_sampling() {
            self.sender.fill(|batch| batch.is_from_sampling_exporter = true);
        }
        let mut items = &message.items[..];
        let mut samples = &message.samples[..];
        while items.len() + samples.len() > 0 && self.sender.is_connected() {
            self.sender.fill(|batch| {
                batch.items.take_from(&mut items);
                batch.samples.take_from(&mut samples);
            });
        }
    }
}

impl Drop for Sequencer {
    /// Notes a loss if the thread is panicking. The channel ends here, and after a crash that must
    /// not look like the end of the edge's input.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.sender.note_loss(Loss::Heavy);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel;
    use crate::channel::{BatchReceiver, BatchSize, Received, WhenFull};
    use crate::cluster::message::ENDS_INPUT;

    fn at(seconds: u64) -> Time {
        Time { unix_millis: 1000 * seconds }
    }

    fn sequencer() -> (Sequencer, BatchReceiver) {
        let size = BatchSize::new(1024, 1, 5);
        let (sender, receiver) =
            channel::open("", size, 8, WhenFull::Lose, &Default::default()).unwrap();
        let second = Duration::from_secs(1);
        let limits = Limits {
            slice_length: SliceLength(second),
            window: 300,
            wait: 10 * second,
            resume: Slice(0),
        };
        (Sequencer::new("north".into(), sender, limits), receiver)
    }

    /// Feeds messages that each end a slice, given as (series, number, slice) and all stored in
    /// second 100. Returns, for each mark that results, the slice that it opens and whether it
    /// tells of a loss.
    fn marks(flags: u16, messages: &[(u64, u64, u64)]) -> Vec<(u64, bool)> {
        let (mut sequencer, mut receiver) = sequencer();
        for &(series, number, slice) in messages {
            let mut message = Message::default();
            message.header.sent = at(slice + 1).unix_millis;
            message.header.flags = ENDS_SLICE | flags;
            message.header.series = series;
            message.header.number = number;
            message.header.slice = Slice(slice);
            if sequencer.take(message, at(100), at(100)) != Arrival::Duplicate {
                sequencer.pass_on_ended_slices();
            }
        }
        let mut marks = Vec::new();
        while let Received::Mark(mark) = receiver.receive() {
            marks.push((mark.next.unwrap().0, mark.loss > Loss::None));
        }
        marks
    }

    #[test]
    fn a_message_that_comes_again_changes_nothing_even_after_a_restart() {
        let once = [(1, 0, 5), (1, 1, 6), (2, 0, 9)];
        assert_eq!(
            marks(0, &[once[0], once[0], once[1], once[2], once[1], once[0]]),
            marks(0, &once)
        );
    }

    #[test]
    fn a_skipped_number_or_a_new_series_is_a_gap_and_a_quiet_stretch_is_not() {
        assert_eq!(
            marks(0, &[(1, 0, 5), (1, 1, 9)]),
            [(5, false), (6, false), (9, false), (10, false)]
        );
        for after in [(1, 2, 9), (2, 0, 9)] {
            assert_eq!(
                marks(0, &[(1, 0, 5), after]),
                [(5, false), (6, false), (9, true), (10, true)]
            );
        }
    }

    #[test]
    fn a_replay_that_was_cut_off_is_a_gap_even_if_the_next_has_no_packets() {
        for (first_flags, is_partial) in [(ENDS_SLICE, true), (ENDS_SLICE | ENDS_INPUT, false)] {
            let (mut sequencer, mut receiver) = sequencer();
            for (series, flags) in [(1, first_flags), (2, NO_SLICE | ENDS_INPUT)] {
                let mut message = Message::default();
                message.header.series = series;
                message.header.flags = flags;
                sequencer.take(message, at(100), at(100));
            }
            sequencer.end_input();
            let mut loss = Loss::None;
            while let Received::Mark(mark) = receiver.receive() {
                loss = mark.loss;
            }
            assert_eq!(loss > Loss::None, is_partial);
        }
    }

    #[test]
    fn items_that_are_older_than_the_window_are_counted_as_dropped() {
        let (mut sequencer, _receiver) = sequencer();
        for (number, slice, dropped) in [(0, 1000, 0), (1, 701, 0), (2, 700, 3)] {
            let mut message =
                Message { items: vec![bytemuck::Zeroable::zeroed(); 3], ..Message::default() };
            message.header.number = number;
            message.header.slice = Slice(slice);
            sequencer.take(message, at(2000), at(2000));
            assert_eq!(sequencer.take_dropped(), dropped);
        }
    }

    #[test]
    fn a_live_edge_that_delivers_late_is_not_waited_for_but_our_own_backlog_is() {
        for (stored, now, is_lagging) in
            [(101, 101, false), (160, 161, true), (160, 500, false), (101, 500, false)]
        {
            let (mut sequencer, _receiver) = sequencer();
            let mut message = Message::default();
            message.header.flags = LIVE;
            message.header.slice = Slice(100);
            message.header.sent = at(stored).unix_millis;
            sequencer.take(message, at(stored), at(now));
            assert_eq!(sequencer.sender.is_lagging, is_lagging);
        }
    }

    #[test]
    fn a_live_edge_whose_clock_is_off_is_moved_to_the_servers_time_and_flagged() {
        assert_eq!(marks(LIVE, &[(1, 0, 3700)]), [(99, true), (100, true)]);
        assert_eq!(marks(LIVE, &[(1, 0, 7), (1, 1, 8), (1, 2, 9)])[3..], [(99, true), (100, true)]);
    }
}
