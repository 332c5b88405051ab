//! Hands values that are too large to copy, such as prefixes and limits, over to an lcore.
//!
//! The taker never waits, allocates or frees. Taking is one atomic swap, and the giver's side keeps a
//! reference to every value that the taker may hold, so the taker never drops the last one. Only the
//! newest value matters: it replaces any that the taker has yet to take.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};

use crossbeam_utils::atomic::AtomicCell;

use crate::support::sync::lock;

/// Returns the two ends of a handover, whose taker starts with `first`.
pub fn handover<T>(first: T) -> (Giver<T>, Taker<T>) {
    const { assert!(AtomicCell::<Option<Arc<T>>>::is_lock_free()) };
    let first = Arc::new(first);
    let shared = Arc::new(Shared {
        has_news: AtomicBool::new(false),
        newest: AtomicCell::new(None),
        given: Mutex::new(vec![first.clone()]),
    });
    (Giver(shared.clone()), Taker { current: first, shared })
}

/// What both ends share. It has a cache line to itself, so that a taker's polls hit its own cache until there is news.
#[repr(align(128))]
struct Shared<T> {
    /// Set once `newest` has been filled. Reading it is cheaper than a swap that finds nothing.
    has_news: AtomicBool,
    newest: AtomicCell<Option<Arc<T>>>,
    /// The values that the taker may still hold. Only the giver takes this lock. The list lives here,
    /// and not in the giver, because an lcore outlives a worker that has failed.
    given: Mutex<Vec<Arc<T>>>,
}

/// The end of the thread that builds the values.
pub struct Giver<T>(Arc<Shared<T>>);

impl<T> Giver<T> {
    /// Offers a value to the taker, and frees the earlier ones that it has let go of.
    pub fn give(&self, value: T) {
        let value = Arc::new(value);
        self.0.newest.store(Some(value.clone()));
        self.0.has_news.store(true, Release);
        let mut given = lock(&self.0.given);
        given.retain(|earlier| Arc::strong_count(earlier) > 1);
        given.push(value);
    }
}

/// The lcore's end.
pub struct Taker<T> {
    current: Arc<T>,
    shared: Arc<Shared<T>>,
}

impl<T> Taker<T> {
    /// Returns the value that was taken last.
    #[inline(always)]
    pub fn current(&self) -> &T {
        &self.current
    }

    /// Returns whether [`Self::take_newest`] is likely to find a value.
    #[inline(always)]
    pub fn has_news(&self) -> bool {
        self.shared.has_news.load(Relaxed)
    }

    /// Makes the newest value the current one, and returns whether there was a new one.
    #[inline]
    pub fn take_newest(&mut self) -> bool {
        // The flag is cleared before the swap, so a value that comes after the swap sets it again.
        if !self.has_news() || !self.shared.has_news.swap(false, Acquire) {
            return false;
        }
        let Some(newest) = self.shared.newest.take() else { return false };
        self.current = newest;
        true
    }

    /// Returns whether the giver is gone, so that no further value will be given.
    pub fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.shared) == 1
    }
}

#[cfg(test)]
mod tests {
    use std::thread::{self, ThreadId};

    use super::*;

    /// Notes the thread on which it is dropped.
    struct Value(u32, Arc<Mutex<Vec<ThreadId>>>);

    impl Drop for Value {
        fn drop(&mut self) {
            lock(&self.1).push(thread::current().id());
        }
    }

    #[test]
    fn a_taker_gets_values_in_order_ends_with_the_last_and_frees_none() {
        const LAST: u32 = 200_000;
        let dropped_on = Arc::new(Mutex::new(Vec::new()));
        let (giver, mut taker) = handover(Value(0, dropped_on.clone()));
        let lcore = thread::spawn(move || {
            while taker.current().0 < LAST {
                let before = taker.current().0;
                assert_eq!(taker.take_newest(), taker.current().0 > before);
            }
            taker
        });
        (1..=LAST).for_each(|number| giver.give(Value(number, dropped_on.clone())));
        drop(giver);
        let taker = lcore.join().unwrap();
        assert!(taker.is_abandoned());
        let dropped_on = lock(&dropped_on).clone();
        assert!(dropped_on.len() > LAST as usize - 4, "the giver keeps only what may be held");
        assert!(dropped_on.iter().all(|&id| id == thread::current().id()));
    }

    #[test]
    fn a_giver_that_stops_halfway_through_a_message_does_not_hold_up_the_taker() {
        let (giver, mut taker) = handover(1);
        let _halfway = lock(&giver.0.given);
        giver.0.newest.store(Some(Arc::new(2)));
        assert!(!taker.take_newest() && *taker.current() == 1);
        giver.0.has_news.store(true, Release);
        assert!(taker.take_newest() && *taker.current() == 2);
    }
}
