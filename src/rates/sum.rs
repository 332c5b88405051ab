//! A sum of packets or bits, with all that is known of its error.

use bytemuck::{Pod, Zeroable};
use sketch::Count;

/// The half-width of a 95 % interval, in standard deviations.
const DEVIATIONS: f64 = 1.96;

/// Its bytes are part of the state file's format.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Sum {
    pub amount: f64,
    /// The variance that sampling gives to the amount. It is infinite if the sampling is unknown.
    pub variance: f64,
    /// The most that the amount can lack because its host had to make room for others.
    pub dropped: f64,
}

/// A host's sum over a window.
pub struct WindowSum {
    pub sum: Sum,
    /// What [`Sum::step`] is for the window's coarsest sample. A host that has none of its own goes by that.
    pub coarsest_step: f64,
}

impl Sum {
    pub fn add(&mut self, more: Self) {
        self.amount += more.amount;
        self.variance += more.variance;
        self.dropped += more.dropped;
    }

    /// Returns the most that the sample may have shown.
    pub fn at_most(self) -> f64 {
        self.amount + self.dropped
    }

    /// Returns about how much one sampled packet stands for, or 0 if every packet was seen.
    pub fn step(self) -> f64 {
        if self.variance > 0.0 { self.variance / self.amount } else { 0.0 }
    }
}

impl WindowSum {
    /// Returns the mean over `seconds`, with its 95 % interval. That is the score interval of a Poisson
    /// count of steps, which holds for a few sampled packets too.
    pub fn rate(&self, seconds: f64) -> Count {
        let Sum { amount, variance, dropped } = self.sum;
        let a_second = |amount: f64| (amount / seconds).round() as u64;
        let mut count = sketch::exact_count(a_second(amount));
        let step =
            if amount > 0.0 || variance > 0.0 { self.sum.step() } else { self.coarsest_step };
        if step.is_infinite() {
            count.high = None;
            return count;
        }
        let shift = DEVIATIONS * DEVIATIONS * step / 2.0;
        let reach = (DEVIATIONS * DEVIATIONS * variance + shift * shift).sqrt();
        count.low = a_second(amount + shift - reach);
        count.high = Some(a_second(amount + shift + reach + dropped.max(0.0)));
        count
    }
}
