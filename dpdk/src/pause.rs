//! Has the lcores let go of a port, for the calls that DPDK forbids while its queues are in use.
//!
//! An lcore never waits here. Its queue reads one word before each use, and while the port is paused
//! it receives and sends nothing. Only the main lcore waits, until every queue has seen the pause.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

/// How long to wait for the queues. An lcore that takes longer is stuck, or has no CPU.
const PATIENCE: Duration = Duration::from_millis(500);

/// An order has the port's number in its low bits, then this bit, and then a count of the orders.
const PAUSED: u64 = 1 << 16;
const NEXT_ORDER: u64 = 1 << 17;

/// The main lcore's side.
pub(crate) struct Pauser {
    order: Arc<AtomicU64>,
    /// The last order that each queue has seen.
    seen: RefCell<Vec<Arc<AtomicU64>>>,
}

/// One queue's side.
pub(crate) struct Permit {
    order: Arc<AtomicU64>,
    seen: Arc<AtomicU64>,
    /// A copy of `seen`, which is cheaper to read.
    last_order: u64,
}

impl Pauser {
    pub fn new(port: u16) -> Self {
        Self { order: Arc::new(u64::from(port).into()), seen: RefCell::default() }
    }

    pub fn permit(&self) -> Permit {
        let last_order = self.order.load(Acquire);
        let seen = Arc::new(AtomicU64::new(last_order));
        self.seen.borrow_mut().push(seen.clone());
        Permit { order: self.order.clone(), seen, last_order }
    }

    /// Returns whether every queue has let go. They stay away until [`Self::resume`].
    pub fn pause(&self) -> bool {
        let order = self.give_order(PAUSED);
        let is_dropped = |seen: &Arc<AtomicU64>| Arc::strong_count(seen) == 1;
        let has_let_go = |seen: &Arc<AtomicU64>| seen.load(Acquire) == order || is_dropped(seen);
        let deadline = Instant::now() + PATIENCE;
        while !self.seen.borrow().iter().all(has_let_go) {
            if Instant::now() > deadline {
                return false;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        true
    }

    /// Lets the queues use the port, which now has this number.
    pub fn resume(&self, port: u16) {
        self.give_order(port.into());
    }

    fn give_order(&self, low_bits: u64) -> u64 {
        let count = self.order.load(Acquire) / NEXT_ORDER + 1;
        let order = count * NEXT_ORDER + low_bits;
        self.order.store(order, Release);
        order
    }
}

impl Permit {
    /// Returns the port's number, or `None` while it is paused. The number holds until the next call.
    #[inline(always)]
    pub fn port(&mut self) -> Option<u16> {
        let order = self.order.load(Acquire);
        if order != self.last_order {
            self.last_order = order;
            self.seen.store(order, Release);
        }
        (order & PAUSED == 0).then_some(order as u16)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[test]
    fn no_queue_uses_a_port_that_is_paused() {
        let pauser = Pauser::new(0);
        let (is_in_use, is_over) = (AtomicBool::new(false), AtomicBool::new(false));
        let mut permit = pauser.permit();
        let mut pauses = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    is_in_use.store(permit.port().is_some(), SeqCst);
                    std::thread::sleep(Duration::from_micros(200));
                    is_in_use.store(false, SeqCst);
                }
            });
            let mut was_in_use = false;
            while pauses < 200 {
                if pauser.pause() {
                    was_in_use |= is_in_use.load(SeqCst);
                    pauses += 1;
                }
                pauser.resume(7);
                std::thread::sleep(Duration::from_micros(300));
            }
            is_over.store(true, SeqCst);
            assert!(!was_in_use);
        });
        assert_eq!(permit.port(), Some(7));
        assert!(!pauser.pause(), "a queue that is not polled has not let go");
    }
}
