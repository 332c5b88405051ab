//! Turns one edge's messages in one partition into a lane's batches, marks and losses.

use std::collections::VecDeque;

use crate::channel::{BatchSender, Loss};
use crate::cluster::message::{
    ENDS_INPUT, ENDS_SLICE, HEAVY_LOSS, LIGHT_LOSS, LIVE, Message, MessageHeader, NO_SLICE,
};
use crate::config::Config;
use crate::pipeline::Throttle;

/// Runs of the edge that are remembered, to know a message that comes again.
const RUNS: usize = 64;
/// A clock is off when it differs from the server's by this many milliseconds in so many messages
/// in a row. One alone may just have been held up.
const TOLERANCE: i64 = 2000;
const STRIKES: u32 = 3;

pub struct Sequencer {
    name: String,
    lane: BatchSender,
    /// Each run with its next number, the latest first.
    runs: VecDeque<(u64, u64)>,
    /// Whether the next run may begin without a gap: at first, and after a replay's whole input.
    is_at_rest: bool,
    /// The first slice that has not been ended.
    open: u64,
    resume: u64,
    slice_millis: u64,
    wait: i64,
    span: u64,
    strikes: u32,
    warning: Throttle,
}

impl Sequencer {
    pub fn new(name: String, lane: BatchSender, config: &Config, resume: u64) -> Self {
        let (slice_millis, span) =
            (config.window.slice.0.as_millis() as u64, config.window.slices.into());
        Self {
            name,
            lane,
            runs: VecDeque::new(),
            is_at_rest: true,
            open: resume,
            resume,
            slice_millis,
            wait: config.cluster.as_ref().map_or(0, |cluster| cluster.wait.0.as_millis() as i64),
            span,
            strikes: 0,
            warning: Throttle::default(),
        }
    }

    /// `stored` is when the server took it, in Unix milliseconds. False if it has come before.
    /// Otherwise [`Self::settle`] must follow.
    pub fn take(
        &mut self,
        Message { header, items, samples }: Message,
        stored: i64,
        now: i64,
    ) -> bool {
        let Some(follows_gap) = self.place(&header) else { return false };
        let (slice, is_retimed) = self.retime(&header, stored);
        // A message that came late and is fresh shows the edge's delay. One that has lain in the
        // stream shows ours, and the worker waits for that.
        let ended = (slice + 1).saturating_mul(self.slice_millis) as i64;
        self.lane.is_lagging =
            header.has(LIVE) && stored - ended > self.wait && now - stored < self.wait;
        if header.has(NO_SLICE) || slice < self.resume {
            self.lane.keep_alive();
            return true;
        }
        // A gap covers every slice from the last that was heard of to this one.
        let doubt =
            if follows_gap || is_retimed || slice < self.open { Loss::Heavy } else { Loss::None };
        if self.lane.slice() < Some(slice.max(self.open)) {
            self.lane.lose(doubt);
            self.lane.begin_slice(slice.max(self.open));
        }
        let told = [(HEAVY_LOSS, Loss::Heavy), (LIGHT_LOSS, Loss::Light)]
            .into_iter()
            .find(|(flag, _)| header.has(*flag));
        self.lane.lose(doubt.max(told.map_or(Loss::None, |(_, loss)| loss)));

        if header.tells_of_shedding() {
            self.lane.fill(|batch| batch.is_shed = true);
        }
        let (mut items, mut samples) = (&items[..], &samples[..]);
        while slice + self.span > self.open
            && items.len() + samples.len() > 0
            && self.lane.is_open()
        {
            self.lane.fill(|batch| {
                batch.items.take_from(&mut items);
                batch.samples.take_from(&mut samples);
            });
        }
        self.open = self.open.max(slice + u64::from(header.has(ENDS_SLICE)));
        true
    }

    /// Passes on the end of a slice, unless that may yet turn out to be the end of the input.
    pub fn settle(&mut self, may_be_last: bool) {
        if !may_be_last && self.lane.slice().is_some_and(|slice| slice < self.open) {
            self.lane.begin_slice(self.open);
        }
    }

    pub fn end_input(&mut self) {
        self.lane.end();
    }

