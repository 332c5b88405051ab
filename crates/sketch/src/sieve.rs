//! How many pairs are sampled, and how heavy a candidate must then be to be worth reading.

use super::candidates::BUCKETS;

/// How many pairs are sampled of a host at the lowest threshold. More make the scan dearer, and
/// fewer leave more hosts to be read.
const SAMPLES: u64 = 24;
/// A source that sheds work samples only for hosts of this many peers, which is one pair in 64.
pub const THRESHOLD_WHILE_SHEDDING: u64 = 64 * SAMPLES;

/// Returns how many of a host's `slots` are sampled, to find the hosts of at least `threshold`
/// peers.
pub fn sampled_slots(slots: u32, threshold: u64) -> u32 {
    (u64::from(slots) * SAMPLES).div_ceil(threshold).min(u64::from(slots)) as u32
}

/// Returns how many new peers a host of this `weight` needs, for its weight to grow in all but one
/// case in 50. Pairs are sampled for a threshold of `sampled_for` peers.
///
/// Each new peer marks a further bucket with a chance p, so n of them mark none with less than e^(−np).
pub fn peers_to_gain_weight(weight: u32, slots: u32, sampled_for: u64) -> u64 {
    const MISSED_ONE_IN: f64 = 50.0;
    let sampled_share = f64::from(sampled_slots(slots, sampled_for)) / f64::from(slots);
    let unmarked_share = 1.0 - f64::from(weight) / BUCKETS as f64;
    (MISSED_ONE_IN.ln() / (sampled_share * unmarked_share)).ceil() as u64
}

/// The weight that a host of a given size has in the table of candidates.
#[derive(Clone, Copy)]
pub struct ExpectedWeight {
    /// The mean number of buckets that such a host marks.
    pub mean: f64,
    variance: f64,
}

impl ExpectedWeight {
    /// Works out the weight of a host of `peers` peers, when pairs are sampled for a threshold of
    /// `sampled_for` peers.
    ///
    /// This is the occupancy problem. Each of n peers marks a given one of b buckets with a chance
    /// p. One bucket stays unmarked with q₁ = (1 − p)^n, and two do with q₂ = (1 − 2p)^n. The
    /// number of marked buckets has the mean b · (1 − q₁) and the variance
    /// b · (q₁ − q₂) + b² · (q₂ − q₁²).
    pub fn new(peers: u64, slots: u32, sampled_for: u64) -> Self {
        let buckets = BUCKETS as f64;
        let chance = f64::from(sampled_slots(slots, sampled_for)) / f64::from(slots) / buckets;
        let one_unmarked = (1.0 - chance).powf(peers as f64);
        let two_unmarked = (1.0 - 2.0 * chance).powf(peers as f64);
        Self {
            mean: buckets * (1.0 - one_unmarked),
            variance: buckets * (one_unmarked - two_unmarked)
                + buckets.powi(2) * (two_unmarked - one_unmarked.powi(2)),
        }
    }

    /// Returns the least weight that is worth a read: `caution` standard deviations below the mean,
    /// and at least 1.
    pub fn least_weight(&self, caution: f64) -> u32 {
        let deviation = self.variance.max(0.25).sqrt();
        (self.mean - caution * deviation).round().max(1.0) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the weights of 20,000 hosts of `peers` peers each, drawn as the sampling would.
    fn drawn_weights(peers: u64, sampled_for: u64) -> Vec<f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut weight = || {
            let mut marked = 0u64;
            for _ in 0..peers {
                if rng.u32(..4096) < sampled_slots(4096, sampled_for) {
                    marked |= 1 << rng.usize(..BUCKETS);
                }
            }
            f64::from(marked.count_ones())
        };
        (0..20_000).map(|_| weight()).collect()
    }

    #[test]
    fn the_expected_weight_agrees_with_a_simulation() {
        for (peers, sampled_for) in [(10, 10), (100, 100), (400, 100), (2000, 2000)] {
            let expected = ExpectedWeight::new(peers, 4096, sampled_for);
            let weights = drawn_weights(peers, sampled_for);
            let mean = weights.iter().sum::<f64>() / 20_000.0;
            let variance = weights.iter().map(|w| (w - mean).powi(2)).sum::<f64>() / 20_000.0;
            assert!((expected.mean / mean - 1.0).abs() < 0.005, "{peers}: {mean}");
            assert!((expected.variance / variance - 1.0).abs() < 0.05, "{peers}: {variance}");
        }
    }

    #[test]
    fn the_least_weight_passes_hosts_at_the_threshold_and_stops_those_at_a_quarter_of_it() {
        let least = f64::from(ExpectedWeight::new(100, 4096, 100).least_weight(2.1));
        let passing = |peers| drawn_weights(peers, 100).iter().filter(|&&w| w >= least).count();
        assert!(passing(100) > 19_600 && passing(25) < 100);
    }
}
