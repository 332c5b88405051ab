//! The state file: what a restart would otherwise lose. docs/state.md gives the format.

mod file;
mod head;
mod restore;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::engine::Section;
use crate::format_settings::FormatSettings;
use crate::sketch;
use crate::sync::lock;
use crate::time::Slice;
use file::FileWriter;
pub use head::{Head, WorkerProgress};
pub use restore::RestoredState;

#[derive(Clone, Debug)]
pub struct Parameters {
    pub file: PathBuf,
    /// Between saves.
    pub every: Duration,
    /// What the saved cells mean.
    pub settings: FormatSettings,
}

/// A section of the engine, as it was during one slice.
pub struct SavedSection {
    pub section: Section,
    pub slice: Slice,
    /// Empty if the engine has no such section.
    pub bytes: Vec<u8>,
}

/// Writes a new state file, a section at a time, and puts it in the place of the last only when it is
/// whole and on the disk.
pub fn save(
    path: &Path,
    sketch: &sketch::Parameters,
    head: &Head,
    mut copy: impl FnMut(Section) -> Result<SavedSection>,
) -> Result<()> {
    // A periodic save may still be giving up when the one at exit begins.
    static DRAFT: Mutex<()> = Mutex::new(());
    let _only_writer = lock(&DRAFT);
    let draft = draft_of(path);
    let mut write = || {
        let mut writer = FileWriter::create(&draft, head)?;
        for section in Section::all(sketch) {
            let saved = copy(section)?;
            if !saved.bytes.is_empty() {
                writer.add(&saved)?;
            }
        }
        writer.finish()?;
        fs::rename(&draft, path)?;
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref());
        anyhow::Ok(fs::File::open(folder)?.sync_all()?)
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot save the state in {}", path.display()))
}

/// Where a state file is written until it is whole.
fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}
