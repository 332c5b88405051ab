//! Cuts the sketch into sections that each take a millisecond or so to copy, so that a save holds
//! up no slice.

use sketch::candidates::SavedHost;
use sketch::placement::Arrangement;

use super::sketched::Ages;

/// A part of the sketch's state that is saved and restored as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// Up to [`Self::CELLS`] cells from the given index on, of the pool with the given arrangement.
    Cells(Arrangement, usize),
    /// Up to [`Self::CANDIDATES`] entries of the table of candidates, from the given index on.
    Candidates(usize),
    /// The sketch's [`Ages`]. This section comes last, and overrides what the other sections imply.
    Ages,
}

impl Section {
    pub const CELLS: usize = 1 << 20;
    pub const CANDIDATES: usize = 1 << 15;

    /// Returns every section that a sketch with these parameters may have, in the order of saving.
    pub fn all(sketch: &sketch::Parameters) -> impl Iterator<Item = Self> {
        let firsts = (0..1 << sketch.pool_bits).step_by(Self::CELLS);
        let cells = firsts.flat_map(|first| {
            [Arrangement::Runs, Arrangement::Scattered]
                .map(|arrangement| Self::Cells(arrangement, first))
        });
        let candidates = (0..sketch.candidates as usize).step_by(Self::CANDIDATES);
        cells.chain(candidates.map(Self::Candidates)).chain([Self::Ages])
    }

    /// Returns whether `bytes` can be restored as this section.
    pub fn can_hold(self, bytes: &[u8], sketch: &sketch::Parameters) -> bool {
        match self {
            Self::Cells(arrangement, first) => {
                let own = Arrangement::best_for(sketch);
                let end = first.saturating_add(bytes.len() / 2);
                [own, Arrangement::Scattered].contains(&arrangement)
                    && !bytes.is_empty()
                    && bytes.len().is_multiple_of(2)
                    && end <= 1 << sketch.pool_bits
            }
            Self::Candidates(_) => {
                bytes.len().is_multiple_of(size_of::<SavedHost>())
                    && SavedHost::all_in(bytes).all(|host| host.sample.is_valid(sketch.measures))
            }
            Self::Ages => serde_json::from_slice::<Ages>(bytes).is_ok(),
        }
    }
}
