//! Where the lines of one probe lie, in a pool that has its slots in runs.

use std::ops::Range;

use crate::layout::Layout;
use crate::placement::{LINE, Line};
use crate::simd::{Simd, WIDTH, prefetch_far, with_simd};
use crate::survey::Probe;

/// [`WIDTH`] lines, with an entry for each in every array.
///
/// All but `first_cell` have the same number of 16 bits in both halves of an entry, so that one load
/// fills a SIMD register with it.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct LineGroup {
    pub first_cell: [u32; WIDTH],
    /// The two halves of the line's `rank_key`, the hash from which each of its slots gets the host's tag.
    /// The high half is a factor, and is made odd so that the slots' hashes all differ.
    pub key: [u32; WIDTH],
    pub odd_factor: [u32; WIDTH],
    /// The value that has rank 0 in the line's block.
    pub newest: [u32; WIDTH],
}

impl LineGroup {
    pub const CELLS: usize = WIDTH * LINE;
}

/// The cache lines that hold a probe's slots, in the order of the slots.
#[derive(Default)]
pub struct Lines {
    pub groups: Vec<LineGroup>,
    /// The probe's slots among the cells of these lines. Its ends need not be those of a line.
    slots: Range<usize>,
    /// Scratch space for the first line of each run.
    first_cell_of_run: Vec<u32>,
    rank_key_of_run: Vec<u32>,
}

impl Lines {
    /// Works out where a probe's lines lie: first the start of each run, and from those every line.
    pub fn place(&mut self, layout: Layout, probe: &Probe) {
        let run = 1 << layout.placement.run_bits;
        let first_slot = probe.item.slot() as usize;
        let first_slot_in_line = first_slot % LINE;
        let slots_before_first_line = (first_slot - first_slot_in_line) % run;
        self.slots = first_slot_in_line..first_slot_in_line + probe.slots as usize;
        self.groups.resize(self.slots.end.div_ceil(LineGroup::CELLS), LineGroup::default());
        let runs = (slots_before_first_line + self.groups.len() * LineGroup::CELLS).div_ceil(run);
        with_simd!(|simd| {
            self.place_runs(simd, layout, probe, runs);
            self.place_groups(simd, layout, slots_before_first_line);
        });
    }

    #[inline(always)]
    fn place_runs(&mut self, simd: impl Simd, layout: Layout, probe: &Probe, runs: usize) {
        let placement = layout.placement;
        let tier = simd.splat(probe.item.slot() / placement.slots);
        let [low, high] = probe.item.halves();
        let first_low = low >> placement.run_bits << placement.run_bits;
        // A whole SIMD register can be read from any run on.
        self.first_cell_of_run.resize(runs + WIDTH, 0);
        self.rank_key_of_run.resize(runs + WIDTH, 0);
        for first in (0..runs).step_by(WIDTH) {
            let lows = simd.numbered().add(first as u32).shl(placement.run_bits).add(first_low);
            let lines = placement.lines(tier, lows, simd.splat(high));
            lines.first_cell.write(&mut self.first_cell_of_run, first);
            lines.rank_key.write(&mut self.rank_key_of_run, first);
        }
    }

    #[inline(always)]
    fn place_groups(&mut self, simd: impl Simd, layout: Layout, slots_before_first_line: usize) {
        let run_bits = layout.placement.run_bits;
        // A group is a whole number of runs long, so its lines lie in their runs as those of the first do.
        let slots = simd.numbered().shl(LINE.ilog2()).add(slots_before_first_line as u32);
        let run_of_line = slots.shr(run_bits);
        let place_in_run = slots.and((1 << run_bits) - 1);
        let runs_in_group = LineGroup::CELLS >> run_bits;
        let first_cells = &self.first_cell_of_run[..];
        let rank_keys = &self.rank_key_of_run[..first_cells.len()];
        for (number, group) in self.groups.iter_mut().enumerate() {
            let of_runs = |list| simd.read(list, number * runs_in_group).to_array();
            let runs = Line {
                first_cell: run_of_line.look_up(&of_runs(first_cells)),
                rank_key: run_of_line.look_up(&of_runs(rank_keys)),
            };
            // From the first line of each run to the line that lies so many slots into it.
            let lines = runs.further(place_in_run);
            *group = LineGroup {
                first_cell: lines.first_cell.to_array(),
                key: twice(lines.rank_key.and(0xFFFF)),
                odd_factor: twice(lines.rank_key.shr(16).or(1)),
                newest: twice(layout.newests(layout.blocks(lines.first_cell))),
            };
        }
    }

    /// Returns the probe's slots among the cells of one group.
    #[inline(always)]
    pub fn slots_in_group(&self, group: usize) -> Range<usize> {
        let first = group * LineGroup::CELLS;
        self.slots.start.saturating_sub(first)..(self.slots.end - first).min(LineGroup::CELLS)
    }

    /// Starts to fetch all the lines, for a probe that has no other before it.
    pub fn prefetch(&self, cells: &[u16]) {
        for group in &self.groups {
            for first_cell in group.first_cell {
                prefetch_far(cells, first_cell as usize);
            }
        }
    }
}

/// Returns each 16-bit number in both halves of its lane.
#[inline(always)]
fn twice(shorts: impl Simd) -> [u32; WIDTH] {
    shorts.or(shorts.shl(16)).to_array()
}
