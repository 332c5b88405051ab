//! Reading one tier of one host: what a pool is asked, and how its cells become a load.

use std::ops::Range;

use anyhow::Result;
use bytemuck::{Pod, Zeroable};

use super::item::Item;
use super::layout::Layout;
use crate::simd::{Simd, WIDTH, with_simd};

/// A pool from which counts can be read, whether its cells lie in main memory or on a GPU.
pub trait ReadPool {
    /// Returns the pool's shape, and the present time of its clocks.
    fn layout(&self) -> &Layout;

    /// Returns how many of `cells` have a rank of `depth` or more.
    fn count_inactive(&mut self, cells: Range<usize>, depth: u32) -> Result<usize>;

    /// Returns a reading for each probe and window: all the first probe's, then the second's, and
    /// so on. `windows` must come shortest first, and all the probes must be of the same slots of
    /// their hosts.
    fn survey(&mut self, probes: &[Probe], windows: &[u32]) -> Result<Vec<Reading>>;
}

/// A tier with fewer survivors than this is *saturated*: its load is only a lower bound.
pub const FEWEST_SURVIVORS: u32 = 8;

/// A request to read the first slots of one tier of one host.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Probe {
    /// The item of the tier's first slot.
    pub item: Item,
    /// How many slots to read.
    pub slots: u32,
    /// The ratio of hits to vacant slots below which the reading may be skipped: see
    /// [`Self::is_too_light`]. 0 asks for a reading however light it is.
    pub least_hit_ratio: f32,
}

impl Probe {
    /// Creates a probe of `slots` slots from `item` on, which is never skipped.
    pub fn new(item: Item, slots: u32) -> Self {
        Self { item, slots, least_hit_ratio: 0.0 }
    }

    /// Returns a probe that the pool may skip if its load is below `load`.
    pub fn skippable_below(self, load: f64) -> Self {
        // This is the start of the series of e^load − 1. It is cheap, and too low a ratio only
        // skips less.
        let ratio = load + load.powi(2) / 2.0 + load.powi(3) / 6.0;
        Self { least_hit_ratio: ratio as f32, ..self }
    }

    /// Returns whether the `hits` and the `vacant` slots of the longest window prove that the load
    /// is of no interest. A pool may then answer [`Reading::SKIPPED`], and spare itself the sorting
    /// by age.
    ///
    /// Every vacant slot is at risk at every age, and so is a slot whose hit is yet to come. So the
    /// survival is at least vacant / (vacant + hits), and the load at most ln(1 + hits / vacant).
    pub fn is_too_light(&self, hits: u32, vacant: u32) -> bool {
        vacant >= FEWEST_SURVIVORS && (hits as f32) < vacant as f32 * self.least_hit_ratio
    }
}

/// What a probe found in one window.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Reading {
    /// The share of slots that no write with the host's tag has reached: the paper's Zv.
    pub survival: f64,
    /// Slots known to have had no write with the host's tag.
    pub survivors: u32,
    /// Slots that have had no write at all.
    pub vacant: u32,
}

impl Reading {
    /// The answer to a probe that was too light to read. No real reading has a survival of 0.
    pub const SKIPPED: Self = Self { survival: 0.0, survivors: 0, vacant: 0 };

    /// Returns the mean number of writes to a slot that bear the host's tag. That includes other
    /// hosts' writes that bear the tag by chance.
    pub fn load(&self) -> f64 {
        -self.survival.ln()
    }
}

/// A host's cells of one age, by how their tag compares with the host's own.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Cohort {
    /// Cells with a larger tag, which hides whether the host wrote at this age or before.
    pub hidden: u32,
    /// Cells with the host's own tag.
    pub hits: u32,
    /// Cells with a smaller tag: the host did not write at this age, but may have before.
    pub passed: u32,
}

/// How many ages go into one product. Each factor is a number of slots, at most 2^16, so the
/// product is at most 2^960 and fits in an `f64`.
const AGES_AT_ONCE: usize = 60;
/// A product is made of this many partial products, which take the factors in turn. The parts fit
/// side by side in a SIMD register, and none waits for another.
const PRODUCT_PARTS: usize = 4;
const _: () = assert!(AGES_AT_ONCE.is_multiple_of(PRODUCT_PARTS));

/// Fills `readings` with a reading for each of `windows`, which come shortest first. `by_age` has
/// the cohorts of `slots` slots, newest first. The survival is the Kaplan–Meier estimate: the
/// product over the ages of 1 − hits / at risk.
///
/// Without tags nothing is hidden, and the product comes to the paper's share of inactive slots.
pub fn read_cohorts(slots: u32, by_age: &[Cohort], windows: &[u32], readings: &mut [Reading]) {
    let mut so_far = Reading { survival: 1.0, survivors: slots, vacant: slots };
    let mut first_age = 0;
    with_simd!(|simd| for (&window, reading) in windows.iter().zip(readings) {
        for cohorts in by_age[first_age..window as usize].chunks(AGES_AT_ONCE) {
            so_far.go_back(simd, cohorts);
        }
        first_age = window as usize;
        *reading = so_far;
    });
}

