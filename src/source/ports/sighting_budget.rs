//! How many frames an lcore looks at closely, for the evidence of alerts.

/// A close look takes some 50 ns, so this allows it about 2 % of the lcore's time.
const NANOS_FOR_EACH_FRAME: u64 = 2500;
/// So many can be saved up for a sudden flood. They delay it by less than a queue can hold.
const MOST_SAVED: u64 = 4096;

#[derive(Default)]
pub struct SightingBudget {
    /// The time up to which the allowance has been used.
    spent_until: u64,
    /// Frames since the last that was looked at.
    passed_over: u64,
}

impl SightingBudget {
    /// If a burst is to be looked at: how many frames each of its frames stands for.
    #[inline]
    pub fn allows(&mut self, frames: u64, now: u64) -> Option<u32> {
        self.passed_over += frames;
        if self.spent_until > now {
            return None;
        }
        let earliest = now.saturating_sub(MOST_SAVED * NANOS_FOR_EACH_FRAME);
        self.spent_until = self.spent_until.max(earliest) + frames * NANOS_FOR_EACH_FRAME;
        let one_in = self.passed_over / frames;
        self.passed_over %= frames;
        Some(one_in.try_into().unwrap_or(u32::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Over a second at this rate: the frames that are looked at, and those that they stand for.
    fn looked_at(frames_a_second: u64) -> (u64, u64) {
        let mut budget = SightingBudget::default();
        let times = (0..frames_a_second).step_by(32).map(|n| n * 1_000_000_000 / frames_a_second);
        let looks: Vec<u32> = times.filter_map(|time| budget.allows(32, 1 << 40 | time)).collect();
        (32 * looks.len() as u64, looks.into_iter().map(|one_in| 32 * u64::from(one_in)).sum())
    }

    #[test]
    fn a_quiet_link_is_seen_whole_and_a_busy_one_by_a_bounded_sample_that_adds_up() {
        assert_eq!(looked_at(320_000), (320_000, 320_000));
        let (seen, total) = looked_at(32_000_000);
        assert!((400_000..405_000).contains(&seen) && total > 31_990_000, "{seen}, {total}");
    }
}
