//! The loop that every lcore runs: receive a burst, read its addresses, send it on.
//!
//! It takes no lock, allocates nothing, logs nothing and makes no system call of its own.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Release},
};

use crossbeam_channel::{Receiver, Sender, bounded};
use dpdk::Stopwatch;

use super::Route;
use crate::dataplane::{Classifier, Meter};
use crate::stats::{Histogram, Latencies, Stage, histogram};
use crate::wire::packet::LinkType;

/// What the control thread tells all lcores. They only read it, so it stays in their caches.
#[repr(align(128))]
pub struct LcoreControl {
    slice: AtomicU64,
    stop: AtomicBool,
}

impl LcoreControl {
    pub fn new(slice: u64) -> Self {
        Self { slice: slice.into(), stop: false.into() }
    }

    pub fn announce(&self, slice: u64) {
        self.slice.store(slice, Release);
    }

    pub fn stop(&self) {
        self.stop.store(true, Release);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Acquire)
    }
}

/// The control thread's end of its exchange with one lcore.
pub struct LatencyReceiver {
    filled: Receiver<Histogram>,
    blank: Sender<Histogram>,
}

impl LatencyReceiver {
    /// Adds up the latencies that the lcore has handed over, and returns the histograms.
    pub fn collect(&self, latencies: &Latencies) {
        for mut histogram in self.filled.try_iter() {
            latencies.add(Stage::Forward, &histogram);
            histogram.reset();
            let _ = self.blank.try_send(histogram);
        }
    }
}

pub struct Lcore<'a> {
    routes: Vec<Route<'a>>,
    meter: Meter,
    signals: &'a LcoreControl,
    latency: Histogram,
    filled: Sender<Histogram>,
    blank: Receiver<Histogram>,
    /// After a reload. The sender keeps each alive, so that the lcore never frees one.
    classifiers: Receiver<Arc<Classifier>>,
}

impl<'a> Lcore<'a> {
    pub fn new(
        routes: Vec<Route<'a>>,
        meter: Meter,
        signals: &'a LcoreControl,
        classifiers: Receiver<Arc<Classifier>>,
    ) -> (Self, LatencyReceiver) {
        let ((filled, post_filled), (post_blank, blank)) = (bounded(2), bounded(2));
        let _ = post_blank.try_send(histogram());
        let lcore =
            Self { routes, meter, signals, latency: histogram(), filled, blank, classifiers };
        (lcore, LatencyReceiver { filled: post_filled, blank: post_blank })
    }

    pub fn run(mut self, stopwatch: Stopwatch) {
        loop {
            // In this order, an lcore that stops has seen the last slice.
            let (is_stopped, slice) = (self.signals.is_stopped(), self.signals.slice.load(Acquire));
            if self.meter.lane().slice() != Some(slice) {
                self.begin(slice);
            }
            if is_stopped {
                return;
            }
            if !self.classifiers.is_empty()
                && let Ok(classifier) = self.classifiers.try_recv()
            {
                self.meter.retune(classifier);
            }
            self.poll(stopwatch);
        }
    }

    #[inline]
    fn poll(&mut self, stopwatch: Stopwatch) {
        for Route { rx, tx, traffic } in &mut self.routes {
            for queue in rx {
                let burst = queue.receive();
                if burst.is_empty() {
                    continue;
                }
                let (started, received) = (stopwatch.now(), burst.len() as u64);
                self.meter.feed(LinkType::ETHERNET, burst.frames());
                traffic.received.add(received);
                if let Some(tx) = tx {
                    let sent = tx.send(burst) as u64;
                    traffic.forwarded.add(sent);
                    traffic.dropped.add(received - sent);
                }
                self.latency.saturating_record(stopwatch.nanos_since(started));
            }
        }
    }

    #[cold]
    fn begin(&mut self, slice: u64) {
        self.meter.begin_slice(slice);
        if let Ok(blank) = self.blank.try_recv() {
            let _ = self.filled.try_send(std::mem::replace(&mut self.latency, blank));
        }
    }
}

impl Drop for Lcore<'_> {
    /// Should one lcore end by a fault, the process must not go on with half a link.
    fn drop(&mut self) {
        self.signals.stop();
        let _ = self.filled.try_send(self.latency.clone());
    }
}
