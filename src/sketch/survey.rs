//! Reading one tier of one host: what a pool is asked, and how its cells become a load.

use bytemuck::{Pod, Zeroable};

/// A read can be given up at this many points.
pub const CHECKS: usize = 16;
/// Checks fall on multiples of this many slots.
const CHUNK: u32 = 64;

/// A run of slots to read.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Probe {
    /// The item of the first slot.
    pub item: u64,
    pub slots: u32,
    /// Slots from one check to the next.
    pub stride: u32,
    /// The read is given up at the first check with fewer hits than this in the longest window.
    pub floors: [u32; CHECKS],
}

impl Probe {
    /// A read that is never given up.
    pub fn whole(item: u64, slots: u32) -> Self {
        Self { item, slots, stride: Self::stride(slots), floors: [0; CHECKS] }
    }

    pub fn stride(slots: u32) -> u32 {
        slots.div_ceil(CHECKS as u32).next_multiple_of(CHUNK)
    }
}

/// What a probe found in one window.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Reading {
    /// The share of slots that no write with the host's tag has reached: the paper's Zv.
    pub survival: f64,
    /// Slots known to have had no such write.
    pub survivors: u32,
    /// Fewer than asked if the read was given up; the other fields then mean nothing.
    pub slots_read: u32,
}

impl Reading {
    /// Writes for each slot that bear the host's tag, others' that happen to included.
    pub fn load(&self) -> f64 {
        -self.survival.ln()
    }
}

/// A host's cells of one age, by how their tag compares with the host's own.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Cohort {
    /// A larger tag, which hides whether the host wrote at this age or before.
    pub hidden: u32,
    pub hits: u32,
    /// A smaller tag: the host did not write at this age, but may have before.
    pub passed: u32,
}

/// The Kaplan–Meier estimate of the survival, in each of `windows` (shortest first).
///
/// Without tags nothing is hidden, and the product comes to the paper's share of inactive slots.
pub fn read_cohorts(slots: u32, by_age: &[Cohort], windows: &[u32], readings: &mut [Reading]) {
    let (mut unseen, mut survivors, mut survival, mut age) = (slots, slots, 1.0, 0);
    for (&window, reading) in windows.iter().zip(readings) {
        for cohort in &by_age[age..window as usize] {
            let at_risk = unseen - cohort.hidden;
            survivors = at_risk - cohort.hits;
            // With no survivor the load has no bound; one is assumed, as for g · ln g.
            survival *= f64::from(survivors.max(1)) / f64::from(at_risk.max(1));
            unseen = survivors - cohort.passed;
        }
        age = window as usize;
        *reading = Reading { survival, survivors, slots_read: slots };
    }
}