    /// Whether anything is missing before a message; `None` if it has come before.
    fn place(&mut self, header: &MessageHeader) -> Option<bool> {
        let known = self.runs.iter().position(|(run, _)| *run == header.run);
        let expected = known.map_or(0, |index| self.runs[index].1);
        let follows_gap =
            header.number.checked_sub(expected)? > 0 || known != Some(0) && !self.is_at_rest;
        known.map(|index| self.runs.remove(index));
        self.runs.truncate(RUNS - 1);
        self.runs.push_front((header.run, header.number + 1));
        self.is_at_rest = header.has(ENDS_INPUT) && !header.has(LIVE);
        Some(follows_gap)
    }

    /// The message's slice, and whether it had to be moved to the server's time.
    fn retime(&mut self, header: &MessageHeader, stored: i64) -> (u64, bool) {
        let offset = (header.sent as i64).saturating_sub(stored);
        self.strikes = if header.has(LIVE) && offset.saturating_abs() > TOLERANCE {
            self.strikes.saturating_add(1)
        } else {
            0
        };
        if self.strikes >= STRIKES && self.warning.is_due() {
            let (seconds, way) =
                (offset.unsigned_abs() / 1000, if offset > 0 { "ahead of" } else { "behind" });
            log::warn!(
                "the clock of {} is {seconds} s {way} the NATS server's; set both by NTP",
                self.name
            );
        }
        // A slice that a signal cut short ends after its message is sent.
        let latest = (stored.max(0) + TOLERANCE) as u64 / self.slice_millis;
        if header.has(LIVE) && header.slice > latest {
            ((stored.max(0) as u64 / self.slice_millis).saturating_sub(1), true)
        } else if self.strikes >= STRIKES && offset < 0 {
            (latest.min(header.slice + offset.unsigned_abs() / self.slice_millis), true)
        } else {
            (header.slice, false)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::{BatchReceiver, BatchSize, WhenFull, lane};

    fn reader() -> (Sequencer, BatchReceiver) {
        let config = Config::with(&["cluster.wait=10s"]).unwrap();
        let (lane, mut inlet) =
            lane("", (BatchSize::new(&config), 8), WhenFull::Lose, &Default::default()).unwrap();
        inlet.supply(|_| Ok(())).unwrap();
        (Sequencer::new("north".into(), lane, &config, 0), inlet)
    }

    /// Feeds the ends of slices, each a run, a number and a slice, all stored in second 100.
    /// Gives each mark that results: the slice that it opens, and whether those before lack any.
    fn marks(flags: u16, messages: &[(u64, u64, u64)]) -> Vec<(u64, bool)> {
        let (mut reader, mut inlet) = reader();
        for &(run, number, slice) in messages {
            let mut message = Message::default();
            let header = &mut message.header;
            header.sent = 1000 * slice + 1000;
            (header.flags, header.run, header.number, header.slice) =
                (ENDS_SLICE | flags, run, number, slice);
            if reader.take(message, 100_000, 100_000) {
                reader.settle(false);
            }
        }
        std::iter::from_fn(|| inlet.poll().map(|_| (inlet.slice.unwrap(), inlet.loss > Loss::None)))
            .collect()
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
    fn a_skipped_number_or_a_new_run_is_a_gap_and_a_quiet_stretch_is_not() {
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
    fn a_live_edge_that_delivers_late_is_not_waited_for_but_our_own_backlog_is() {
        for (stored, now, is_lagging) in
            [(101, 101, false), (160, 161, true), (160, 500, false), (101, 500, false)]
        {
            let ((mut reader, _inlet), mut message) = (reader(), Message::default());
            (message.header.flags, message.header.slice, message.header.sent) =
                (LIVE, 100, 1000 * stored);
            reader.take(message, 1000 * stored as i64, 1000 * now);
            assert_eq!(reader.lane.is_lagging, is_lagging);
        }
    }

    #[test]
    fn a_live_edge_whose_clock_is_off_is_moved_to_the_servers_time_and_flagged() {
        assert_eq!(marks(LIVE, &[(1, 0, 3700)]), [(99, true), (100, true)]);
        assert_eq!(marks(LIVE, &[(1, 0, 7), (1, 1, 8), (1, 2, 9)])[3..], [(99, true), (100, true)]);
    }
}
