//! How often an exporter usually sends, so that its silence is noticed.

use std::time::Duration;

use crate::support::time::Time;

/// An exporter has fallen silent after this many of its usual gaps, but no sooner than this.
const USUAL_GAPS: u32 = 10;
const SHORTEST_SILENCE: Duration = Duration::from_secs(10);
/// Fewer gaps than this may all be within one burst.
const FEWEST_GAPS: u32 = 3;

#[derive(Default)]
pub struct Cadence {
    /// The end of the last slice in which the exporter sent anything.
    pub last_seen: Option<Time>,
    /// The gaps between the slices in which it sent anything, and their length in all.
    gaps: u32,
    length_of_gaps: Duration,
    pub is_silent: bool,
}

impl Cadence {
    /// Notes a datagram in the slice that ends at `time`. Returns whether that ends a silence.
    pub fn note_datagram(&mut self, time: Time) -> bool {
        if let Some(last) = self.last_seen.replace(time).filter(|&last| last < time) {
            self.gaps = self.gaps.saturating_add(1);
            self.length_of_gaps += time.since(last);
        }
        std::mem::take(&mut self.is_silent)
    }

    /// Returns the length of a silence when it has just become too long, and so only once.
    pub fn new_silence(&mut self, now: Time) -> Option<Duration> {
        let silence = now.since(self.last_seen?);
        if self.is_silent || self.gaps < FEWEST_GAPS {
            return None;
        }
        let usual_gap = self.length_of_gaps / self.gaps;
        self.is_silent = silence >= SHORTEST_SILENCE.max(USUAL_GAPS * usual_gap);
        self.is_silent.then_some(silence)
    }
}
