//! Checks a live edge's clock against the NATS server's, which all members of a cluster share.

use std::time::Duration;

use crate::cluster::message::{LIVE, MessageHeader};
use crate::support::throttle::Throttle;
use crate::support::time::{Slice, SliceLength, Time};

/// A clock is off when it differs from the server's by more than `TOLERANCE` in `MESSAGES_IN_A_ROW`
/// messages in a row. One message alone may just have been held up.
const TOLERANCE: Duration = Duration::from_secs(2);
const MESSAGES_IN_A_ROW: u32 = 3;

/// Returns the latest slice of which a message can tell at `time`. A slice that a signal cut short ends
/// after its message is sent, hence the tolerance.
pub fn latest_possible(slice_length: SliceLength, time: Time) -> Slice {
    slice_length.slice_at(time.plus(TOLERANCE))
}

/// Watches the clock of one edge, and corrects the slices of its messages when that clock is off.
pub struct EdgeClock {
    /// What the log calls the edge.
    name: String,
    slice_length: SliceLength,
    /// How many of the latest messages in a row had a time of sending that was off.
    messages_off: u32,
    warning: Throttle,
}

impl EdgeClock {
    pub fn new(name: String, slice_length: SliceLength) -> Self {
        Self { name, slice_length, messages_off: 0, warning: Throttle::default() }
    }

    /// Returns the slice in which to count a message, or `None` if the slice in its header can
    /// stand. `stored_at` is when the server took the message. Only a live edge's messages are
    /// corrected.
    pub fn corrected_slice(&mut self, header: &MessageHeader, stored_at: Time) -> Option<Slice> {
        if !header.has(LIVE) {
            self.messages_off = 0;
            return None;
        }
        let sent_at = Time { unix_millis: header.sent };
        let ahead = sent_at.since(stored_at);
        let behind = stored_at.since(sent_at);
        let offset = ahead.max(behind);
        self.messages_off =
            if offset > TOLERANCE { self.messages_off.saturating_add(1) } else { 0 };
        let is_off = self.messages_off >= MESSAGES_IN_A_ROW;
        if is_off && self.warning.is_due() {
            let seconds = offset.as_secs();
            let way = if ahead > behind { "ahead of" } else { "behind" };
            log::warn!(
                "the clock of {} is {seconds} s {way} the NATS server's; set both by NTP",
                self.name
            );
        }

        let latest_possible = latest_possible(self.slice_length, stored_at);
        if header.slice > latest_possible {
            // A slice in the future would hold up the channel until its time came. Count the
            // message in the slice that has just ended.
            Some(self.slice_length.slice_at(stored_at).minus(1))
        } else if is_off && behind > ahead {
            Some(header.slice.plus(self.slice_length.slices_in(behind)).min(latest_possible))
        } else {
            None
        }
    }
}
