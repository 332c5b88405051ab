//! Keeps the lanes in step: which slice is open, when it is over, and what it lacks.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::channel::{Batch, BatchGuard, BatchReceiver, Loss};

/// How long to wait for a lane, once another has ended the slice.
#[derive(Clone, Copy)]
pub struct Timeout {
    pub time: Duration,
    /// A lane that was given up is waited for again once it is within this many slices.
    pub slices: u64,
}

/// A slice that every lane has ended, or that can wait no longer.
pub struct Ended {
    pub slice: u64,
    pub loss: Loss,
    /// How many slices the late batches that fell into it span.
    pub backlog: u64,
    /// When the first lane ended it.
    pub at: Instant,
    pub is_last: bool,
}

pub enum Step {
    /// A batch for the open slice.
    Scan(BatchGuard),
    Close(Ended),
    /// The lanes have named the first slice.
    Begin(u64),
    Busy,
    Idle,
    Done,
}

struct Watched {
    inlet: BatchReceiver,
    /// Whether it has been given up, and has not caught up since.
    is_missing: bool,
}

pub struct Slices {
    lanes: Vec<Watched>,
    /// `None`, which is before every slice, until the lanes have said where they start.
    open: Option<u64>,
    /// Losses that a late lane told of after their slices were closed.
    late_loss: Loss,
    /// The least and the most that the late batches of the open slice were behind.
    lateness: Option<(u64, u64)>,
    timeout: Option<Timeout>,
    /// Slices in the longest window.
    span: u64,
    turn: usize,
}

impl Slices {
    pub fn new(inlets: Vec<BatchReceiver>, span: u32, timeout: Option<Timeout>) -> Self {
        let lanes = inlets.into_iter().map(|inlet| Watched { inlet, is_missing: false }).collect();
        Self {
            lanes,
            open: None,
            late_loss: Loss::None,
            lateness: None,
            timeout,
            span: span.into(),
            turn: 0,
        }
    }

    pub fn open(&self) -> Option<u64> {
        self.open
    }

    /// Gives the sources their buffers, each after `prepare` has seen it.
    pub fn supply(&mut self, mut prepare: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
        self.lanes.iter_mut().try_for_each(|lane| lane.inlet.supply(&mut prepare))
    }

    /// Ends the open slice as the last, though no lane has.
    pub fn force_end(&mut self) -> Option<Ended> {
        Some(self.end(self.open?, Loss::None, Instant::now(), true))
    }

    fn end(&mut self, slice: u64, loss: Loss, at: Instant, is_last: bool) -> Ended {
        self.open = Some(slice + 1);
        let backlog = self.lateness.take().map_or(0, |(least, most)| most - least);
        Ended { slice, loss: loss.max(std::mem::take(&mut self.late_loss)), backlog, at, is_last }
    }

    fn inlets(&self) -> impl Iterator<Item = &BatchReceiver> + Clone {
        self.lanes.iter().map(|lane| &lane.inlet)
    }

    /// The lanes that have ended the open slice. What they have sent since waits.
    fn ahead(&self) -> impl Iterator<Item = &BatchReceiver> + Clone {
        self.inlets().filter(|inlet| inlet.slice > self.open)
    }

    pub fn step(&mut self) -> Step {
        if let Some(step) = self.poll() {
            return step;
        }
        let Some(at) = self.ahead().map(|inlet| inlet.marked).min() else {
            return if self.inlets().all(|inlet| inlet.is_closed) {
                Step::Done
            } else {
                Step::Idle
            };
        };
        let Some(missing) = self.await_stragglers(at) else { return Step::Idle };
        let told = self.ahead().map(|inlet| inlet.loss).max().unwrap_or_default();
        let Some(slice) = self.open else {
            self.open = self.ahead().filter_map(|inlet| inlet.slice).min();
            return self.open.map_or(Step::Busy, Step::Begin);
        };
        let is_last = self.inlets().all(|inlet| inlet.has_ended && inlet.slice <= Some(slice + 1));
        Step::Close(self.end(slice, told.max(missing), at, is_last))
    }

    /// Takes one message from the lanes that are not ahead, each in its turn.
    fn poll(&mut self) -> Option<Step> {
        for _ in 0..self.lanes.len() {
            self.turn = (self.turn + 1) % self.lanes.len();
            let Watched { inlet, is_missing } = &mut self.lanes[self.turn];
            let Some(message) = (inlet.slice <= self.open).then(|| inlet.poll()).flatten() else {
                continue;
            };
            let behind =
                self.open.zip(inlet.slice).map_or(0, |(open, own)| open.saturating_sub(own));
            if *is_missing
                && !inlet.is_lagging
                && self.timeout.is_some_and(|timeout| behind <= timeout.slices)
            {
                log::info!("{} is back", inlet.name);
                *is_missing = false;
            }
            return Some(match message {
                // A late batch counts in the open slice, unless its own has left the window.
                Some(batch) if behind < self.span => {
                    if behind > 0 {
                        let (least, most) = self.lateness.unwrap_or((behind, behind));
                        self.lateness = Some((least.min(behind), most.max(behind)));
                        self.late_loss = self.late_loss.max(Loss::Light);
                    }
                    Step::Scan(batch)
                }
                None if inlet.slice <= self.open && behind < self.span => {
                    self.late_loss = self.late_loss.max(std::mem::take(&mut inlet.loss));
                    Step::Busy
                }
                _ => Step::Busy,
            });
        }
        None
    }

    /// `None` while a lane is still worth waiting for; then whether any is missing.
    fn await_stragglers(&mut self, since: Instant) -> Option<Loss> {
        let (open, mut loss, mut is_waiting) = (self.open, Loss::None, false);
        for lane in
            self.lanes.iter_mut().filter(|lane| lane.inlet.slice <= open && !lane.inlet.has_ended)
        {
            let waited = since.max(lane.inlet.heard).elapsed();
            let is_overdue =
                lane.inlet.is_lagging || self.timeout.is_some_and(|timeout| waited > timeout.time);
            if is_overdue && !lane.is_missing {
                log::warn!(
                    "{} is missing: it has not ended its slice, so reports are partial",
                    lane.inlet.name
                );
                lane.is_missing = true;
            }
            is_waiting |= !lane.is_missing;
            loss = Loss::Heavy;
        }
        (!is_waiting).then_some(loss)
    }

    /// Passes over the slices in which no lane has anything. The window must be empty.
    pub fn skip_ahead(&mut self) {
        let awaited = self.lanes.iter().filter(|lane| !lane.is_missing && !lane.inlet.has_ended);
        let bounds =
            awaited.map(|lane| lane.inlet.slice).chain(self.ahead().map(|inlet| inlet.slice));
        // The slice before is still closed, so that its loss is noted.
        let target = bounds.min().flatten().map(|next| next.saturating_sub(1));
        self.open = self.open.max(target);
    }
}
