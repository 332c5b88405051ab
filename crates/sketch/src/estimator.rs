//! Turns the readings of a host's tiers into a count and its interval.
//!
//! A tier that takes a share s of a host's n peers spreads them over g slots, so the host's own
//! load on a slot is n · s / g. A reading also holds *noise*: the writes of other hosts that happen
//! to bear the same tag. So each tier gives n = g · (load − noise) / s, and a count is the mean of
//! those, each weighted by the inverse of its variance.

use super::Count;
use super::hash::share_of_tier;
use super::layout::Layout;
use super::load::RegionLoad;
use super::placement::Arrangement;
use super::survey::{FEWEST_SURVIVORS, Reading};

/// A tier whose load is below this is *light*: it is as good as any tier above it.
const LIGHT_LOAD: f64 = 1.5;
/// Standard errors in a 95 % interval.
const Z95: f64 = 1.96;
/// A count from the upper tiers alone must be this many standard errors above zero. One stray hit
/// there stands for hundreds of peers, and thousands of small hosts are read in every slice.
const SIGNIFICANT: f64 = 6.0;

/// What tier 0 can say about a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tier0 {
    /// Tier 0 has every write.
    Whole,
    /// Some writes to tier 0 were shed, so it may count too few.
    Shed,
    /// Tier 0's region is too full to read.
    Overfull,
    /// Tier 0 is read for only the recent slices of the window, which gives a lower bound.
    Recent,
}

/// Counts hosts in one window, as the pool is now.
#[derive(Clone, Debug)]
pub struct Estimator {
    /// How many of the most recent slices to read.
    pub slices: u32,
    slots: f64,
    /// ln g: the load at which the last slot fills.
    saturating_load: f64,
    tags: f64,
    arrangement: Arrangement,
    tier_0: Tier0,
    /// The load on each tier's region.
    loads: Vec<RegionLoad>,
}

/// A reading of one of a host's tiers.
#[derive(Clone, Copy, Debug)]
pub struct TierReading {
    tier: usize,
    /// The host's own load on a slot.
    own_load: f64,
    noise: f64,
    /// Whether so few slots survived that the load is only a lower bound.
    is_saturated: bool,
    /// Whether no host at all has written to the tier's slots.
    is_untouched: bool,
}

/// A count before it is rounded.
#[derive(Clone, Copy)]
struct Unrounded {
    count: f64,
    /// Half of the 95 % interval.
    margin: f64,
    /// False if every tier that was read is saturated.
    has_upper_bound: bool,
}

impl Estimator {
    /// Creates an estimator for a whole window, given the load on each tier's region. It passes
    /// over the tiers whose regions are overfull.
    pub fn new(layout: &Layout, window: u32, loads: Vec<RegionLoad>) -> Self {
        Self {
            slices: window,
            slots: layout.placement.slots.into(),
            saturating_load: f64::from(layout.placement.slots).ln(),
            tags: layout.tags().into(),
            arrangement: layout.placement.arrangement,
            tier_0: if loads[0].is_overfull { Tier0::Overfull } else { Tier0::Whole },
            loads,
        }
    }

    /// Creates an estimator for the most recent `slices` slices of a window that is overfull. Its
    /// counts are lower bounds.
    pub fn of_recent_slices(layout: &Layout, slices: u32, loads: Vec<RegionLoad>) -> Self {
        Self { tier_0: Tier0::Recent, ..Self::new(layout, slices, loads) }
    }

    /// Notes that tier 0 lacks writes that the other tiers have.
    pub fn note_shedding(&mut self) {
        if self.tier_0 == Tier0::Whole {
            self.tier_0 = Tier0::Shed;
        }
    }

    /// Returns the load on tier 0's region.
    pub fn tier_0_load(&self) -> &RegionLoad {
        &self.loads[0]
    }

    /// Returns whether a host's load in `tier` shows how large the host is: the tier can be read,
    /// and none of its writes were shed.
    pub fn trusts(&self, tier: usize) -> bool {
        self.can_read(tier) && !(tier == 0 && self.tier_0 == Tier0::Shed)
    }

