//! How many frames an lcore samples, for the evidence of alerts.
//!
//! The budget is time. It grows with the clock, and each sampled burst is charged a multiple of what
//! it took.

/// The least charge for a frame. It bounds what the worker gets to 400,000 frames a second.
const NANOS_FOR_EACH_FRAME: u64 = 2500;
/// An lcore that keeps up with its queues spends at most half of its time on sampled bursts.
const PARTS_WHILE_KEEPING_UP: u64 = 2;
/// An lcore for which frames are waiting spends at most a 64th of its time on them.
const PARTS_WHILE_BEHIND: u64 = 64;
/// The most budget that can be saved up for a sudden flood. Spending it delays the flood by a quarter
/// of a millisecond, which a queue can hold.
const MOST_SAVED_NANOS: u64 = 16_000_000;

#[derive(Default)]
pub struct SamplingBudget {
    /// The time up to which the budget has been used.
    spent_until: u64,
    /// How many frames have come since the last sampled burst.
    passed_over: u64,
}

impl SamplingBudget {
    /// Returns `None` if a burst is not to be sampled, and else how many frames each of its frames
    /// stands for.
    #[inline]
    pub fn allows(&mut self, frames: usize, now: u64) -> Option<u32> {
        let frames = frames as u64;
        self.passed_over += frames;
        if self.spent_until > now {
            return None;
        }
        self.spent_until = self.spent_until.max(now.saturating_sub(MOST_SAVED_NANOS));
        let one_in = self.passed_over / frames;
        self.passed_over %= frames;
        Some(one_in.try_into().unwrap_or(u32::MAX))
    }

    /// Charges a sampled burst, which took `nanos`. One that was interrupted costs no more than can be saved up.
    pub fn charge(&mut self, frames: usize, nanos: u64, is_behind: bool) {
        let parts = if is_behind { PARTS_WHILE_BEHIND } else { PARTS_WHILE_KEEPING_UP };
        self.spent_until +=
            (frames as u64 * NANOS_FOR_EACH_FRAME).max(nanos * parts).min(MOST_SAVED_NANOS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Over a second at this rate, where a frame takes 200 ns: the frames that are looked at, and those
    /// that they stand for.
    fn looked_at(frames_a_second: u64, is_behind: bool) -> (u64, u64) {
        let mut budget = SamplingBudget::default();
        let mut sums = (0, 0);
        for first in (0..frames_a_second).step_by(32) {
            if let Some(one_in) =
                budget.allows(32, (1 << 40) + first * 1_000_000_000 / frames_a_second)
            {
                budget.charge(32, 32 * 200, is_behind);
                sums = (sums.0 + 32, sums.1 + 32 * u64::from(one_in));
            }
        }
        sums
    }

    #[test]
    fn a_quiet_link_is_seen_whole_and_a_busy_one_by_a_bounded_sample_that_adds_up() {
        assert_eq!(looked_at(320_000, false), (320_000, 320_000));
        for (is_behind, expected) in [(false, 400_000..410_000), (true, 78_000..80_000)] {
            let (seen, total) = looked_at(32_000_000, is_behind);
            assert!(expected.contains(&seen) && total > 31_900_000, "{seen}, {total}");
        }
    }
}
