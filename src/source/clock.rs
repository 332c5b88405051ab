//! Live slices: timed by the monotonic clock, numbered by Unix time.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use crate::stats::Counter;
use crate::support::time::{Slice, SliceLength};
use crate::support::words::plural;

/// The least difference between the two clocks that is corrected, in nanoseconds. They are not read
/// at the same instant, so a smaller difference means nothing.
const TOLERANCE: i128 = 1_000_000;

/// Says when a live slice is over.
///
/// Slice numbers rise only with the monotonic clock. A forward step of the wall clock goes into
/// `skew`, which changes only the Unix time that a slice is reported under.
pub struct SliceClock {
    length: Duration,
    /// The slice that is running.
    pub slice: Slice,
    /// When that slice ends.
    pub ends: Instant,
    /// What to add to a slice's number to get its number by Unix time.
    skew: Arc<Counter>,
}

/// The current slice and the order to stop, which the control thread passes to the threads that
/// measure. Those threads only read it, so it stays in their caches.
#[repr(align(128))]
pub struct SliceSignal {
    slice: AtomicU64,
    goes_on: AtomicBool,
}

impl SliceSignal {
    pub fn new(slice: Slice) -> Self {
        Self { slice: slice.0.into(), goes_on: true.into() }
    }

    /// Tells the threads that `slice` has begun.
    pub fn announce(&self, slice: Slice) {
        self.slice.store(slice.0, Release);
    }

    /// Tells the threads to end their channels.
    pub fn stop(&self) {
        self.goes_on.store(false, Release);
    }

    /// Returns the current slice, and whether to go on measuring.
    #[inline]
    pub fn read(&self) -> (Slice, bool) {
        // Reading `goes_on` first makes sure that a thread that stops has seen the last slice.
        let goes_on = self.goes_on.load(Acquire);
        (Slice(self.slice.load(Acquire)), goes_on)
    }
}

fn unix_now() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

impl SliceClock {
    pub fn new(length: SliceLength, skew: Arc<Counter>) -> Self {
        Self::starting(length.0, skew, Instant::now(), unix_now())
    }

    /// Returns a clock in the slice that holds `wall`, which is the Unix time at the instant `now`.
    fn starting(length: Duration, skew: Arc<Counter>, now: Instant, wall: Duration) -> Self {
        let slice = wall.as_nanos() / length.as_nanos();
        let into = wall.as_nanos() % length.as_nanos();
        let ends = now + length - Duration::from_nanos(into as u64);
        Self { length, slice: Slice(slice as u64), ends, skew }
    }

    /// Moves on to the slice that is running now, and returns whether that is a new one.
    pub fn turn(&mut self) -> bool {
        self.turn_at(Instant::now(), unix_now())
    }

    /// Does the work of [`Self::turn`] at the instant `now`, whose Unix time is `wall`. The end of
    /// a new slice is moved to keep the slices in step with the wall clock.
    fn turn_at(&mut self, now: Instant, wall: Duration) -> bool {
        let Some(overdue) = now.checked_duration_since(self.ends) else { return false };
        let length = self.length.as_nanos() as i128;
        let passed = 1 + overdue.as_nanos() as i128 / length;
        self.slice = self.slice.plus(passed as u64);
        self.ends += Duration::from_nanos((passed * length) as u64);

        // How far the wall clock has run ahead of the slices, in nanoseconds.
        let should_end = i128::from(self.slice.plus(self.skew.get()).next().0) * length;
        let mut ahead = (wall + (self.ends - now)).as_nanos() as i128 - should_end;
        if ahead > length / 2 {
            let slices = (ahead + length / 2) / length;
            let later = plural(slices as u64, "slice");
            log::warn!("the wall clock stepped forward; the next report is {later} later");
            self.skew.add(slices as u64);
            ahead -= slices * length;
        } else if ahead < -length / 2 {
            // No number may repeat, so slices run an eighth long until the wall clock catches up.
            ahead = -length / 8;
        }
        if ahead.abs() >= TOLERANCE.min(length / 8) {
            let shift = Duration::from_nanos(ahead.unsigned_abs() as u64);
            self.ends = if ahead > 0 { self.ends - shift } else { self.ends + shift };
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Steps the wall clock by `millis` after the third slice. Returns each slice's number, that
    /// number plus the skew, and the slice's end in wall-clock milliseconds.
    fn slices_after_a_step_of(millis: i64) -> Vec<(u64, u64, i64)> {
        let start = Instant::now();
        let wall = 1_000_400;
        let second = Duration::from_secs(1);
        let mut clock =
            SliceClock::starting(second, Arc::default(), start, Duration::from_millis(wall as u64));
        let turn = |turn| {
            let ended = clock.slice.0;
            let now = clock.ends;
            let wall = wall + (now - start).as_millis() as i64 + if turn >= 3 { millis } else { 0 };
            assert!(!clock.turn_at(now - Duration::from_nanos(1), Duration::ZERO));
            assert!(clock.turn_at(now, Duration::from_millis(wall as u64)));
            (ended, ended + clock.skew.get(), wall)
        };
        (0..100).map(turn).collect()
    }

    #[test]
    fn a_step_of_the_wall_clock_neither_repeats_a_number_nor_skips_a_slice() {
        for step in [0, 300, -300, 3_600_700, -5_200] {
            let slices = slices_after_a_step_of(step);
            for pair in slices.windows(2) {
                assert_eq!(pair[1].0, pair[0].0 + 1, "the window slides by one");
                assert!(pair[1].1 > pair[0].1);
            }
            let (_, number, ended) = slices[99];
            assert_eq!(ended, (number as i64 + 1) * 1000, "realigned after {step} ms");
        }
    }
}
