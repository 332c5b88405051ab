//! Finds the commonest of many keys, in fixed memory.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Counter;

/// The number of keys that are kept. Any key with more than 1 / `KEPT` of the total is among them.
const KEPT: usize = 8;

/// Counts keys by Metwally, Agrawal and El Abbadi's Space-Saving: a new key takes the place and the
/// count of the rarest. So a count can be too high, by as much as the lowest count. Only one thread
/// may write to a tally.
#[derive(Default)]
pub struct Tally([(AtomicU32, Counter); KEPT]);

impl Tally {
    pub fn add(&self, key: u32, amount: u64) {
        let own = self.0.iter().find(|(kept, _)| kept.load(Relaxed) == key);
        if let Some((kept, count)) =
            own.or_else(|| self.0.iter().min_by_key(|(_, count)| count.get()))
        {
            kept.store(key, Relaxed);
            count.add(amount);
        }
    }

    /// Returns the commonest key of several tallies together, and its count. Returns `None` if all
    /// are empty.
    pub fn commonest<'a>(tallies: impl Iterator<Item = &'a Self>) -> Option<(u32, u64)> {
        let mut sums = std::collections::BTreeMap::<u32, u64>::new();
        for (key, count) in tallies.flat_map(|tally| &tally.0) {
            *sums.entry(key.load(Relaxed)).or_default() += count.get();
        }
        sums.into_iter().filter(|(_, count)| *count > 0).max_by_key(|(_, count)| *count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_key_is_found_among_many_rare_ones() {
        let tally = Tally::default();
        for rare in 1000..2000 {
            tally.add(rare, 1);
            tally.add(if rare % 2 == 0 { 7 } else { rare + 5000 }, 1);
        }
        assert_eq!(Tally::commonest([&tally].into_iter()).unwrap().0, 7);
    }
}
