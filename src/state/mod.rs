//! The state file: what a restart would otherwise lose. docs/formats.md gives the format.

mod file;
mod format_settings;
mod head;
mod history;
mod journal;
mod lock;
mod orders;
mod owner;
mod replace;
mod restore;

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::engine::Section;
use crate::support::time::Slice;
pub use format_settings::FormatSettings;
pub use head::{Head, WorkerProgress};
pub use lock::owner_of;
pub use orders::save_orders;
pub use owner::StateFile;
pub use restore::RestoredState;

/// Where and how often the state is saved, and under which settings.
#[derive(Clone, Debug)]
pub struct Parameters {
    pub file: PathBuf,
    /// The time between saves.
    pub every: Duration,
    /// The settings on which the meaning of the saved cells depends.
    pub settings: FormatSettings,
}

impl Parameters {
    /// Returns the folder of the state file, which is `.` for a bare file name.
    pub fn folder(&self) -> &Path {
        self.file.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref())
    }
}

/// A section of the engine, as it was during one slice.
pub struct SavedSection {
    pub section: Section,
    pub slice: Slice,
    /// The section's data, which is empty if the engine has no such section.
    pub bytes: Vec<u8>,
}
