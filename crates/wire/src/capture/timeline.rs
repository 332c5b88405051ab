//! Gives a capture's frames times that can be trusted, though some of its stamps cannot.
//!
//! A *stamp* is the timestamp in the file, and a *time* is what the caller gets. The *clock* is the
//! latest stamp that was trusted. All are in nanoseconds.
//!
//! A frame whose stamp is near the clock passes at once. Any other frame is held, with the frames
//! behind it, until those show what the stamp means:
//!
//! | the stamp is | and the frames after it | so it is | and the frame counts |
//! |---|---|---|---|
//! | ahead, or the first | go on from it, or end | a true gap | at its stamp |
//! | ahead, or the first | return to the earlier time | stray | at the clock |
//! | behind | return to the clock, or end | late | at its stamp, which is in the past |
//! | behind | go on from it | a step back | at the clock, and all later stamps are moved with it |

use std::cmp::{Ordering, Reverse};
use std::collections::VecDeque;

use super::{CaptureReader, Fault, Frame, Missed, SECOND};
use crate::packet::LinkType;

/// Stamps that differ by no more than this are in order, give or take a capture's own jitter.
const NEAR: u64 = 2 * SECOND;
/// A stamp that is off by this much is too far off to be that of a late packet.
const FAR: u64 = 60 * SECOND;
/// The longest run of odd stamps that can be strays. A longer run means that the clock has moved.
const MOST_STRAYS: usize = 8;
/// How many frames are read to judge a stamp that is ahead: enough to outvote two runs of strays.
const JURY: usize = 4 * MOST_STRAYS + 2;
/// The most frames, and the most bytes, that are held while a clock that has stepped back seems to
/// stand still.
const MOST_HELD: usize = 4096;
const MOST_BYTES_HELD: usize = 16 << 20;

/// Something wrong with a capture's stamps, of which the user should be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oddity {
    /// A frame is stamped ahead of the frames after it, and counts with them.
    Stray {
        /// The frame's offset in the capture.
        offset: u64,
        /// How far ahead the stamp is, in nanoseconds.
        by: u64,
    },
    /// The capture's clock has stepped back. Later stamps are shifted, so that time goes on.
    SteppedBack {
        /// The offset in the capture of the first frame after the step.
        offset: u64,
        /// The size of the step, in nanoseconds.
        by: u64,
    },
    /// What was taken for a step back has ended, so its frames were late after all.
    Returned,
}

impl Oddity {
    /// Returns whether packets may have been counted at a wrong time. A small step back leaves
    /// doubt because it looks just like a block of packets that was written late.
    pub fn leaves_doubt(self) -> bool {
        match self {
            Self::Stray { .. } => false,
            Self::SteppedBack { by, .. } => by < FAR,
            Self::Returned => true,
        }
    }
}

/// A copy of a frame that has been read ahead.
struct Held {
    stamp: u64,
    missed: Missed,
    link: LinkType,
    bytes: Vec<u8>,
    original_length: u32,
    offset: u64,
    /// The time at which the frame counts, once that is decided.
    time: Option<u64>,
}

/// The clock and its shift before a step back, and the size of that step.
#[derive(Clone, Copy)]
struct BeforeStep {
    clock: u64,
    shift: u64,
    by: u64,
}

/// A reader of one capture that corrects stray stamps and steps of the clock.
pub struct Timeline {
    /// The underlying reader, which is ahead of the timeline by the frames that are held.
    pub reader: CaptureReader,
    /// A stamp that is behind by no more than this is late, whatever follows it.
    just_late: u64,
    held: VecDeque<Held>,
    /// How the capture ended, if it did so while frames were being read ahead. The caller learns of
    /// it after the last held frame.
    end: Option<Result<(), Fault>>,
    /// The latest stamp that was trusted.
    clock: Option<u64>,
    /// The nanoseconds that are added to each stamp, to make up for all steps back so far.
    shift: u64,
    /// What is needed to undo the latest step back, should the stamps return.
    before_step: Option<BeforeStep>,
    /// The oddities that have been found. The caller takes them out.
    pub oddities: Vec<Oddity>,
}

impl Timeline {
    /// Wraps `reader`. A stamp up to `just_late` nanoseconds behind the clock is always taken for a
    /// late packet's, and never for a step back.
    pub fn new(reader: CaptureReader, just_late: u64) -> Self {
        Self {
            reader,
            just_late,
            held: VecDeque::new(),
            end: None,
            clock: None,
            shift: 0,
            before_step: None,
            oddities: Vec::new(),
        }
    }

    /// Returns the latest time that has been given to a frame whose stamp was trusted.
    pub fn now(&self) -> u64 {
        self.clock.unwrap_or(0).saturating_add(self.shift)
    }

    /// Returns the offset of the next frame in the capture.
    pub fn offset(&self) -> u64 {
        self.held.front().map_or(self.reader.offset(), |held| held.offset)
    }

