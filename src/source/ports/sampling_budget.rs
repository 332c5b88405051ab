//! Which frames an lcore samples, for rates, for evidence and for learning peers.
//!
//! Each frame is picked on its own, with a chance of one in some power of two, and so stands for that many.
//! Picking whole bursts, or picking until the time is used up, would read low on bursty traffic.
//!
//! The chance follows a budget of time. The budget grows with the clock, and each sampled frame is charged
//! a multiple of what it took. When it runs out the chance is halved, and when it is full the chance
//! is doubled.

/// The least charge for a frame. It bounds what the worker gets to 400,000 frames a second.
const NANOS_FOR_EACH_FRAME: u64 = 2500;
/// About what a sampled frame's deeper parse takes, which is not timed.
const NANOS_TO_PARSE: u64 = 40;
/// An lcore that keeps up with its queues spends at most half of its time on sampling.
const PARTS_WHILE_KEEPING_UP: u64 = 2;
/// An lcore for which frames are waiting spends at most a 64th of its time on it, or a 20th if there are
/// rates, whose error depends on it.
const PARTS_WHILE_BEHIND: u64 = 64;
const PARTS_WHILE_BEHIND_WITH_RATES: u64 = 20;
/// The budget starts from this after each change of the chance, and is full at twice this. A sudden flood
/// halves the chance about eight times, and so is delayed by less than a queue holds.
const HALF_BUDGET_NANOS: u64 = 1_000_000;
/// While every frame is sampled, the budget can be saved up to this, for a link that is quiet between bursts.
const MOST_SAVED_NANOS: u64 = 16_000_000;
const RAREST: u32 = 1 << 20;

/// The frames of a burst that are to be sampled, a bit for each, and how many each stands for.
#[derive(Clone, Copy, Default)]
pub struct Picked {
    pub frames: u32,
    pub one_in: u32,
}

pub struct SamplingBudget {
    parts_while_behind: u64,
    /// The time up to which the budget has been used.
    spent_until: u64,
    one_in: u32,
    /// How many frames are passed over before the next is picked.
    gap: usize,
    random: fastrand::Rng,
}

impl SamplingBudget {
    pub fn new(has_rates: bool) -> Self {
        let parts_while_behind =
            if has_rates { PARTS_WHILE_BEHIND_WITH_RATES } else { PARTS_WHILE_BEHIND };
        Self { parts_while_behind, spent_until: 0, one_in: 1, gap: 0, random: fastrand::Rng::new() }
    }

    /// Picks among the next burst, which has from 1 to 32 `frames`.
    #[inline(always)]
    pub fn pick(&mut self, frames: usize, now: u64) -> Picked {
        if now.wrapping_sub(self.spent_until) > 2 * HALF_BUDGET_NANOS {
            self.change_chance(now);
        }
        let mut picked = 0;
        while self.gap < frames {
            picked |= 1 << self.gap;
            self.gap += 1 + self.draw_gap();
        }
        self.gap -= frames;
        Picked { frames: picked, one_in: self.one_in }
    }

    /// Sees to a budget that has run out, or is full.
    #[cold]
    fn change_chance(&mut self, now: u64) {
        self.one_in = match now.checked_sub(self.spent_until) {
            None => (2 * self.one_in).min(RAREST),
            // After a silence, the budget may have been full several times over.
            Some(saved) => {
                let times = (saved / HALF_BUDGET_NANOS - 1).min(u32::BITS.into());
                self.one_in.unbounded_shr(times as u32).max(1)
            }
        };
        self.spent_until = match self.one_in {
            1 => self.spent_until.max(now.saturating_sub(MOST_SAVED_NANOS)),
            _ => now.saturating_sub(HALF_BUDGET_NANOS),
        };
        self.gap = self.draw_gap();
    }

    /// Returns a gap as tossing for each frame would give it. So the next frame's chance does not depend
    /// on how long ago the last was picked.
    #[inline(never)]
    fn draw_gap(&mut self) -> usize {
        if self.one_in == 1 {
            return 0;
        }
        let chance = 1.0 / f64::from(self.one_in);
        ((1.0 - self.random.f64()).ln() / (-chance).ln_1p()) as usize
    }

    /// Charges the frames that were `picked`, which took `nanos`.
    pub fn charge(&mut self, picked: Picked, nanos: u64, is_behind: bool) {
        let frames = u64::from(picked.frames.count_ones());
        let parts = if is_behind { self.parts_while_behind } else { PARTS_WHILE_KEEPING_UP };
        let of_time = (nanos + frames * NANOS_TO_PARSE) * parts;
        self.spent_until += of_time.max(frames * NANOS_FOR_EACH_FRAME);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives bursts of 32 frames at these nanoseconds, where a sampled frame takes 200. Returns how many
    /// frames were sampled, and how many they stand for.
    fn sampled(times: impl Iterator<Item = u64>, has_rates: bool, is_behind: bool) -> (u64, u64) {
        let mut budget = SamplingBudget::new(has_rates);
        budget.random.seed(1);
        let mut sums = (0, 0);
        for time in times {
            let picked = budget.pick(32, (1 << 40) + time);
            let frames = u64::from(picked.frames.count_ones());
            budget.charge(picked, frames * 160, is_behind);
            sums = (sums.0 + frames, sums.1 + frames * u64::from(picked.one_in));
        }
        sums
    }

    #[test]
    fn a_quiet_link_is_seen_whole_and_a_busy_one_by_a_bounded_sample_that_adds_up() {
        let every = |nanos| (0..1_000_000_000).step_by(nanos);
        assert_eq!(sampled(every(100_000), false, false), (320_000, 320_000));
        for (has_rates, is_behind, budget) in
            [(false, false, 400_000), (false, true, 78_125), (true, true, 250_000)]
        {
            let (seen, total) = sampled(every(1000), has_rates, is_behind);
            assert!(seen.abs_diff(budget) < budget / 20, "{seen} of {budget}");
            assert!(total.abs_diff(32_000_000) < 320_000, "{total}");
        }
    }

    #[test]
    fn bursts_between_silences_add_up_too() {
        let pulse = |start: u64| (start..start + 2_000_000).step_by(1000);
        let (_, total) = sampled((0..500).flat_map(|n| pulse(n * 20_000_000)), true, true);
        assert!(total.abs_diff(32_000_000) < 320_000, "{total}");
    }
}
