//! Waiting by polling.

use std::time::Duration;

/// So many polls only yield the CPU. Then come sleeps that grow by a step, up to the longest.
const YIELDS: u32 = 16;
const FIRST_SLEEP: Duration = Duration::from_micros(20);
const STEP: Duration = Duration::from_micros(5);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);
/// So many sleeps take about a millisecond.
const SHORT_SLEEPS: u32 = 10;

/// Waits between polls: briefly at first, and longer when nothing keeps coming.
#[derive(Default)]
pub struct Backoff {
    polls: u32,
}

impl Backoff {
    /// Whether it has waited so long that being woken would cost less than polling on.
    pub fn is_long(&self) -> bool {
        self.polls > YIELDS + SHORT_SLEEPS
    }

    pub fn wait(&mut self) {
        self.polls = self.polls.saturating_add(1);
        match self.polls.checked_sub(YIELDS) {
            None => std::thread::yield_now(),
            Some(sleeps) => std::thread::sleep(LONGEST_SLEEP.min(FIRST_SLEEP + STEP * sleeps)),
        }
    }
}
