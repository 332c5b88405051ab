//! Throttles warnings that would otherwise come with every slice.

use std::time::{Duration, Instant};

/// Lets a recurring warning through once a minute.
#[derive(Default)]
pub struct Throttle {
    last_passed: Option<Instant>,
}

impl Throttle {
    /// Returns whether to log the warning now. A result of true starts the next minute of silence.
    pub fn is_due(&mut self) -> bool {
        let is_due = self.last_passed.is_none_or(|last| last.elapsed() >= Duration::from_secs(60));
        if is_due {
            self.last_passed = Some(Instant::now());
        }
        is_due
    }
}
