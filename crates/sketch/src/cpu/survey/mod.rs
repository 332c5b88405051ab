//! A survey on a CPU: sorts a host's active cells into cohorts by age, from which follows its load.
//!
//! In a healthy pool few cells are active. So a probe whose slots lie in runs goes through four steps,
//! each on less data than the one before:
//!
//! 1. `lines` finds the cache lines that hold the probe's slots.
//! 2. `active` picks the few active cells out of those lines.
//! 3. `indexes` gives each such cell its *tally index*, which names its age and whether it is a hit.
//!    A probe with too few hits ends here.
//! 4. The indexes are counted into cohorts, and `read_cohorts` makes a reading of those.

mod active;
mod indexes;
mod lines;
mod scattered;

use crate::layout::Layout;
use crate::placement::Arrangement;
use crate::survey::{Cohort, Probe, Reading, read_cohorts};
use active::ActiveTwins;
use indexes::Indexes;
use lines::Lines;

/// A tally index is `age · KINDS + kind`, where the kind numbers a field of [`Cohort`].
const KINDS: u32 = 3;
/// The kind of a cell that has the host's own tag. Kind 0 is [`Cohort::hidden`].
const HIT: u32 = 1;
/// The kind of a cell whose tag would have lost to the host's.
const PASSED: u32 = 2;

/// Reads probes one after another, and keeps its scratch space between them.
pub struct Surveyor<'a> {
    layout: Layout,
    cells: &'a [u16],
    /// The windows' lengths in slices, shortest first.
    windows: &'a [u32],
    /// The lines of the probe being read, and those of the next probe, which are fetched meanwhile.
    lines: Lines,
    next_lines: Lines,
    active: ActiveTwins,
    indexes: Indexes,
    /// A cohort for each age of the longest window. They are all zero between probes.
    by_age: Vec<Cohort>,
}

impl<'a> Surveyor<'a> {
    pub fn new(layout: Layout, cells: &'a [u16], windows: &'a [u32]) -> Self {
        let longest = windows.last().map_or(0, |&longest| longest as usize);
        Self {
            layout,
            cells,
            windows,
            lines: Lines::default(),
            next_lines: Lines::default(),
            active: ActiveTwins::default(),
            indexes: Indexes::default(),
            by_age: vec![Cohort::default(); longest],
        }
    }

    /// Gives each probe a reading for each window. The probes must all be of the same slots.
    pub fn read(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        match self.layout.placement.arrangement {
            Arrangement::Runs => self.read_runs(probes, readings),
            Arrangement::Scattered => self.read_scattered(probes, readings),
        }
    }

    fn read_runs(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        let Some(first) = probes.first() else { return };
        self.next_lines.place(self.layout, first);
        self.next_lines.prefetch(self.cells);
        let ages = self.by_age.len() as u32;
        for (index, readings) in readings.chunks_mut(self.windows.len()).enumerate() {
            let probe = &probes[index];
            std::mem::swap(&mut self.lines, &mut self.next_lines);
            self.next_lines.place(self.layout, probes.get(index + 1).unwrap_or(probe));
            self.active.pick_out(self.layout, ages, self.cells, &self.lines, &self.next_lines);
            let counted = self.indexes.work_out(self.layout, ages, &self.active);
            if probe.is_too_light(counted.hits, probe.slots - counted.active) {
                readings.fill(Reading::SKIPPED);
            } else {
                self.indexes.tally(&mut self.by_age);
                self.read_tallies(probe, readings);
            }
        }
    }

    fn read_scattered(&mut self, probes: &[Probe], readings: &mut [Reading]) {
        for (probe, readings) in probes.iter().zip(readings.chunks_mut(self.windows.len())) {
            scattered::tally(self.layout, self.cells, probe, &mut self.by_age);
            self.read_tallies(probe, readings);
        }
    }

    /// Makes the readings from the cohorts, and clears those for the next probe.
    fn read_tallies(&mut self, probe: &Probe, readings: &mut [Reading]) {
        read_cohorts(probe.slots, &self.by_age, self.windows, readings);
        self.by_age.fill(Cohort::default());
    }
}
