//! What the worker needs to know about its source. Each source fills in its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Acquire, Ordering::Relaxed};
use std::time::Duration;

use sketch::Host;

use crate::stats::Counter;
use crate::support::time::Slice;

/// What the worker knows of its source. The default suits a source that keeps its own clock and
/// waits for the worker, as a capture does.
pub struct SourceProfile {
    /// How long to wait for a channel once another has ended the slice. `None` waits for ever.
    pub timeout: Option<Timeout>,
    /// Whether slices come at the rate of the wall clock, so that reports have a deadline. A source
    /// may find that out while it runs.
    pub live: Arc<AtomicBool>,
    /// What to add to the channels' slice numbers to get those of Unix time. It grows when the wall
    /// clock steps forward.
    pub skew: Arc<Counter>,
    /// While the source is live, slices before this one are long past, and start or end no alert.
    pub alerts_from: Slice,
    pub restart: Restart,
    /// For a source that builds its window from stored input: how many of its channels have yet to
    /// reach the end of that.
    pub unread: Option<Arc<AtomicUsize>>,
    /// Returns whether the source sees a host's packets at all. A query gives no rows for other
    /// hosts.
    pub covers: Box<dyn Fn(Host) -> bool + Send>,
    /// Whether the source has the packets themselves, and not only their items.
    pub sees_packets: bool,
    /// Whether the source sends the packets on, and so can hold them back.
    pub is_inline: bool,
    /// The templates to keep in the state file, if the source reads flow export.
    pub templates: Option<Arc<dyn SavedTemplates>>,
    /// What the log should say of the consequences if the engine fails. Only a source that goes on
    /// without the engine sets this.
    pub engine_failure_note: Option<&'static str>,
}

/// The templates of flow export, as records for the state file.
pub trait SavedTemplates: Send + Sync {
    fn save(&self) -> Vec<Vec<u8>>;
    fn restore(&self, records: Vec<Vec<u8>>);
}

/// When the worker gives up a silent channel, and when it waits for that channel again.
#[derive(Clone, Copy)]
pub struct Timeout {
    /// How long a channel may stay silent once another has ended the slice.
    pub after: Duration,
    /// A channel that was given up is waited for again once it is at most this many slices behind.
    pub back_within: u64,
}

/// What becomes of the input between a save and the next start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restart {
    /// The input is lost, and the source goes on at the wall clock's slice.
    LosesInput,
    /// The source reads the input again, from the slice at which the state was saved.
    RereadsInput,
}

impl Default for SourceProfile {
    fn default() -> Self {
        Self {
            timeout: None,
            live: Arc::default(),
            skew: Arc::default(),
            alerts_from: Slice(0),
            restart: Restart::RereadsInput,
            unread: None,
            covers: Box::new(|_| true),
            sees_packets: true,
            is_inline: false,
            templates: None,
            engine_failure_note: None,
        }
    }
}

impl SourceProfile {
    /// Returns the profile of a source that keeps the wall clock, and loses what comes while it is
    /// down.
    pub fn live() -> Self {
        Self {
            timeout: Some(Timeout { after: Duration::from_millis(500), back_within: 0 }),
            live: Arc::new(true.into()),
            restart: Restart::LosesInput,
            ..Self::default()
        }
    }

    pub fn is_live(&self) -> bool {
        self.live.load(Relaxed)
    }

    /// Returns whether the channels have been given all stored input.
    pub fn has_read_all(&self) -> bool {
        self.unread.as_ref().is_none_or(|channels| channels.load(Acquire) == 0)
    }

    /// Converts a slice's number from the channels' numbering to that of Unix time.
    pub fn unix_slice(&self, slice: Slice) -> Slice {
        slice.plus(self.skew.get())
    }

    /// Returns whether the counts of `slice` may start or end alerts.
    pub fn may_alert(&self, slice: Slice) -> bool {
        !self.is_live() || slice >= self.alerts_from
    }
}
