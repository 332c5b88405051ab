//! The journal, `FILE.events`, which holds the open alerts and the events yet to be delivered.
//!
//! A save of the window takes seconds, and an alert's start must be on the disk before anyone hears
//! of it. So this small file is replaced at every change. Where it exists, its open alerts override
//! those of the state file.

use std::fs;
use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Parameters;
use super::file::create_private;
use super::history::HistoryFile;
use super::replace::replace;
use super::restore::rename_aside;
use crate::alert::delivery::{Journal, Ledger, Undelivered};
use crate::alert::{History, SavedAlert};
use crate::support::sync::lock;

const VERSION: u32 = 1;

/// The journal's JSON, as it is written.
#[derive(Serialize)]
struct Written<'a> {
    version: u32,
    open: &'a [SavedAlert],
    undelivered: &'a [&'a Undelivered],
}

/// The journal's JSON, as it is read.
#[derive(Deserialize)]
struct Contents {
    version: u32,
    #[serde(flatten)]
    ledger: Ledger,
}

/// The journal on the disk. The state file's owner reads it, and the notifier then takes it over.
pub struct JournalFile {
    path: PathBuf,
    folder: PathBuf,
    stage: Mutex<Stage>,
    history: Mutex<HistoryFile>,
}

/// How far the last run's journal has been handed on. The file is replaced only once all that it
/// had has been taken over.
enum Stage {
    Unread,
    Read(Ledger),
    TakenOver,
}

impl JournalFile {
    pub(super) fn new(state: &Parameters) -> Self {
        let path = state.file.with_added_extension("events");
        Self {
            path,
            folder: state.folder().into(),
            stage: Mutex::new(Stage::Unread),
            history: Mutex::new(HistoryFile::new(state)),
        }
    }

    /// Reads the journal, and returns its open alerts. Returns `None` if the file is missing, had
    /// to be set aside, or has been read before. Only the state file's owner should call this.
    pub(super) fn read(&self) -> Result<Option<Vec<SavedAlert>>> {
        if !matches!(*lock(&self.stage), Stage::Unread) {
            return Ok(None);
        }
        let ended = lock(&self.history).read()?;
        let ledger = read_or_set_aside(&self.path)?;
        let open = ledger.as_ref().map(|ledger| ledger.open.clone());
        *lock(&self.stage) = Stage::Read(ledger.unwrap_or_default().with_history(ended));
        Ok(open)
    }
}

/// Returns the ledger in the file, or `None` if the file is missing. A file that is damaged or of
/// another format is set aside, which also gives `None`.
fn read_or_set_aside(path: &Path) -> Result<Option<Ledger>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let parsed =
        serde_json::from_slice(&bytes).context("it is damaged").and_then(|contents: Contents| {
            ensure!(
                contents.version == VERSION,
                "it has format {}, which needs a later vate",
                contents.version
            );
            Ok(contents.ledger)
        });
    if let Err(why) = &parsed {
        let aside = rename_aside(path)?;
        log::warn!(
            "{} is set aside as {}, and its events are not delivered: {why:#}",
            path.display(),
            aside.display()
        );
    }
    Ok(parsed.ok())
}

impl Journal for JournalFile {
    fn take_over(&self) -> Option<Ledger> {
        let mut stage = lock(&self.stage);
        let Stage::Read(ledger) = &mut *stage else { return None };
        let ledger = std::mem::take(ledger);
        *stage = Stage::TakenOver;
        Some(ledger)
    }

    fn write_history(&self, history: &History) -> Result<()> {
        lock(&self.history).save(history)
    }

    fn write(&self, open: &[SavedAlert], undelivered: &[&Undelivered]) -> Result<()> {
        let draft = self.path.with_added_extension("new");
        let write = || {
            let mut file = BufWriter::new(create_private(&draft)?);
            serde_json::to_writer(&mut file, &Written { version: VERSION, open, undelivered })?;
            Ok(file.into_inner()?.sync_all()?)
        };
        replace(&self.path, &draft, &self.folder, write)
            .with_context(|| format!("cannot save the events in {}", self.path.display()))
    }
}