impl Reading {
    /// Takes the estimate further back, by up to [`AGES_AT_ONCE`] ages.
    #[inline(always)]
    fn go_back(&mut self, simd: impl Simd, cohorts: &[Cohort]) {
        // An empty cohort multiplies the survival by 1, and most of a small host's are empty. A
        // larger host shows in the first few cohorts, so those are tested first.
        let (whole, rest) = cohorts.as_chunks::<WIDTH>();
        if whole.first().is_none_or(|first_few| are_empty(first_few)) && are_empty(cohorts) {
            self.survivors = self.vacant;
            return;
        }
        let mut all_at_risk = [1; AGES_AT_ONCE];
        let mut all_survivors = [1; AGES_AT_ONCE];
        // The scalar rule for each age is at_risk = vacant − hidden, survivors = at_risk − hits,
        // and then vacant = survivors − passed, as in the second loop. The first loop does WIDTH
        // ages at once: a running sum gives `vacant` after each age, and the other two follow from
        // it.
        let mut vacant_before = simd.splat(self.vacant);
        for (number, cohorts) in whole.iter().enumerate() {
            let [hidden, hits, passed] = simd.thirds(bytemuck::cast_ref(cohorts));
            let vacant = vacant_before.sub(hidden.add(hits).add(passed).running_sums());
            let survivors = vacant.add(passed);
            survivors.write(&mut all_survivors, number * WIDTH);
            survivors.add(hits).write(&mut all_at_risk, number * WIDTH);
            vacant_before = simd.splat(vacant.to_array()[WIDTH - 1]);
        }
        self.vacant = vacant_before.to_array()[0];
        for (age, cohort) in (whole.len() * WIDTH..).zip(rest) {
            all_at_risk[age] = self.vacant - cohort.hidden;
            all_survivors[age] = all_at_risk[age] - cohort.hits;
            self.vacant = all_survivors[age] - cohort.passed;
        }
        self.survivors = all_survivors[cohorts.len() - 1];
        self.survival *= product(&all_survivors) / product(&all_at_risk);
    }
}

#[inline(always)]
fn are_empty(cohorts: &[Cohort]) -> bool {
    bytemuck::cast_slice::<_, u32>(cohorts).iter().fold(0, |any, count| any | count) == 0
}

/// Returns the product of these numbers of slots. With no survivor the load would have no bound, so
/// 0 is taken as 1, which gives the paper's greatest count of g · ln g.
#[inline(always)]
fn product(slots: &[u32; AGES_AT_ONCE]) -> f64 {
    let mut parts = [1.0; PRODUCT_PARTS];
    for numbers in slots.as_chunks::<PRODUCT_PARTS>().0 {
        for lane in 0..PRODUCT_PARTS {
            parts[lane] *= f64::from(numbers[lane].max(1) as i32);
        }
    }
    parts.into_iter().product()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(slots: u32, cohorts: &[[u32; 3]]) -> Reading {
        let mut reading = [Reading::SKIPPED];
        read_cohorts(slots, bytemuck::cast_slice(cohorts), &[cohorts.len() as u32], &mut reading);
        reading[0]
    }

    #[test]
    fn hidden_slots_leave_the_risk_set_before_the_hits_and_passed_ones_after() {
        let reading = read(100, &[[20, 8, 12], [10, 25, 5]]);
        assert_eq!(reading, Reading { survival: 72.0 / 80.0 * 0.5, survivors: 25, vacant: 20 });
    }

    /// If the GPU grouped its factors otherwise, it would round differently, and a count could
    /// differ by one between engines.
    #[test]
    fn the_gpu_groups_its_products_in_the_same_way() {
        let kernel = include_str!("../../../kernels/estimate.cu");
        assert!(kernel.contains(&format!("u32 AGES_AT_ONCE = {AGES_AT_ONCE};")));
        assert!(kernel.contains(&format!("u32 PRODUCT_PARTS = {PRODUCT_PARTS};")));
    }

    proptest! {
        #![proptest_config(properties::seeded(2000))]

        #[test]
        fn a_reading_agrees_with_one_made_age_by_age(
            cohorts in prop::collection::vec([0..8u32, 0..8u32, 0..8u32], 1..150),
        ) {
            let mut expected = Reading { survival: 1.0, survivors: 4096, vacant: 4096 };
            for &[hidden, hits, passed] in &cohorts {
                let at_risk = expected.vacant - hidden;
                expected.survival *= 1.0 - f64::from(hits) / f64::from(at_risk);
                expected.survivors = at_risk - hits;
                expected.vacant = at_risk - hits - passed;
            }
            let reading = read(4096, &cohorts);
            prop_assert!((reading.survival - expected.survival).abs() < 1e-12);
            prop_assert_eq!(Reading { survival: expected.survival, ..reading }, expected);
        }

        #[test]
        fn a_probe_is_never_skipped_at_a_load_that_is_of_interest(
            cohorts in prop::collection::vec([0..40u32, 0..40u32, 0..40u32], 1..30),
        ) {
            let reading = read(4096, &cohorts);
            let hits = cohorts.iter().map(|[_, hits, _]| hits).sum();
            let probe = Probe::new(Item(0), 4096).skippable_below(reading.load() - 0.5 / 4096.0);
            prop_assert!(!probe.is_too_light(hits, reading.vacant));
        }
    }
}
