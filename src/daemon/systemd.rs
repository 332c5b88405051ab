//! What a daemon tells systemd. Without systemd, none of this does anything.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use crate::stats::Health;

pub fn ready() {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
    }
}

pub fn stopping() {
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
}

/// systemd's watchdog, which restarts the process unless it is fed. It is fed only while the
/// control thread runs and every lcore polls. A stalled engine is no reason to take the link down.
pub struct Watchdog {
    /// The time between feeds, a quarter of systemd's timeout. `None` if systemd keeps no watch.
    every: Option<Duration>,
    next: Instant,
}

impl Watchdog {
    pub fn new() -> Self {
        let every = sd_notify::watchdog_enabled().map(|limit| limit / 4);
        Self { every, next: Instant::now() }
    }

    pub fn feed_if_well(&mut self, health: &Health) {
        if let Some(every) = self.every
            && Instant::now() >= self.next
            && health.stopped_lcore().is_none()
        {
            self.next = Instant::now() + every;
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
    }
}
