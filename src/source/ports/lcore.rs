//! The loop that every lcore runs. [`Measuring::pass`] has the steps of one burst.
//!
//! An lcore takes no lock, waits for no other thread, allocates nothing, logs nothing and makes no
//! system call of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use dpdk::{Burst, RxQueue, Stopwatch, TxQueue};
use wire::packet::Headers;

use super::latency::LatencyRecorder;
use super::queues::Route;
use super::sampling_budget::{Picked, SamplingBudget};
use crate::dataplane::{Limiter, Meter};
use crate::source::clock::SliceSignal;
use crate::stats::{Pulse, Traffic};
use crate::support::time::Slice;

const NANOS_BETWEEN_BEATS: u64 = 10_000_000;

const _: () = assert!(dpdk::BURST <= wire::packet::BURST, "a burst's headers must fit");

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

    /// Tells the lcores to stop measuring and forwarding.
    pub fn stop(&self) {
        self.slices.stop();
        self.stop.store(true, Release);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Acquire)
    }
}

pub struct Lcore<'a> {
    pub routes: Vec<Route<'a>>,
    pub control: &'a LcoreControl,
    /// Shows the control thread that this lcore still polls.
    pub pulse: Arc<Pulse>,
    pub stopwatch: Stopwatch,
}

impl Lcore<'_> {
    /// Forwards and measures until the run ends, and then only forwards until it is stopped.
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
            // Since the clock's zero, so that all lcores have the same time.
            let now = self.stopwatch.nanos_since(0);
            if now.saturating_sub(last_beat) > NANOS_BETWEEN_BEATS {
                last_beat = now;
                self.pulse.beat();
            }
            let (slice, goes_on) = self.control.slices.read();
            if measuring.meter.sender().slice() != Some(slice) {
                measuring.begin_slice(slice);
            }
            if !goes_on {
                return;
            }
            measuring.meter.follow_reload();
            measuring.limiter.follow_lease(now);
            for Route { rx, tx, traffic } in &mut self.routes {
                tx.iter_mut().for_each(TxQueue::heed_pause);
                for queue in rx {
                    measuring.pass(queue, tx.as_mut(), traffic, now, self.stopwatch);
                }
            }
        }
    }

    /// Keeps the link up while the last report is made and the state is saved.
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

/// What an lcore has for as long as it measures.
pub struct Measuring {
    meter: Meter,
    limiter: Limiter,
    /// The headers of the burst at hand.
    headers: Box<Headers>,
    budget: SamplingBudget,
    latency: LatencyRecorder,
}

impl Measuring {
    pub fn new(meter: Meter, limiter: Limiter, latency: LatencyRecorder) -> Self {
        let budget = SamplingBudget::new(meter.has_rates());
        Self { meter, limiter, headers: Headers::new(), budget, latency }
    }

    /// Takes one burst through all its steps. A tap has no `tx`. Counting comes after sending, so that
    /// frames do not wait for it.
    #[inline(always)]
    fn pass(
        &mut self,
        rx: &mut RxQueue,
        tx: Option<&mut TxQueue>,
        traffic: &Traffic,
        now: u64,
        stopwatch: Stopwatch,
    ) {
        let Self { meter, limiter, headers, budget, latency } = self;

        // Receive.
        let burst = rx.receive();
        let received = burst.len();
        if received == 0 {
            return;
        }
        let received_at = stopwatch.now();
        traffic.received.add(received as u64);

        // Parse, as deep as the steps below need.
        let picked = match meter.sample_depth() {
            Some(_) => budget.pick(received, now),
            None => Picked::default(),
        };
        let depth = meter.depth().max(limiter.depth(now));
        meter.parse(burst.frames(), depth, picked.frames, headers);

        // Judge.
        let held_back = limiter.judge(headers, now).held_back;

        // Send. The frames are gone after this, and only their headers are left.
        send(burst, held_back, tx, traffic);
        latency.record(stopwatch.nanos_since(received_at));

        // Count, also the packets that were held back.
        meter.count(headers);

        // Sample.
        if picked.frames != 0 {
            let started = stopwatch.now();
            meter.sample(headers, picked.frames, picked.one_in);
            limiter.learn(headers, picked.frames, now);
            let is_behind = received == dpdk::BURST;
            budget.charge(picked, stopwatch.nanos_since(started), is_behind);
        }
    }

    #[cold]
    fn begin_slice(&mut self, slice: Slice) {
        self.meter.begin_slice(slice);
        self.latency.hand_over();
    }

    /// Ends the lcore's channel, and then tells the control thread that it has.
    fn end(self) {
        drop(self.meter);
        self.latency.finish();
    }
}

/// Sends on the frames that are not `held_back`. On a tap it only frees them.
#[inline(always)]
fn send(mut burst: Burst, held_back: u32, tx: Option<&mut TxQueue>, traffic: &Traffic) {
    let Some(tx) = tx else { return };
    let received = burst.len() as u64;
    if held_back != 0 {
        burst.discard(held_back);
    }
    let sent = tx.send(burst) as u64;
    traffic.forwarded.add(sent);
    traffic.dropped.add(received - sent);
}