    /// Returns the load in tier 0 below which a host cannot reach `count`, or 0 if tier 0 proves
    /// nothing. The bound holds because taking off the noise only lowers a count, and a light tier
    /// 0 settles the count alone.
    pub fn least_load_for(&self, count: u64) -> f64 {
        let load = count.saturating_sub(1) as f64 / self.slots;
        if self.trusts(0) { load.min(LIGHT_LOAD) } else { 0.0 }
    }

    pub(crate) fn can_read(&self, tier: usize) -> bool {
        self.tier_0 == Tier0::Recent || !self.loads[tier].is_overfull
    }

    /// Returns whether `tier` of a host should be read, given the readings `so_far` of its lower
    /// tiers.
    pub fn needs(&self, tier: usize, so_far: &[TierReading]) -> bool {
        self.can_read(tier) && !self.is_settled(so_far)
    }

    /// Returns whether the readings `so_far` settle the count, so that no higher tier could add to
    /// them.
    pub fn is_settled(&self, so_far: &[TierReading]) -> bool {
        so_far.last().is_some_and(|last| last.is_light() && self.trusts(last.tier))
    }

    /// Splits a reading into the host's own load and the noise.
    pub fn interpret(&self, tier: usize, reading: &Reading) -> TierReading {
        let load = reading.load();
        let noise = if self.measures_noise_by_host() {
            // A slot is vacant if neither the host's tag nor any of the T − 1 others has reached
            // it.
            let load_of_all_tags = (self.slots / f64::from(reading.vacant.max(1))).ln();
            (load_of_all_tags - load).max(0.0) / (self.tags - 1.0)
        } else {
            self.loads[tier].noise
        };
        TierReading {
            tier,
            own_load: load - noise,
            noise,
            is_saturated: reading.survivors < FEWEST_SURVIVORS,
            is_untouched: f64::from(reading.vacant) == self.slots,
        }
    }

    /// Returns whether the noise is measured on the host's own slots, and not on the whole region.
    ///
    /// When slots lie in runs, a host overlaps few other hosts, and its noise is theirs rather than
    /// the region's mean. But in an overfull region too few of its slots are vacant to tell.
    fn measures_noise_by_host(&self) -> bool {
        self.arrangement == Arrangement::Runs && self.tier_0 != Tier0::Recent
    }

    /// Returns a host's count from the tiers that it needed, given lowest first. Returns `None` if
    /// `tiers` is empty, or if tier 0 is overfull and the host is too small to show in the other
    /// tiers.
    pub fn count(&self, tiers: &[TierReading]) -> Option<Count> {
        match self.tier_0 {
            Tier0::Whole if tiers.first()?.is_untouched => Some(crate::exact_count(0)),
            Tier0::Whole => self.combine(tiers).map(Unrounded::rounded),
            Tier0::Shed => self.count_after_shedding(tiers),
            Tier0::Overfull => {
                self.combine(tiers).filter(Unrounded::is_significant).map(Unrounded::rounded)
            }
            Tier0::Recent => {
                let estimate = self.combine(tiers)?;
                let low = (estimate.count - estimate.margin).round() as u64;
                Some(Count { count: low, low, high: None })
            }
        }
    }

    /// Returns a host's count in a window in which writes to tier 0 were shed.
    ///
    /// Tier 0 is the most precise, and may lack next to nothing of this host. So its count stands
    /// unless the upper tiers clearly show more. The upper bound is never below theirs.
    fn count_after_shedding(&self, tiers: &[TierReading]) -> Option<Count> {
        let with_tier_0 = self.combine(tiers)?.rounded();
        let Some(upper_tiers) = self.combine(&tiers[1..]) else {
            return Some(Count { high: None, ..with_tier_0 });
        };
        let without_tier_0 = upper_tiers.rounded();
        if upper_tiers.is_significant() && without_tier_0.low > with_tier_0.count {
            return Some(without_tier_0);
        }
        let highs = with_tier_0.high.zip(without_tier_0.high);
        Some(Count { high: highs.map(|(one, other)| one.max(other)), ..with_tier_0 })
    }