    /// Passes frames to `take` as [`CaptureReader::read`] does, but with corrected times in place
    /// of their stamps. Returns the time of the frame that `take` refused, or `None` at the end.
    #[inline]
    pub fn read(&mut self, mut take: impl FnMut(Frame) -> bool) -> Result<Option<u64>, Fault> {
        loop {
            // While nothing is held, frames near the clock go to `take` without being copied.
            if let (None, None, Some(mut clock)) = (self.held.front(), &self.end, self.clock) {
                let shift = self.shift;
                let mut is_refused = false;
                let next = self.reader.read(
                    #[inline(always)]
                    |frame| {
                        if frame.time.abs_diff(clock) > NEAR {
                            return false;
                        }
                        is_refused =
                            !take(Frame { time: frame.time.saturating_add(shift), ..frame });
                        clock = clock.max(frame.time);
                        !is_refused
                    },
                );
                self.clock = Some(clock);
                match next? {
                    Some(stamp) if is_refused => return Ok(Some(stamp.saturating_add(shift))),
                    Some(_) => {}
                    None => return Ok(None),
                }
            }
            let Some(time) = self.settle_first() else {
                return self.end.replace(Ok(())).unwrap_or(Ok(())).map(|()| None);
            };
            let Held { stamp, missed, link, ref bytes, original_length, .. } = self.held[0];
            if !take(Frame { time, stamp, missed, link, bytes, original_length }) {
                return Ok(Some(time));
            }
            self.held.pop_front();
        }
    }

    /// Reads ahead until `frames` frames are held. Returns `false` if the capture ends first.
    fn hold(&mut self, frames: usize) -> bool {
        while self.held.len() < frames && self.end.is_none() {
            match self.copy_next() {
                Ok(Some(held)) => self.held.push_back(held),
                other => self.end = Some(other.map(drop)),
            }
        }
        self.held.len() >= frames
    }

    /// Consumes the reader's next frame and returns a copy, or `None` at the end. It does not look
    /// beyond that frame, since a pipe may have no more for a long time.
    fn copy_next(&mut self) -> Result<Option<Held>, Fault> {
        let mut copy = None;
        self.reader.read(|Frame { stamp, missed, link, bytes, original_length, .. }| {
            copy = Some(Held {
                stamp,
                missed,
                link,
                bytes: bytes.into(),
                original_length,
                offset: 0,
                time: None,
            });
            false
        })?;
        let Some(copy) = copy else { return Ok(None) };
        let offset = self.reader.offset();
        self.reader.pass_over()?;
        Ok(Some(Held { offset, ..copy }))
    }

    /// Holds the next frame, and decides and returns its time. Returns `None` if no frame is left.
    #[cold]
    fn settle_first(&mut self) -> Option<u64> {
        self.hold(1);
        let Held { stamp, time, .. } = *self.held.front()?;
        let time = match (time, self.clock) {
            (Some(time), _) => time,
            // The frame has no stamp, and counts in the current slice.
            _ if stamp == 0 => 0,
            (_, Some(clock)) if stamp.abs_diff(clock) <= NEAR => self.trust(stamp),
            (_, Some(clock)) if stamp < clock && clock - stamp <= self.just_late => {
                self.trust(stamp)
            }
            (_, Some(clock)) if stamp < clock => self.settle_behind(stamp, clock),
            _ => self.settle_ahead(stamp),
        };
        self.held[0].time = Some(time);
        Some(time)
    }

    /// Advances the clock to `stamp` if that is later, and returns the stamp's time.
    fn trust(&mut self, stamp: u64) -> u64 {
        self.clock = self.clock.max(Some(stamp));
        stamp.saturating_add(self.shift)
    }

    /// Returns the time of the first held frame, whose `stamp` is ahead of the clock or is the
    /// capture's first. The frames after it decide whether it is a stray or follows a true gap.
    fn settle_ahead(&mut self, stamp: u64) -> u64 {
        let is_at_end = !self.hold(JURY);
        let earliest = self.clock.map_or(1, |clock| clock.saturating_sub(NEAR).max(1));
        let stamps = self.held.iter().take(JURY).map(|held| held.stamp);
        let stamps: Vec<u64> = stamps.filter(|&stamp| stamp >= earliest).collect();
        if let Some(true_stamp) = contradiction(&stamps, is_at_end) {
            let offset = self.held[0].offset;
            self.oddities.push(Oddity::Stray { offset, by: stamp - true_stamp });
            return self.clock.unwrap_or(true_stamp).saturating_add(self.shift);
        }
        let now = self.now();
        let clock = self.clock.unwrap_or(0);
        // A leap ahead may undo the last step back: either the capture's clock has been put right
        // again, or the packets since the step were late and the others now go on.
        let undoes_step = |before: &mut BeforeStep| {
            let is_near = |one: u64, other: u64| one.abs_diff(other) <= FAR / 2;
            let is_leap = stamp - clock > before.by / 2;
            is_leap
                && (is_near(stamp.saturating_add(before.shift), now)
                    || is_near(stamp, before.clock))
        };
        if let Some(before) = self.before_step.take_if(undoes_step) {
            // Time has gone on since the step, and restoring the old shift must not turn it back.
            let has_run_on = now.saturating_sub(NEAR) > stamp.saturating_add(before.shift);
            self.shift = if has_run_on { now - stamp } else { before.shift };
            self.oddities.push(Oddity::Returned);
        }
        self.trust(stamp)
    }

