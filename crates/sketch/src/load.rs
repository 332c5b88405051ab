//! How full the pool is in a window, and so which tiers a count can use.

use std::ops::Range;

use super::Parameters;
use super::hash::share_of_tier;
use super::layout::Layout;

/// The load on the region of one tier.
#[derive(Clone, Copy, Debug)]
pub struct RegionLoad {
    /// The share of cells that are inactive in the window: the paper's Zp.
    pub vacancy: f64,
    /// Whether too few of a host's slots could be seen to estimate from.
    pub is_overfull: bool,
    /// How many slices can be read: the whole window, or as many recent slices as an overfull
    /// region holds.
    pub readable_slices: u32,
    /// The load that all hosts put on any one tag in the readable slices.
    pub noise: f64,
}

/// Returns the inactive share below which a region is overfull: 5 %, or the share that leaves 64 of
/// a host's slots inactive if that is more, but at most 50 %.
fn least_vacancy(slots: u32) -> f64 {
    (64.0 / f64::from(slots)).clamp(0.05, 0.5)
}

/// Returns how many distinct pairs in a window make tier 0's region overfull, if every pair has a
/// slot of its own. The pairs of a large host share slots, and so take fewer cells.
pub fn capacity(parameters: &Parameters) -> u64 {
    let layout = Layout::best_for(parameters);
    let region = layout.placement.region(0);
    let tiers_in_region =
        (0..parameters.tiers as usize).filter(|&tier| layout.placement.region(tier) == region);
    let writes_for_each_pair: f64 = tiers_in_region.map(share_of_tier).sum();
    (-least_vacancy(parameters.slots).ln() * region.len() as f64 / writes_for_each_pair) as u64
}

/// Returns the load on each tier's region in a window of `window` slices.
/// `count_inactive(cells, depth)` must return how many of `cells` have a rank of `depth` or more.
pub fn measure<E>(
    layout: &Layout,
    tiers: u32,
    window: u32,
    mut count_inactive: impl FnMut(Range<usize>, u32) -> Result<usize, E>,
) -> Result<Vec<RegionLoad>, E> {
    let mut loads: Vec<RegionLoad> = Vec::new();
    for tier in 0..tiers as usize {
        let cells = layout.load_sample(tier);
        let shares_region = tier > 0 && layout.placement.region(tier) == layout.placement.region(0);
        let vacancy = |depth| Ok(count_inactive(cells.clone(), depth)? as f64 / cells.len() as f64);
        loads.push(if shares_region { loads[0] } else { of_region(layout, window, vacancy)? });
    }
    Ok(loads)
}

/// Returns the load on one region. `vacancy_at(depth)` must return the share of the region's cells
/// that have a rank of `depth` or more.
///
/// Writes fall on a cell as a Poisson process, so a vacancy of Z means a load of −ln Z, which the
/// T tags share evenly.
fn of_region<E>(
    layout: &Layout,
    window: u32,
    mut vacancy_at: impl FnMut(u32) -> Result<f64, E>,
) -> Result<RegionLoad, E> {
    let least = least_vacancy(layout.placement.slots);
    let tags = layout.tags();
    let vacancy = vacancy_at(layout.depth(window))?;
    if vacancy >= least {
        let noise = -vacancy.ln() / f64::from(tags);
        return Ok(RegionLoad { vacancy, is_overfull: false, readable_slices: window, noise });
    }

    // Search for the greatest depth at which enough is still vacant.
    let mut readable = 0;
    let mut too_deep = layout.depth(window);
    while too_deep - readable > 1 {
        let middle = readable.midpoint(too_deep);
        if vacancy_at(middle)? < least {
            too_deep = middle;
        } else {
            readable = middle;
        }
    }
    // If even one slice is too much, its largest tags still show what each tag carries.
    let readable_slices = (readable / tags).max(1);
    let depth = readable.clamp(1, layout.depth(readable_slices));
    let noise = -vacancy_at(depth)?.ln() / f64::from(depth.min(tags));
    Ok(RegionLoad { vacancy, is_overfull: true, readable_slices, noise })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the loads when `pairs` one-peer hosts come evenly over the default window.
    fn under_a_sweep(pairs: f64) -> Vec<RegionLoad> {
        let layout = Layout::best_for(&Parameters::USUAL);
        let count_inactive = |cells: Range<usize>, depth: u32| {
            let tier = (0..5).find(|&tier| layout.load_sample(tier) == cells).unwrap();
            let load = pairs * share_of_tier(tier) / layout.placement.region(tier).len() as f64;
            let vacancy = (-load * f64::from(depth) / f64::from(layout.depth(300))).exp();
            Ok::<_, ()>((vacancy * cells.len() as f64) as usize)
        };
        measure(&layout, 5, 300, count_inactive).unwrap()
    }

    #[test]
    fn a_sweep_fills_the_lower_regions_and_leaves_the_upper_ones_readable() {
        let overfull = |pairs| under_a_sweep(pairs).iter().filter(|load| load.is_overfull).count();
        assert_eq!([170e6, 180e6, 600e6, 18e9].map(overfull), [0, 1, 2, 4]);
    }

    #[test]
    fn an_overfull_region_is_read_as_far_back_as_five_per_cent_is_vacant() {
        // 2 million pairs a slice leave 5 % of 58.7 million cells vacant after 87.9 slices.
        let tier_0 = under_a_sweep(600e6)[0];
        assert_eq!(tier_0.readable_slices, 87);
        assert!((tier_0.noise * 109.0 - 87.0 * 2e6 / 58_720_256.0).abs() < 1e-3);
    }
}