    /// Returns the weighted mean of the tiers up to the first light one, or `None` if `tiers` is
    /// empty.
    fn combine(&self, tiers: &[TierReading]) -> Option<Unrounded> {
        let first_light = tiers.iter().position(TierReading::is_light);
        let tiers = &tiers[..first_light.map_or(tiers.len(), |index| index + 1)];
        let unsaturated = tiers.iter().filter(|tier| !tier.is_saturated);
        let Some(highest) = unsaturated.clone().next_back() else {
            // Every tier is saturated, so the highest gives the best bound. But in an overfull pool
            // other hosts may have saturated them, so only the lowest is safe to use.
            let tier = if self.tier_0 == Tier0::Recent { tiers.first() } else { tiers.last() };
            return tier.map(|tier| self.of_saturated(tier));
        };
        // The variances depend on the count itself, so a first guess at it stands in.
        let guess = self.peers(highest.tier, highest.own_load).max(1.0);
        let mut weighted_sum = 0.0;
        let mut weights = 0.0;
        for tier in unsaturated {
            let weight = self.variance(guess, tier).recip();
            weighted_sum += weight * self.peers(tier.tier, tier.own_load);
            weights += weight;
        }
        let margin = Z95 / weights.sqrt();
        Some(Unrounded { count: weighted_sum / weights, margin, has_upper_bound: true })
    }

    /// Returns the count from a saturated tier, which has no upper bound.
    ///
    /// The load at which the last of g slots fills is ln g, with the standard deviation of a Gumbel
    /// distribution, π / √6 (the coupon collector's problem).
    fn of_saturated(&self, tier: &TierReading) -> Unrounded {
        let load_margin = Z95 * std::f64::consts::PI / 6f64.sqrt();
        Unrounded {
            count: self.peers(tier.tier, tier.own_load),
            margin: self.peers(tier.tier, load_margin),
            has_upper_bound: false,
        }
    }

    /// Returns how many peers a host must have to put `own_load` on a slot of `tier`.
    fn peers(&self, tier: usize, own_load: f64) -> f64 {
        self.slots * own_load / share_of_tier(tier)
    }

    /// Returns the variance of the count that one tier gives for a host of `count` peers.
    ///
    /// Let λ be the load with the host's tag, and Λ that of all tags, both spread evenly over the
    /// window. At a share x of the window, g · e^(−Λx) slots are at risk. Greenwood's formula then
    /// gives the variance of λ as ∫ λ / (g · e^(−Λx)) dx = λ · (e^Λ − 1) / (g · Λ). That takes the
    /// number of peers to be Poisson, while it is fixed, so its variance, `count`, comes off.
    fn variance(&self, count: f64, tier: &TierReading) -> f64 {
        let share = share_of_tier(tier.tier);
        let own_tag = count * share / self.slots + tier.noise;
        let other_tags = tier.noise * (self.tags - 1.0);
        // A tier that is not saturated has survivors, whatever the load around them.
        let all_tags = (own_tag + other_tags).min(self.saturating_load);
        let mut uncertain_load = own_tag;
        if self.measures_noise_by_host() {
            // The same formula holds for the other tags' load, of which the noise is 1 / (T − 1).
            uncertain_load += other_tags / (self.tags - 1.0).powi(2);
        }
        let of_poisson = self.slots * uncertain_load * all_tags.exp_m1() / all_tags / share.powi(2);
        (of_poisson - count).max(1e-9)
    }
}

impl TierReading {
    /// Returns whether this tier is precise enough that no higher tier need be read.
    fn is_light(&self) -> bool {
        !self.is_saturated && self.own_load < LIGHT_LOAD
    }
}

impl Unrounded {
    /// Returns whether the count is at least [`SIGNIFICANT`] standard errors above zero, or comes
    /// from a saturated tier.
    fn is_significant(&self) -> bool {
        !self.has_upper_bound || self.count >= SIGNIFICANT * self.margin / Z95
    }

