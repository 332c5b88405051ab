//! How often an exporter sends: so that its silence is noticed, and its bursts are not taken for a rate.

use std::time::Duration;

use crate::support::time::{SliceLength, Time};

/// An exporter has fallen silent after this many of its usual gaps, but no sooner than this.
const USUAL_GAPS: u32 = 10;
const SHORTEST_SILENCE: Duration = Duration::from_secs(10);
/// Fewer gaps than this may all be within one burst.
const FEWEST_GAPS: u32 = 3;
/// The usual gap is a mean of about the last this many.
const MOST_GAPS: u32 = 256;
/// A silence that comes within this many gaps of the last one is the exporter's habit, and no outage.
const GAPS_BETWEEN_OUTAGES: u32 = 32;
/// A router empties its cache more often than this, so longer gaps come of its traffic.
const LONGEST_PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Cadence {
    /// The end of the last slice in which the exporter sent anything, and of the last in which it sent
    /// something that could be read.
    pub last_seen: Option<Time>,
    last_read: Option<Time>,
    /// The gaps between the slices of the latter kind, and their length in all. An outage is no such gap.
    gaps: u32,
    length_of_gaps: Duration,
    /// When the latest *burst* began, which is a run of slices with datagrams.
    burst_began: Option<Time>,
    /// The two times between the beginnings of the last three bursts. One that is not known is 0.
    periods: [Duration; 2],
    /// For how many more gaps a silence is taken for a habit.
    gaps_in_doubt: u32,
    pub is_silent: bool,
}

impl Cadence {
    /// Notes a datagram in the slice that ends at `time`. Returns whether that ends a silence, which only
    /// one that `is_readable` does.
    pub fn note_datagram(
        &mut self,
        time: Time,
        is_readable: bool,
        slice_length: SliceLength,
    ) -> bool {
        self.last_seen = Some(time);
        if !is_readable {
            return false;
        }
        if self.last_read.is_none_or(|last| time.since(last) > slice_length.0) {
            let period = self.burst_began.replace(time).map(|before| time.since(before));
            self.periods = [self.periods[1], period.unwrap_or_default()];
        }
        let was_silent = std::mem::take(&mut self.is_silent);
        if let Some(last) = self.last_read.replace(time).filter(|&last| last < time) {
            if !was_silent || self.gaps_in_doubt > 0 {
                self.note_gap(time.since(last));
            }
            self.gaps_in_doubt = if was_silent {
                GAPS_BETWEEN_OUTAGES
            } else {
                self.gaps_in_doubt.saturating_sub(1)
            };
        }
        was_silent
    }

    fn note_gap(&mut self, gap: Duration) {
        if self.gaps == MOST_GAPS {
            self.gaps /= 2;
            self.length_of_gaps /= 2;
        }
        self.gaps += 1;
        self.length_of_gaps += gap;
    }

    /// Returns how many slices the exporter gathers records for, if it sends short bursts at even intervals,
    /// and else 1.
    pub fn period(&self, slice_length: SliceLength) -> u64 {
        let [earlier, latest] = self.periods;
        let burst = self.last_read.zip(self.burst_began).map(|(last, began)| last.since(began));
        let is_even = earlier.abs_diff(latest) <= slice_length.0 && latest <= LONGEST_PERIOD;
        let is_short = burst.is_some_and(|burst| burst < latest / 2);
        if is_even && is_short { slice_length.slices_in(earlier.max(latest)).max(1) } else { 1 }
    }

    /// Returns the length of a silence when it has just become too long, and so only once.
    pub fn new_silence(&mut self, now: Time) -> Option<Duration> {
        let silence = now.since(self.last_read?);
        if self.is_silent || self.gaps < FEWEST_GAPS {
            return None;
        }
        let usual_gap = self.length_of_gaps / self.gaps;
        self.is_silent = silence >= SHORTEST_SILENCE.max(USUAL_GAPS * usual_gap);
        self.is_silent.then_some(silence)
    }

    /// Returns whether it is silent only in that nothing which it sends can be read.
    pub fn is_unreadable(&self) -> bool {
        self.is_silent && self.last_seen > self.last_read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: SliceLength = SliceLength(Duration::from_secs(1));

    #[test]
    fn even_bursts_have_a_period_though_they_cross_slices_and_a_stream_has_none() {
        let period_after = |seconds: &[u64]| {
            let mut cadence = Cadence::default();
            for second in seconds {
                cadence.note_datagram(Time { unix_millis: 1000 * second }, true, SECOND);
            }
            cadence.period(SECOND)
        };
        assert_eq!(period_after(&[0, 5, 6, 10, 11]), 5);
        assert_eq!(period_after(&[0, 5, 10, 11, 12, 13]), 1);
        assert_eq!(period_after(&[0, 5, 20]), 1);
    }

    /// Returns the seconds in which a silence is noticed, where datagrams come in these.
    fn silences(sends: impl Fn(u64) -> bool, end: u64) -> Vec<u64> {
        let mut cadence = Cadence::default();
        let is_noticed = |&second: &u64| {
            let time = Time { unix_millis: 1000 * second };
            if sends(second) {
                cadence.note_datagram(time, true, SECOND);
            }
            cadence.new_silence(time).is_some()
        };
        (0..end).filter(is_noticed).collect()
    }

    #[test]
    fn an_outage_does_not_hide_the_next_and_a_new_habit_is_learned() {
        assert_eq!(silences(|second| second % 3660 <= 60, 4200), [70, 3730]);
        let later = silences(|second| second <= 600 || second % 30 == 0, 3000);
        assert!(later[0] == 610 && later[later.len() - 1] < 1200, "{later:?}");
    }
}
