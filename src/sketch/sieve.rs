//! Stops reading a candidate as soon as it is clearly below its threshold.
//!
//! The evidence on a host is its weight among the candidates, and then the hits in the slots read
//! so far. The sieve works out what a host right at the threshold would show, and drops those
//! that fall `caution` standard deviations short of it.

use super::candidates::BUCKETS;
use super::estimator::Backdrop;
use super::survey::{CHECKS, Probe};

/// Pairs sampled of a host at the lowest threshold. More make the scan dearer, and fewer leave
/// more hosts to be read.
const SAMPLES: u64 = 24;

/// How many of a host's slots are sampled, to find the hosts of at least `threshold` peers.
pub fn sampled_slots(slots: u32, threshold: u64) -> u32 {
    (u64::from(slots) * SAMPLES).div_ceil(threshold).min(u64::from(slots)) as u32
}

#[derive(Clone, Copy)]
pub struct Sieve {
    /// The least weight that is worth a read.
    pub gate: u32,
    /// The weight of a host at the threshold.
    pub typical: f64,
    /// At each check, the least evidence, and whether the weight is part of it.
    floors: [(f64, bool); CHECKS],
}

impl Sieve {
    pub fn new(threshold: u64, slots: u32, sampled: u32, pool: &Backdrop, caution: f64) -> Self {
        let (peers, all, buckets) = (threshold as f64, f64::from(slots), BUCKETS as f64);
        let share = f64::from(sampled) / all;

        // The weight is the number of boxes that hold a ball.
        let unmarked = |boxes: f64| (1.0 - boxes * share / buckets).powf(peers);
        let (one, two) = (unmarked(1.0), unmarked(2.0));
        let weight = buckets * (1.0 - one);
        let weight_variance = buckets * (one - two) + buckets * buckets * (two - one * one);

        // At worst every peer is as old as the window, and others have hidden all that they can.
        let load = peers / all;
        let shown = pool.vacancy * -(-load).exp_m1() / load;
        let strays = pool.vacancy * all * -(-pool.noise).exp_m1() * (-load).exp();
        let floors = std::array::from_fn(|check| {
            let read = f64::from((Probe::stride(slots) * (check as u32 + 1)).min(slots)) / all;
            let chance = read * shown;
            let mut mean = peers * chance + read * strays;
            let mut variance = peers * chance * (1.0 - chance) + read * strays;
            // Until the read reaches the sampled slots, a peer can add to only one of the two.
            let with_weight = read + share <= 1.0;
            if with_weight {
                mean += weight;
                variance += weight_variance - 2.0 * peers * share * one * chance;
            }
            // The last check would save nothing.
            let floor = if read < 1.0 { mean - caution * variance.max(1.0).sqrt() } else { 0.0 };
            (floor, with_weight)
        });
        let gate = (weight - caution * weight_variance.max(0.25).sqrt()).round().max(1.0) as u32;
        Self { gate, typical: weight, floors }
    }

    /// The floors of a [`Probe`] for a host of this weight.
    pub fn floors(&self, weight: u32) -> [u32; CHECKS] {
        self.floors.map(|(floor, with_weight)| {
            (floor.round() as u32).saturating_sub(if with_weight { weight } else { 0 })
        })
    }
}