    /// Rounds the count and its interval to whole peers. Any hit may be another host's, and any
    /// slot may hold two peers. So the interval reaches at least one peer to each side, however
    /// small the variance.
    fn rounded(self) -> Count {
        let margin = self.margin.max(1.0);
        let count = self.count.round() as u64;
        let high = ((self.count + margin).round() as u64).max(count + 1);
        Count {
            count,
            low: (self.count - margin).round() as u64,
            high: self.has_upper_bound.then_some(high),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Parameters;

    const SLOTS: f64 = 4096.0;

    /// Returns an estimator whose lowest `overfull` tiers are overfull.
    fn estimator(overfull: usize) -> Estimator {
        let load = |tier| RegionLoad {
            vacancy: 1.0,
            is_overfull: tier < overfull,
            readable_slices: 300,
            noise: 0.0,
        };
        Estimator::new(&Layout::best_for(&Parameters::USUAL), 300, (0..5).map(load).collect())
    }

    /// Returns the mean reading of a tier that has `peers_in_tier` of a host's peers, when other
    /// hosts put a load of `others` on each cell.
    fn reading(peers_in_tier: f64, others: f64) -> Reading {
        let own_tag = peers_in_tier / SLOTS + others / 109.0;
        let vacant = (SLOTS * (-peers_in_tier / SLOTS - others).exp()).round() as u32;
        Reading { survival: (-own_tag).exp().max(1.0 / SLOTS), survivors: vacant, vacant }
    }

    /// Climbs as the engine does. Tier 0 has only `share_in_tier_0` of the host's peers.
    fn count(
        estimator: &Estimator,
        peers: f64,
        share_in_tier_0: f64,
        others: f64,
    ) -> Option<Count> {
        let mut tiers = Vec::new();
        for tier in 0..5 {
            if estimator.needs(tier, &tiers) {
                let share = if tier == 0 { share_in_tier_0 } else { share_of_tier(tier) };
                tiers.push(estimator.interpret(tier, &reading(peers * share, others)));
            }
        }
        estimator.count(&tiers)
    }

    #[test]
    fn average_readings_give_the_true_count_at_any_size_and_noise() {
        for peers in [1e2, 3e3, 2e4, 1e6, 1e9] {
            for others in [0.0, 0.1, 1.5] {
                let count = count(&estimator(0), peers, 1.0, others).unwrap();
                assert!((count.count as f64 / peers - 1.0).abs() < 0.001, "{peers}: {count:?}");
                assert!(count.low < count.count && count.high > Some(count.count));
            }
        }
    }

    /// Linear counting has the variance g · (e^load − load − 1).
    #[test]
    fn alone_in_the_pool_a_small_host_has_the_interval_of_linear_counting() {
        let load = 4000.0 / SLOTS;
        let margin = Z95 * (SLOTS * (load.exp() - load - 1.0)).sqrt();
        let count = count(&estimator(0), 4000.0, 1.0, 0.0).unwrap();
        assert_eq!(count.high, Some((4000.0 + margin).round() as u64));
    }

    #[test]
    fn only_a_certain_count_has_an_interval_of_no_width() {
        assert_eq!(count(&estimator(0), 0.0, 1.0, 0.0), Some(crate::exact_count(0)));
        for (peers, others) in [(0.0, 0.001), (1.0, 0.0), (2.0, 0.001), (3.0, 0.0)] {
            let count = count(&estimator(0), peers, 1.0, others).unwrap();
            assert_eq!(count.high, Some(peers as u64 + 1));
            assert_eq!(count.low, (peers as u64).saturating_sub(1));
        }
    }

    #[test]
    fn past_overfull_tiers_only_a_large_host_has_a_count() {
        let large = count(&estimator(2), 600_000.0, 1.0, 1.67).unwrap();
        assert!(large.count.abs_diff(600_000) < 1000 && large.high.is_some());
        assert_eq!(count(&estimator(2), 5000.0, 1.0, 1.67), None);
    }

    #[test]
    fn after_shedding_tier_0_stands_unless_the_upper_tiers_show_more() {
        let mut estimator = estimator(0);
        estimator.note_shedding();
        let count = |peers, share| count(&estimator, peers, share, 0.1).unwrap();
        assert!(count(20_000.0, 0.25).count.abs_diff(20_000) < 20);
        assert!(count(20_000.0, 0.0).count.abs_diff(20_000) < 20);
        assert_eq!(count(2000.0, 0.99).count, 1980);
        let small = count(200.0, 0.25);
        assert!(small.count == 50 && small.high > Some(200));
    }
}
