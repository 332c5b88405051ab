//! Estimate on a CPU: sorts a host's active cells into cohorts by age.
//!
//! In a healthy pool few cells are written. For slots in runs, `lines` finds a host's cache lines,
//! `written` picks those few cells out of them, and `indexes` gives each its *tally index*: its place in
//! the cohorts, taken as plain numbers. Only the active cells are then counted one by one.

mod indexes;
mod lines;
mod scattered;
mod written;

use crate::layout::Layout;
use crate::placement::Arrangement;
use crate::simd::prefetch;
use crate::survey::{Cohort, Probe, Reading, read_cohorts};
use indexes::Indexes;
use lines::Lines;
use written::WrittenPairs;

/// A tally index is `age · KINDS + kind`, where the kind numbers a field of [`Cohort`].
const KINDS: u32 = 3;
const HIT: u32 = 1;
const PASSED: u32 = 2;

/// Reads probes one after another, and keeps its scratch space between them.
pub struct Surveyor<'a> {
    layout: Layout,
    cells: &'a [u16],
    /// Shortest first.
    windows: &'a [u32],
    /// Of the probe being read, and of the next, whose lines are fetched meanwhile.
    lines: Lines,
    next_lines: Lines,
    written: WrittenPairs,
    indexes: Indexes,
    /// For each age of the longest window. They are all zero between probes.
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
            written: WrittenPairs::default(),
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
        for cell in self.next_lines.groups.iter().flat_map(|group| group.first_cell) {
            prefetch(self.cells, cell as usize);
        }
        let ages = self.by_age.len() as u32;
        for (index, readings) in readings.chunks_mut(self.windows.len()).enumerate() {
            let probe = &probes[index];
            std::mem::swap(&mut self.lines, &mut self.next_lines);
            self.next_lines.place(self.layout, probes.get(index + 1).unwrap_or(probe));
            self.next_lines.prefetch_pages(self.cells);
            self.written.pick_out(self.cells, &self.lines, &self.next_lines);
            let counted = self.indexes.work_out(self.layout, ages, &self.written);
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

    fn read_tallies(&mut self, probe: &Probe, readings: &mut [Reading]) {
        read_cohorts(probe.slots, &self.by_age, self.windows, readings);
        self.by_age.fill(Cohort::default());
    }
}
