//! The sketch in parts that take a millisecond or so to copy, so that a save holds up no slice.

use crate::config::Config;
use crate::sketch::candidates::SavedHost;
use crate::sketch::layout::Layout;

/// A run of cells or of candidates' entries, by its first.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    Cells(usize),
    Candidates(usize),
}

impl Part {
    pub const CELLS: usize = 1 << 20;
    pub const CANDIDATES: usize = 1 << 15;

    pub fn all(config: &Config) -> impl Iterator<Item = Self> {
        let cells = (0..Layout::new(config).cells()).step_by(Self::CELLS).map(Self::Cells);
        cells.chain(
            (0..config.sketch.candidates as usize).step_by(Self::CANDIDATES).map(Self::Candidates),
        )
    }

    /// Whether these bytes can be restored as this part.
    pub fn can_hold(self, bytes: &[u8], config: &Config) -> bool {
        match self {
            Self::Cells(first) => {
                let end = first.saturating_add(bytes.len() / 2);
                !bytes.is_empty()
                    && bytes.len().is_multiple_of(2)
                    && end <= Layout::new(config).cells()
            }
            Self::Candidates(_) => {
                bytes.len().is_multiple_of(size_of::<SavedHost>())
                    && SavedHost::all_in(bytes)
                        .all(|host| host.sample.is_valid(config.measures.len()))
            }
        }
    }
}
