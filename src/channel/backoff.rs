//! Waiting by polling.

use std::time::Duration;

/// The first `YIELDS` waits only yield the CPU. The later ones sleep, each a `STEP` longer than the
/// one before, up to `LONGEST_SLEEP`.
const YIELDS: u32 = 16;
const FIRST_SLEEP: Duration = Duration::from_micros(20);
const STEP: Duration = Duration::from_micros(5);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);

/// Waits between polls: briefly at first, and longer when nothing keeps coming.
#[derive(Default)]
pub struct Backoff {
    polls: u32,
}

impl Backoff {
    pub fn wait(&mut self) {
        self.polls = self.polls.saturating_add(1);
        match self.polls.checked_sub(YIELDS) {
            None => std::thread::yield_now(),
            Some(sleeps) => std::thread::sleep(LONGEST_SLEEP.min(FIRST_SLEEP + STEP * sleeps)),
        }
    }
}
