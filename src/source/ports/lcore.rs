//! The loop that every lcore runs: receive a burst, read its addresses, send it on.
//!
//! It takes no lock, allocates nothing, logs nothing and makes no system call of its own.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Release},
};

use crossbeam_channel::{Receiver, Sender, bounded};
use dpdk::Stopwatch;

use super::queues::Route;
use crate::dataplane::{ClassifierReceiver, Meter};
use crate::stats::{Histogram, Latencies, Stage, histogram};
use crate::time::Slice;
use crate::wire::packet::LinkType;

/// What the control thread tells all lcores. They only read it, so it stays in their caches.
#[repr(align(128))]
pub struct LcoreControl {
    slice: AtomicU64,
    stop: AtomicBool,
}

impl LcoreControl {
    pub fn new(slice: Slice) -> Self {
        Self { slice: slice.0.into(), stop: false.into() }
    }

    pub fn announce(&self, slice: Slice) {
        self.slice.store(slice.0, Release);
    }

    pub fn stop(&self) {
        self.stop.store(true, Release);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Acquire)
    }
}

/// The control thread's end of its exchange with one lcore, which swaps a filled histogram for a
/// blank one at each slice.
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
    control: &'a LcoreControl,
    latency: Histogram,
    filled: Sender<Histogram>,
    blank: Receiver<Histogram>,
    classifiers: ClassifierReceiver,
}

impl<'a> Lcore<'a> {
    pub fn new(
        routes: Vec<Route<'a>>,
        meter: Meter,
        control: &'a LcoreControl,
        classifiers: ClassifierReceiver,
    ) -> (Self, LatencyReceiver) {
        let (filled, control_filled) = bounded(2);
        let (control_blank, blank) = bounded(2);
        let _ = control_blank.try_send(histogram());
        let lcore =
            Self { routes, meter, control, latency: histogram(), filled, blank, classifiers };
        (lcore, LatencyReceiver { filled: control_filled, blank: control_blank })
    }

    pub fn run(mut self, stopwatch: Stopwatch) {
        loop {
            // In this order, an lcore that stops has seen the last slice.
            let is_stopped = self.control.is_stopped();
            let slice = Slice(self.control.slice.load(Acquire));
            if self.meter.sender().slice() != Some(slice) {
                self.begin(slice);
            }
            if is_stopped {
                return;
            }
            self.meter.update(&self.classifiers);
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
                let started = stopwatch.now();
                let received = burst.len() as u64;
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
    fn begin(&mut self, slice: Slice) {
        self.meter.begin_slice(slice);
        if let Ok(blank) = self.blank.try_recv() {
            let _ = self.filled.try_send(std::mem::replace(&mut self.latency, blank));
        }
    }
}

impl Drop for Lcore<'_> {
    /// Should one lcore end by a fault, the process must not go on with half a link.
    fn drop(&mut self) {
        self.control.stop();
        let _ = self.filled.try_send(self.latency.clone());
    }
}
