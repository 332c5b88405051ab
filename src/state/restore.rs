//! Finds the state file at a start, and fills the engine from it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, bail, ensure};

use super::file::{FileReader, OtherRecords};
use super::{Head, Parameters};
use crate::alert::SavedAlerts;
use crate::engine::Engine;
use crate::support::time::Slice;
use crate::support::words::plural;

/// What a start takes over from the last run.
#[derive(Default)]
pub struct RestoredState {
    /// The saved window, or `None` if there is no state file or it was set aside.
    pub window: Option<SavedWindow>,
    pub alerts: SavedAlerts,
    /// The templates of flow export. Like the alerts, they outlive a change of settings.
    pub templates: Vec<Vec<u8>>,
    /// The records of the gates' known peers, which outlive a change of settings too.
    pub known_peers: Vec<Vec<u8>>,
}

/// A state file that is whole, and fits the configuration.
pub struct SavedWindow {
    path: PathBuf,
    pub head: Head,
    /// The hash key that its cells were written under.
    pub key: u64,
    /// The records of the rates' slices.
    pub rates: Vec<Vec<u8>>,
}

impl RestoredState {
    /// Reads and checks the state file, if there is one. A file that is damaged or from other
    /// settings is set aside; if it is whole, its alerts, templates and known peers are still returned.
    pub(super) fn find(
        parameters: &Parameters,
        sketch: &sketch::Parameters,
        configured_key: Option<u64>,
        on_progress: &dyn Fn(),
    ) -> Result<Self> {
        let path = &parameters.file;
        if !exists_and_is_readable(path)? {
            return Ok(Self::default());
        }
        let mut alerts = SavedAlerts::default();
        let mut templates = Vec::new();
        let mut known_peers = Vec::new();
        let checked =
            read_through(path, sketch, on_progress).and_then(|(head, others, sections_fit)| {
                alerts = SavedAlerts {
                    open: head.alerts().collect(),
                    usual: others.usual,
                    orders: Vec::new(),
                };
                templates = others.templates;
                known_peers = others.known_peers;
                let key = head.key_under(&parameters.settings, configured_key)?;
                ensure!(sections_fit, "it is damaged: a part does not fit");
                Ok(SavedWindow { path: path.clone(), head, key, rates: others.rates })
            });
        if let Err(why) = &checked {
            set_aside(path, why)?;
        }
        Ok(Self { window: checked.ok(), alerts, templates, known_peers })
    }
}

/// Returns whether the file exists. Fails if it exists but is not a plain file that can be read.
fn exists_and_is_readable(path: &Path) -> Result<bool> {
    let name = path.display();
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        Ok(metadata) if !metadata.is_file() => {
            bail!("state.file is {name}, which is not a plain file")
        }
        _ => {}
    }
    fs::File::open(path).with_context(|| format!("cannot read {name}"))?;
    Ok(true)
}

/// Reads the whole file, which verifies its checksum. Returns the head, the records that are no sections,
/// and whether every section fits the sketch.
fn read_through(
    path: &Path,
    sketch: &sketch::Parameters,
    on_progress: &dyn Fn(),
) -> Result<(Head, OtherRecords, bool)> {
    let (head, mut reader) = FileReader::open(path)?;
    let mut sections_fit = true;
    while let Some(saved) = reader.next()? {
        sections_fit &= saved.section.can_hold(&saved.bytes, sketch);
        on_progress();
    }
    Ok((head, reader.others, sections_fit))
}

/// Renames the file to the first free name of the form `FILE.aside-N`, and returns that name.
pub(super) fn rename_aside(path: &Path) -> Result<PathBuf> {
    let mut names = (1..).map(|number| path.with_added_extension(format!("aside-{number}")));
    let aside = names.find(|aside| aside.symlink_metadata().is_err()).unwrap_or_default();
    fs::rename(path, &aside).with_context(|| format!("cannot set {} aside", path.display()))?;
    Ok(aside)
}

/// Renames a state file that cannot be used, and logs `why`.
pub(super) fn set_aside(path: &Path, why: &Error) -> Result<()> {
    let aside = rename_aside(path)?;
    log::warn!(
        "{} is set aside as {}, and the window starts empty: {why:#}",
        path.display(),
        aside.display()
    );
    Ok(())
}

impl SavedWindow {
    /// Fills an empty engine whose open slice is `slice`, and calls `on_progress` after each
    /// section. Returns the slice of the newest section.
    pub fn restore(
        &self,
        engine: &mut dyn Engine,
        slice: Slice,
        on_progress: &dyn Fn(),
    ) -> Result<Slice> {
        let name = self.path.display();
        let mut newest = self.head.progress.slice;
        let mut read = || {
            let (_, mut reader) = FileReader::open(&self.path)?;
            while let Some(saved) = reader.next()? {
                engine.restore(saved.section, &saved.bytes, slice.signed_since(saved.slice))?;
                newest = newest.max(saved.slice);
                on_progress();
            }
            anyhow::Ok(())
        };
        read().with_context(|| format!("cannot restore {name}"))?;
        let gap = plural(slice.since(self.head.progress.slice), "slice");
        let alerts = plural(self.head.alerts().len() as u64, "open alert");
        log::info!("restored {name} from {gap} ago, with {alerts}");
        Ok(newest)
    }
}
