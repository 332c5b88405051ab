//! Tells from a message's numbers whether it has come before, or whether any is missing before it.
//!
//! Each time an edge starts, it draws a new *series* for each partition, and numbers that series'
//! messages from 0. It leaves a number out where it has dropped something.

use std::collections::VecDeque;

use crate::cluster::message::{ENDS_INPUT, LIVE, MessageHeader};

/// How many series are remembered, in order to recognise a message that comes again.
const REMEMBERED: usize = 64;

/// How a message follows those that came before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The message's series has already got beyond its number.
    Duplicate,
    InOrder,
    /// Data is missing before the message: a number was skipped, or the series before was cut off.
    AfterGap,
}

struct Series {
    id: u64,
    next_number: u64,
}

/// Follows the series of one edge in one partition.
#[derive(Default)]
pub struct SeriesTracker {
    /// The remembered series, with that of the latest message first.
    recent: VecDeque<Series>,
    /// Whether packets go uncounted if the latest series stops here. They do unless it is a replay
    /// that has sent its whole input.
    is_unfinished: bool,
}

impl SeriesTracker {
    /// Records a message's series and number, and returns how it follows the messages before it.
    pub fn note(&mut self, header: &MessageHeader) -> Arrival {
        let position = self.recent.iter().position(|series| series.id == header.series);
        let expected = position.map_or(0, |position| self.recent[position].next_number);
        if header.number < expected {
            return Arrival::Duplicate;
        }
        let skips_a_number = header.number > expected;
        let is_another_series = position != Some(0);
        let cuts_off_the_last = is_another_series && self.is_unfinished;

        if let Some(position) = position {
            self.recent.remove(position);
        }
        self.recent.truncate(REMEMBERED - 1);
        self.recent.push_front(Series { id: header.series, next_number: header.number + 1 });
        self.is_unfinished = header.has(LIVE) || !header.has(ENDS_INPUT);
        if skips_a_number || cuts_off_the_last { Arrival::AfterGap } else { Arrival::InOrder }
    }
}