    /// Returns the time of the first held frame, whose `stamp` is behind the `clock`. The frames
    /// after it decide whether it is late or the capture's clock has stepped back.
    fn settle_behind(&mut self, stamp: u64, clock: u64) -> u64 {
        let mut behind = 0;
        let mut bytes = 0;
        while self.hold(behind + 1) && self.held[behind].stamp < clock - NEAR {
            let latest = &self.held[behind];
            behind += 1;
            bytes += latest.bytes.len();
            let has_run =
                latest.stamp > stamp + NEAR || behind >= MOST_HELD || bytes > MOST_BYTES_HELD;
            if behind > MOST_STRAYS && has_run {
                return self.step_back(stamp, clock);
            }
        }
        // If the capture ends with more than a few stamps from far back, they are a step back too.
        if behind > MOST_STRAYS && behind == self.held.len() && clock - stamp >= FAR {
            return self.step_back(stamp, clock);
        }
        let shift = self.shift;
        for late in self.held.iter_mut().take(behind).filter(|late| late.stamp > 0) {
            late.time = Some(late.stamp.saturating_add(shift));
        }
        stamp.saturating_add(shift)
    }

    /// Sets the clock back to `stamp`, and raises the shift so that time goes on from where it was.
    /// Returns the stamp's time.
    fn step_back(&mut self, stamp: u64, clock: u64) -> u64 {
        self.oddities.push(Oddity::SteppedBack { offset: self.held[0].offset, by: clock - stamp });
        self.before_step = Some(BeforeStep { clock, shift: self.shift, by: clock - stamp });
        self.shift = self.shift.saturating_add(clock - stamp);
        self.clock = None;
        self.trust(stamp)
    }
}

/// Returns whether `later` can follow `earlier`, allowing for a jitter of [`NEAR`].
fn is_in_order(earlier: u64, later: u64) -> bool {
    later.saturating_add(NEAR) >= earlier
}

/// Returns a true stamp that shows the first of the `stamps` to be stray, or `None` if the first
/// can be trusted. `is_at_end` says that the capture ends with these stamps.
///
/// The true stamps are taken to be the longest run that is in order, with others left out. The
/// result is the first of that run, or the last stamp if the capture ends just after a few strays.
fn contradiction(stamps: &[u64], is_at_end: bool) -> Option<u64> {
    let first = *stamps.first()?;
    let against: Vec<usize> =
        (1..stamps.len()).filter(|&place| !is_in_order(first, stamps[place])).collect();
    // If more than `MOST_STRAYS` stamps come before the first that disagrees, they are a real
    // clock's, whatever that clock does later.
    if *against.first()? > MOST_STRAYS || is_only_interrupted(stamps, &against) {
        return None;
    }
    let runs = longest_runs(stamps);
    let rival = against.into_iter().max_by_key(|&place| (runs[place], Reverse(place)))?;
    // After strays the stamps leap back, though time has passed since the first stray. Late packets
    // make no such leap.
    let highest = stamps[..rival].iter().max()?;
    let is_far_below = |stamp: u64| !is_in_order(first, stamp) && highest - stamp >= FAR / 2;
    // A few strays just before the end outnumber the frames that return, and still are stray.
    let last = *stamps.last()?;
    let returns_at_end = is_at_end && runs[0] <= MOST_STRAYS && is_far_below(last);
    match runs[rival].cmp(&runs[0]) {
        Ordering::Greater => Some(stamps[rival]),
        Ordering::Equal if is_far_below(stamps[rival]) => Some(stamps[rival]),
        Ordering::Equal | Ordering::Less => returns_at_end.then_some(last),
    }
}

/// Returns whether the stamps that disagree with the first, whose indices are in `against`, are
/// themselves the strays. They are if they are few and far back, and time then leaps to about where
/// the first stamp had it.
fn is_only_interrupted(stamps: &[u64], against: &[usize]) -> bool {
    let highest = against.iter().map(|&place| stamps[place]).max().unwrap_or(0);
    let resumed = against.last().and_then(|&last| stamps[last + 1..].iter().min());
    against.len() <= MOST_STRAYS
        && resumed.is_some_and(|&resumed| {
            resumed - highest >= FAR - NEAR && resumed.saturating_sub(stamps[0]) < FAR - NEAR
        })
}

/// Returns, for each stamp, the length of the longest run in order that starts with it. A run may
/// leave stamps out.
fn longest_runs(stamps: &[u64]) -> Vec<usize> {
    let mut runs = vec![1; stamps.len()];
    for start in (0..stamps.len()).rev() {
        let next =
            (start + 1..stamps.len()).filter(|&next| is_in_order(stamps[start], stamps[next]));
        runs[start] += next.map(|next| runs[next]).max().unwrap_or(0);
    }
    runs
}
