//! The loop that every lcore runs: receive a burst, read its addresses, and send on all that no limit
//! holds back.
//!
//! It takes no lock, allocates nothing, logs nothing and makes no system call of its own.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release},
};
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use dpdk::{Burst, Stopwatch};
use wire::packet::LinkType;

use super::queues::Route;
use super::sighting_budget::SightingBudget;
use crate::dataplane::{ClassifierReceiver, Limiter, Meter};
use crate::source::clock::SliceSignal;
use crate::stats::{Histogram, Latencies, Pulse, Stage, histogram};
use crate::support::time::Slice;

const NANOS_BETWEEN_BEATS: u64 = 10_000_000;

const _: () = assert!(dpdk::BURST <= u32::BITS as usize, "a limiter has a bit for each frame");

/// What the control thread tells all lcores.
#[repr(align(128))]
pub struct LcoreControl {
    /// When this stops, the lcores end their channels and go on forwarding.
    pub slices: Arc<SliceSignal>,
    stop: AtomicBool,
}

impl LcoreControl {
    pub fn new(slice: Slice) -> Self {
        Self { slices: Arc::new(SliceSignal::new(slice)), stop: false.into() }
    }

    pub fn stop(&self) {
        self.slices.stop();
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

    /// Waits for the lcore to stop measuring, and says whether it has.
    pub fn collect_last(&self, latencies: &Latencies, deadline: Instant) -> bool {
        loop {
            match self.filled.recv_deadline(deadline) {
                Ok(histogram) => latencies.add(Stage::Forward, &histogram),
                Err(error) => return error == RecvTimeoutError::Disconnected,
            }
        }
    }
}

/// What an lcore has for as long as it measures. Dropping it ends the lcore's channel.
pub struct Measuring {
    meter: Meter,
    classifiers: ClassifierReceiver,
    budget: SightingBudget,
    latency: Histogram,
    filled: Sender<Histogram>,
    blank: Receiver<Histogram>,
}

impl Measuring {
    pub fn new(meter: Meter, classifiers: ClassifierReceiver) -> (Self, LatencyReceiver) {
        // There is room for both histograms.
        let (filled, control_filled) = bounded(2);
        let (control_blank, blank) = bounded(2);
        let _ = control_blank.try_send(histogram());
        let budget = SightingBudget::default();
        let measuring = Self { meter, classifiers, budget, latency: histogram(), filled, blank };
        (measuring, LatencyReceiver { filled: control_filled, blank: control_blank })
    }

    #[cold]
    fn begin(&mut self, slice: Slice) {
        self.meter.begin_slice(slice);
        if let Ok(blank) = self.blank.try_recv() {
            let _ = self.filled.try_send(std::mem::replace(&mut self.latency, blank));
        }
    }

    /// Gives a bit for each frame that a limit holds back.
    #[inline(always)]
    fn feed(&mut self, burst: &Burst, limiter: &mut Limiter, now: u64) -> u32 {
        if limiter.is_in_force(now) {
            let frame_at = |place| burst.frame(place);
            limiter.feed(&mut self.meter, LinkType::ETHERNET, burst.frames(), frame_at, now)
        } else {
            self.meter.feed(LinkType::ETHERNET, burst.frames());
            0
        }
    }

    #[inline(always)]
    fn look_closely(&mut self, burst: &Burst, now: u64, stopwatch: Stopwatch) {
        burst.frames().take(1).for_each(|first| self.meter.spot_check(LinkType::ETHERNET, first));
        if self.meter.wants_sightings()
            && let Some(one_in) = self.budget.allows(burst.len() as u64, now)
        {
            let started = stopwatch.now();
            burst.frames().for_each(|frame| self.meter.sight(LinkType::ETHERNET, frame, one_in));
            let is_behind = burst.len() == dpdk::BURST;
            self.budget.charge(burst.len() as u64, stopwatch.nanos_since(started), is_behind);
        }
    }

    fn end(self) {
        drop(self.meter);
        let _ = self.filled.try_send(self.latency);
    }
}

pub struct Lcore<'a> {
    pub routes: Vec<Route<'a>>,
    pub limiter: Limiter,
    pub control: &'a LcoreControl,
    pub pulse: Arc<Pulse>,
    pub stopwatch: Stopwatch,
}

impl Lcore<'_> {
    pub fn run(mut self, mut measuring: Measuring) {
        self.forward_and_measure(&mut measuring);
        measuring.end();
        while !self.control.is_stopped() {
            self.pulse.beat();
            self.only_forward();
        }
    }

    fn forward_and_measure(&mut self, measuring: &mut Measuring) {
        let mut last_beat = 0;
        loop {
            // All lcores have the same time.
            let now = self.stopwatch.nanos_since(0);
            if now.saturating_sub(last_beat) > NANOS_BETWEEN_BEATS {
                last_beat = now;
                self.pulse.beat();
            }
            let (slice, goes_on) = self.control.slices.read();
            if measuring.meter.sender().slice() != Some(slice) {
                measuring.begin(slice);
            }
            if !goes_on {
                return;
            }
            measuring.meter.update(&measuring.classifiers);
            self.limiter.poll(now);
            self.poll(measuring, now);
        }
    }

    #[inline]
    fn poll(&mut self, measuring: &mut Measuring, now: u64) {
        for Route { rx, tx, traffic } in &mut self.routes {
            for queue in rx {
                let mut burst = queue.receive();
                if burst.is_empty() {
                    continue;
                }
                let started = self.stopwatch.now();
                let received = burst.len() as u64;
                let held_back = measuring.feed(&burst, &mut self.limiter, now);
                measuring.look_closely(&burst, now, self.stopwatch);
                traffic.received.add(received);
                if let Some(tx) = tx {
                    if held_back != 0 {
                        burst.discard(held_back);
                    }
                    let sent = tx.send(burst) as u64;
                    traffic.forwarded.add(sent);
                    traffic.dropped.add(received - sent);
                }
                measuring.latency.saturating_record(self.stopwatch.nanos_since(started));
            }
        }
    }

    /// While the last report is made and the state is saved. The run's counts have ended by then.
    fn only_forward(&mut self) {
        for Route { rx, tx, .. } in &mut self.routes {
            for queue in rx {
                let burst = queue.receive();
                if let Some(tx) = tx.as_mut().filter(|_| !burst.is_empty()) {
                    tx.send(burst);
                }
            }
        }
    }
}

impl Drop for Lcore<'_> {
    /// Should one lcore end by a fault, the process must not go on with half a link.
    fn drop(&mut self) {
        self.control.stop();
    }
}
