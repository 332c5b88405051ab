//! How soon a destination may be given another attempt.

use std::time::{Duration, Instant};

use super::destination::{Batching, Destination};
use super::failure::Failure;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// A POST of a single event no longer holds up the next once it has run for this time.
const SLOW: Duration = Duration::from_secs(1);
/// The most first attempts that a destination may have under way, and also the most retries.
const MOST_AT_ONCE: usize = 16;
/// The first gap between chat messages, which suits every service's rate limit. The gap doubles
/// while events keep coming, up to [`LONGEST_CHAT_GAP`].
const SHORTEST_CHAT_GAP: Duration = Duration::from_secs(2);
const LONGEST_CHAT_GAP: Duration = Duration::from_secs(16);

/// An attempt that has yet to be answered. No two of one destination are equal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct UnderWay {
    began: Instant,
    pub is_retry: bool,
}

/// Paces the attempts at one destination.
pub struct AttemptLimiter {
    /// Whether attempts may run side by side. A program's may not, since it may be editing a file.
    /// Nor may batches, which would overtake each other.
    may_overlap: bool,
    is_chat: bool,
    under_way: Vec<UnderWay>,
    /// The earliest time for the next attempt, if the destination has sent `Retry-After`.
    not_before: Option<Instant>,
    /// When the last chat message was answered, and how long the next must wait.
    chat_gap: Option<(Instant, Duration)>,
}

impl AttemptLimiter {
    pub fn new(destination: &Destination) -> Self {
        let batching = destination.batching();
        Self {
            may_overlap: batching == Batching::One && !destination.is_program(),
            is_chat: batching == Batching::Chat,
            under_way: Vec::new(),
            not_before: None,
            chat_gap: None,
        }
    }

    pub fn has_any_under_way(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// Begins an attempt, or returns `None` if the destination cannot take one now.
    pub fn begin(&mut self, is_retry: bool, now: Instant) -> Option<UnderWay> {
        let holds_up = |other: &UnderWay| {
            !self.may_overlap || other.is_retry == is_retry && now < other.began + SLOW
        };
        let alike = self.under_way.iter().filter(|other| other.is_retry == is_retry).count();
        let can_take = self.not_before.is_none_or(|time| now >= time)
            && self.chat_gap.is_none_or(|(last, gap)| now >= last + gap)
            && alike < MOST_AT_ONCE
            && !self.under_way.iter().any(holds_up);
        can_take.then(|| *self.under_way.push_mut(UnderWay { began: now, is_retry }))
    }

    /// Notes that an attempt is over, and works out how long the next must wait.
    pub fn end(&mut self, attempt: UnderWay, result: &Result<(), Failure>, now: Instant) {
        self.under_way.retain(|other| *other != attempt);
        if self.is_chat {
            let was_awaited = |&(last, gap): &(Instant, Duration)| {
                result.is_ok() && attempt.began < last + gap + SLOW
            };
            let longer =
                self.chat_gap.filter(was_awaited).map(|(_, gap)| LONGEST_CHAT_GAP.min(2 * gap));
            self.chat_gap = Some((now, longer.unwrap_or(SHORTEST_CHAT_GAP)));
        }
        if let Err(Failure { retry_after: Some(wait), .. }) = result {
            self.not_before = Some(now + LONGEST_RETRY_AFTER.min(*wait));
        }
    }

    /// Resets the gap between chat messages to its shortest.
    pub fn stop_gathering(&mut self) {
        if let Some((_, gap)) = &mut self.chat_gap {
            *gap = SHORTEST_CHAT_GAP;
        }
    }
}
