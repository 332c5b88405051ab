//! Gets an lcore's latencies to the control thread. The two swap a filled histogram for a blank one at
//! each slice, through rings on which the lcore never waits.

use std::time::Instant;

use rtrb::{Consumer, Producer, RingBuffer};

use crate::channel::Backoff;
use crate::stats::{Histogram, Latencies, Stage, histogram};

/// One histogram is being filled while the other is being read. Each ring has room for both.
const HISTOGRAMS: usize = 2;

/// Returns the lcore's end and the control thread's.
pub fn open() -> (LatencyRecorder, LatencyReceiver) {
    let (send_filled, filled) = RingBuffer::new(HISTOGRAMS);
    let (mut send_blank, blank) = RingBuffer::new(HISTOGRAMS);
    let _ = send_blank.push(histogram());
    let recorder = LatencyRecorder { current: histogram(), filled: send_filled, blank };
    (recorder, LatencyReceiver { filled, blank: send_blank })
}

/// The lcore's end.
pub struct LatencyRecorder {
    current: Histogram,
    filled: Producer<Histogram>,
    blank: Consumer<Histogram>,
}

impl LatencyRecorder {
    #[inline(always)]
    pub fn record(&mut self, nanos: u64) {
        self.current.saturating_record(nanos);
    }

    /// Sends the histogram off, unless the control thread has yet to return the other one.
    pub fn hand_over(&mut self) {
        if let Ok(blank) = self.blank.pop() {
            let _ = self.filled.push(std::mem::replace(&mut self.current, blank));
        }
    }

    /// Sends the last histogram.
    pub fn finish(mut self) {
        let _ = self.filled.push(self.current);
    }
}

/// The control thread's end.
pub struct LatencyReceiver {
    filled: Consumer<Histogram>,
    blank: Producer<Histogram>,
}

impl LatencyReceiver {
    /// Adds the histograms that have come to `latencies`, and sends them back blank.
    pub fn collect(&mut self, latencies: &Latencies) {
        while let Ok(mut histogram) = self.filled.pop() {
            latencies.add(Stage::Forward, &histogram);
            histogram.reset();
            let _ = self.blank.push(histogram);
        }
    }

    /// Waits for the lcore to stop measuring, and returns whether it has by the `deadline`.
    pub fn collect_last(&mut self, latencies: &Latencies, deadline: Instant) -> bool {
        let mut backoff = Backoff::default();
        while !self.filled.is_abandoned() && Instant::now() < deadline {
            backoff.wait();
        }
        let has_stopped = self.filled.is_abandoned();
        self.collect(latencies);
        has_stopped
    }
}
