//! What a window is known to lack, or to hold too much of.

use serde::{Deserialize, Serialize};

use crate::support::time::{Slice, Time};

/// How much of a slice a source knows that it has missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    #[default]
    None,
    /// Some of the source's input has come and cannot be read yet. That input may still count.
    ForNow,
    /// Less than a tenth was lost.
    Light,
    /// A tenth or more was lost, or an unknown share.
    Heavy,
}

impl Loss {
    /// Grades a loss by the numbers of packets that were lost and that were measured.
    pub fn of(lost: u64, measured: u64) -> Self {
        match lost {
            0 => Self::None,
            _ if lost.saturating_mul(9) < measured => Self::Light,
            _ => Self::Heavy,
        }
    }
}

/// The latest trouble of each kind. The state file holds the first three fields by these names.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Losses {
    /// The last slice that lacks packets.
    any: Option<Slice>,
    /// The last slice that had a heavy loss.
    heavy: Option<Slice>,
    /// The last slice that has input from sampled packets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sampled: Option<Slice>,
    /// The last slice that had a [`Loss::ForNow`].
    #[serde(skip)]
    for_now: Option<Slice>,
    #[serde(skip)]
    backlog: Option<Backlog>,
    /// The latest pause in polling. Frames that waited during it are a backlog too, from the slices
    /// just before `last`.
    #[serde(skip)]
    pause: Option<Backlog>,
}

/// Late batches count in the slice that is open when they come, which inflates short windows.
#[derive(Clone, Copy)]
struct Backlog {
    /// The last slice into which late batches fell.
    last: Slice,
    /// The number of slices that the late batches came from, summed over consecutive slices with a
    /// backlog.
    span: u64,
}

impl Losses {
    pub fn note(&mut self, loss: Loss, slice: Slice) {
        if loss == Loss::ForNow {
            self.for_now = Some(slice);
        }
        if loss >= Loss::Light {
            self.any = self.any.max(Some(slice));
        }
        if loss == Loss::Heavy {
            self.heavy = self.heavy.max(Some(slice));
        }
    }

    pub fn note_sampled(&mut self, slice: Slice) {
        self.sampled = Some(slice);
    }

    /// Notes that batches from `span` slices fell into `slice`.
    pub fn note_backlog(&mut self, slice: Slice, span: u64) {
        if span > 1 {
            let ongoing = self.backlog.filter(|backlog| slice.since(backlog.last) <= 1);
            let span = span + ongoing.map_or(0, |backlog| backlog.span);
            self.backlog = Some(Backlog { last: slice, span });
        }
    }

    /// Notes that `slice` falls in a pause of `span` slices.
    pub fn note_pause(&mut self, slice: Slice, span: u64) {
        self.pause = Some(Backlog { last: slice, span });
    }

    /// Returns the losses of a source that has lost all its input up to the slice `first`.
    pub fn after_gap(self, first: Slice) -> Self {
        Self { any: Some(first), heavy: Some(first), sampled: self.sampled, ..Self::default() }
    }

    /// Returns these losses with `slices` added to each slice number that the state file holds.
    pub fn later_by(self, slices: u64) -> Self {
        let later = |slice: Option<Slice>| slice.map(|slice| slice.plus(slices));
        Self {
            any: later(self.any),
            heavy: later(self.heavy),
            sampled: later(self.sampled),
            ..self
        }
    }
}

/// What is known of a slice apart from its counts.
#[derive(Clone, Copy)]
pub struct SliceStatus {
    pub slice: Slice,
    /// The time at which the slice ends.
    pub time: Time,
    pub losses: Losses,
}

impl SliceStatus {
    /// Returns whether the window of `window` slices that ends with this slice includes `earlier`.
    fn covers(&self, earlier: Option<Slice>, window: u32) -> bool {
        earlier.is_some_and(|earlier| self.slice.since(earlier) < window.into())
    }

    /// Returns whether the window is known to lack packets.
    pub fn is_partial(&self, window: u32) -> bool {
        self.covers(self.losses.any, window) || self.covers(self.losses.for_now, 1)
    }

    /// Returns whether the window has input from sampled packets. Its counts are then of the peers
    /// that were seen, and so are only lower bounds.
    pub fn is_sampled(&self, window: u32) -> bool {
        self.covers(self.losses.sampled, window)
    }

    pub fn has_heavy_loss(&self, window: u32) -> bool {
        self.covers(self.losses.heavy, window)
    }

    /// Returns the number of slices after `earlier` and up to this one. Slices up to the end of the
    /// latest pause are left out, since a pause proves nothing.
    pub fn watched_slices_after(&self, earlier: Slice) -> u64 {
        self.slice.since(self.losses.pause.map_or(earlier, |pause| pause.last.max(earlier)))
    }

    /// Returns whether late packets lengthen the window by more than a quarter.
    pub fn is_inflated(&self, window: u32) -> bool {
        let allowed = u64::from(window) / 4;
        let is_covered = |backlog: &Backlog| self.covers(Some(backlog.last), window);
        let slices_held = |pause: Backlog| pause.span + self.slice.since(pause.last) + 1;
        let backlog = self.losses.backlog.filter(is_covered);
        let pause = self.losses.pause.filter(is_covered);
        backlog.is_some_and(|backlog| backlog.span > allowed)
            || pause.is_some_and(|pause| slices_held(pause) > u64::from(window) + allowed)
    }
}
