//! From the loads of a host's tiers to a count and its interval.

use super::Count;
use super::hash::TIER_STEP;
use super::layout::Layout;
use super::survey::Reading;
use crate::config::Config;

/// Below this load a tier is as good as any above it.
const LIGHT_LOAD: f64 = 1.5;
/// With fewer survivors a tier is saturated.
const FEWEST_SURVIVORS: u32 = 8;
/// Standard errors in a 95 % interval.
const Z95: f64 = 1.96;

/// The state of the pool that one window's readings are taken against.
#[derive(Clone, Copy, Debug)]
pub struct Backdrop {
    /// The slices to read: the window's, or the recent ones that an overfull pool still holds.
    pub slices: u32,
    /// The share of cells that are inactive over those slices: the paper's Zp.
    pub vacancy: f64,
    /// The load that other hosts put on any one tag.
    pub noise: f64,
    /// Whether the window holds too much to estimate from.
    pub overfull: bool,
}

#[derive(Clone, Copy)]
pub struct Estimator {
    pub slots: u32,
    pub tiers: u32,
    layout: Layout,
}

impl Estimator {
    pub fn new(config: &Config) -> Self {
        Self { slots: config.sketch.slots, tiers: config.sketch.tiers, layout: Layout::new(config) }
    }

    /// With a smaller share of the pool inactive, too few of a host's slots can be seen.
    fn least_vacancy(&self) -> f64 {
        (64.0 / f64::from(self.slots)).clamp(0.05, 0.5)
    }

    /// The distinct pairs in a window at which the pool is overfull, if every pair writes a cell
    /// of its own. Large hosts take fewer.
    pub fn capacity(&self) -> u64 {
        let writes: f64 = (0..self.tiers as usize).map(Self::share).sum();
        (-self.least_vacancy().ln() * self.layout.cells() as f64 / writes) as u64
    }

    /// `vacancy` gives the share of cells whose rank is at least its argument.
    pub fn backdrop<E>(
        &self,
        window: u32,
        mut vacancy: impl FnMut(u32) -> Result<f64, E>,
    ) -> Result<Backdrop, E> {
        let (tags, full_depth) = (self.layout.tags, self.layout.depth(window));
        let whole = vacancy(full_depth)?;
        let overfull = whole < self.least_vacancy();
        if !overfull {
            let noise = -whole.ln() / f64::from(tags);
            return Ok(Backdrop { slices: window, vacancy: whole, noise, overfull });
        }
        let (mut held, mut lost) = (0, full_depth);
        while lost - held > 1 {
            let middle = held.midpoint(lost);
            *if vacancy(middle)? < self.least_vacancy() { &mut lost } else { &mut held } = middle;
        }
        // If even one slice is too much, its largest tags still show what each tag carries.
        let slices = (held / tags).max(1);
        let depth = held.clamp(1, self.layout.depth(slices));
        let noise = -vacancy(depth)?.ln() / f64::from(depth.min(tags));
        Ok(Backdrop { slices, vacancy: vacancy(self.layout.depth(slices))?, noise, overfull })
    }

    /// Whether a tier says all that there is to say, so that the next need not be read.
    pub fn is_light(&self, reading: &Reading, backdrop: &Backdrop) -> bool {
        reading.survivors >= FEWEST_SURVIVORS && reading.load() - backdrop.noise < LIGHT_LOAD
    }

    /// The share of a host's peers that reach a tier.
    fn share(tier: usize) -> f64 {
        f64::from(TIER_STEP).powi(-(tier as i32))
    }

    /// The count of a host from the readings of its tiers, from 0 up.
    pub fn count(&self, tiers: &[Reading], backdrop: &Backdrop) -> Count {
        let light = tiers.iter().position(|reading| self.is_light(reading, backdrop));
        let tiers = &tiers[..light.map_or(tiers.len(), |tier| tier + 1)];
        let peers =
            |tier, load: f64| f64::from(self.slots) * (load - backdrop.noise) / Self::share(tier);
        let usable = (tiers.iter().enumerate())
            .filter(|(_, reading)| reading.survivors >= FEWEST_SURVIVORS)
            .map(|(tier, reading)| (tier, peers(tier, reading.load())));

        let (count, low, high) = match usable.clone().next_back() {
            Some((_, pilot)) => {
                let (sum, weights) = usable.fold((0.0, 0.0), |(sum, weights), (tier, count)| {
                    let weight = self.variance(pilot.max(1.0), tier, backdrop).recip();
                    (sum + weight * count, weights + weight)
                });
                let (count, margin) = (sum / weights, Z95 / weights.sqrt());
                (count, count - margin, Some(count + margin))
            }
            None => {
                // As the last slots fill, the load's standard error comes to π/√6.
                let margin = Z95 * std::f64::consts::PI / 6f64.sqrt();
                // In an overfull pool it may be others who took the survivors.
                let tier = if backdrop.overfull { 0 } else { tiers.len() - 1 };
                (peers(tier, tiers[tier].load()), peers(tier, tiers[tier].load() - margin), None)
            }
        };
        let whole = |value: f64| value.round() as u64;
        match backdrop.overfull {
            true => Count { count: whole(low), low: whole(low), high: None },
            false => Count { count: whole(count), low: whole(low), high: high.map(whole) },
        }
    }

    /// Of the count that one tier gives for a host of `count` peers.
    fn variance(&self, count: f64, tier: usize, backdrop: &Backdrop) -> f64 {
        let (slots, share) = (f64::from(self.slots), Self::share(tier));
        let seen = count * share / slots + backdrop.noise;
        let others = backdrop.noise * f64::from(self.layout.tags - 1);
        // A usable tier has survivors, whatever the load around them.
        let total = (seen + others).min(slots.ln());
        (slots * seen * total.exp_m1() / total / share.powi(2) - count).max(1e-9)
    }
}
