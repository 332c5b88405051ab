//! Tells the worker what never reached an lcore, through a channel that carries no batches.

use std::sync::Arc;
use std::time::Duration;

use super::port::Port;
use crate::channel::BatchSender;
use crate::stats::Pulse;
use crate::stats::loss::Loss;
use crate::support::throttle::Throttle;
use crate::support::time::{Slice, SliceLength};

/// The counts of all ports together, since the start.
#[derive(Clone, Copy, Default)]
struct Sums {
    received: u64,
    lost: u64,
    mbufs_lacking: u64,
}

/// A stretch of time in which an lcore did not poll, and which is still being charged to slices.
#[derive(Clone, Copy)]
struct Pause {
    length: Duration,
    /// Whether the pause had grown when it was last charged.
    was_growing: bool,
}

/// The control thread's watch over the NICs' losses and the lcores' pauses.
pub struct LossWatch {
    sender: BatchSender,
    slice_length: SliceLength,
    /// The sums at the end of the last slice.
    before: Sums,
    /// Each lcore, with the time for which it had not polled at the end of the last slice.
    lcores: Vec<(Arc<Pulse>, Duration)>,
    pause: Option<Pause>,
    refusal_warning: Throttle,
}

impl LossWatch {
    pub fn new(sender: BatchSender, slice_length: SliceLength, lcores: &[Arc<Pulse>]) -> Self {
        Self {
            sender,
            slice_length,
            before: Sums::default(),
            lcores: lcores.iter().map(|pulse| (pulse.clone(), Duration::ZERO)).collect(),
            pause: None,
            refusal_warning: Throttle::default(),
        }
    }

    /// Copies the NICs' counts to the statistics.
    pub fn read_counters(&mut self, ports: &[Port]) {
        for port in ports {
            let losses = port.losses();
            let counters = &port.counters;
            if losses.refused > counters.refused.get() && self.refusal_warning.is_due() {
                log::warn!(
                    "port {} refuses frames as damaged or too long; check the cable, and dpdk.mtu",
                    port.name()
                );
            }
            counters.missed.raise_to(losses.missed);
            counters.refused.raise_to(losses.refused);
            counters.mbufs_lacking.raise_to(losses.mbufs_lacking);
            counters.send_errors.raise_to(losses.send_errors);
        }
    }

    /// Charges what was lost since the last call to the slices that the next mark ends.
    pub fn charge(&mut self, ports: &[Port]) {
        self.read_counters(ports);
        let mut now = Sums::default();
        for port in ports {
            let totals = port.counters.totals();
            now.received += totals.received;
            now.lost += totals.missed + totals.refused;
            now.mbufs_lacking += totals.mbufs_lacking;
        }
        let before = std::mem::replace(&mut self.before, now);
        self.sender.note_loss(Loss::of(now.lost - before.lost, now.received - before.received));
        if now.mbufs_lacking > before.mbufs_lacking {
            self.sender.note_loss(Loss::Light);
        }
        self.charge_pause();
    }

    /// Tells the worker of any time in which an lcore did not poll. A pause is charged to one slice
    /// more than it lasts. That slice lacks the end of the pause, and gets the frames that waited
    /// in the NIC.
    fn charge_pause(&mut self) {
        let mut growth = Duration::ZERO;
        for (pulse, before) in &mut self.lcores {
            let unpolled = pulse.unpolled().max(*before);
            growth = growth.max(unpolled - std::mem::replace(before, unpolled));
        }
        let earlier = self.pause.take().filter(|pause| pause.was_growing);
        if growth.is_zero() && earlier.is_none() {
            return;
        }
        let length = growth + earlier.map_or(Duration::ZERO, |pause| pause.length);
        self.pause = Some(Pause { length, was_growing: !growth.is_zero() });
        self.sender.note_pause(self.slice_length.slices_in(length) + 1);
        if growth.is_zero() {
            log::warn!(
                "the ports were not polled for {:.1} s, as when the process or its machine is \
                 paused; the windows that cover this are partial",
                length.as_secs_f64()
            );
        }
    }

    pub fn begin_slice(&mut self, slice: Slice) {
        self.sender.begin_slice(slice);
    }
}
