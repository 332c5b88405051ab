//! One process's hold on its state file: reading it once, and replacing it from then on.
//!
//! A file is replaced only by the process that has its lock, and only once that process has
//! restored it or set it aside.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use crossbeam_channel::bounded;

use super::file::{FileReader, FileWriter, create_private};
use super::journal::JournalFile;
use super::lock::{self, InUse};
use super::replace::replace;
use super::restore::set_aside;
use super::{Head, Parameters, RestoredState, SavedSection, orders};
use crate::alert::SavedAlerts;
use crate::engine::Section;
use crate::stats::{Part, Stats};
use crate::support::sync::lock;
use crate::support::threads;

/// The longest that [`StateFile::peek_at_key`] waits, and so that a slow disk can delay the ports.
const TIME_TO_PEEK: Duration = Duration::from_secs(3);

/// The state file and its journal, shared by the worker and the `save` thread.
pub struct StateFile {
    pub parameters: Parameters,
    pub journal: Arc<JournalFile>,
    sketch: sketch::Parameters,
    configured_key: Option<u64>,
    stats: Arc<Stats>,
    /// This mutex is also held throughout a save, since a periodic save may still be giving up when
    /// the final one begins.
    hold: Mutex<Hold>,
}

/// How far this process has come in taking the state file over.
#[derive(Default)]
struct Hold {
    /// The lock file, once this process has locked it.
    lock: Option<File>,
    /// Set if another process had the lock. That is final: if the lock came free later, its owner
    /// might only be restarting.
    refusal: Option<InUse>,
    /// Whether all that the file had at our start is restored or set aside.
    is_read: bool,
}

impl StateFile {
    pub fn new(
        parameters: Parameters,
        sketch: sketch::Parameters,
        configured_key: Option<u64>,
        stats: Arc<Stats>,
    ) -> Self {
        stats.health.works(Part::StateFile);
        let journal = Arc::new(JournalFile::new(&parameters));
        Self { parameters, journal, sketch, configured_key, stats, hold: Mutex::default() }
    }

    fn path(&self) -> &Path {
        &self.parameters.file
    }

    /// Returns the hash key of a state file that seems to fit the settings. Returns `None` if there
    /// is no such file, or if the disk takes longer than `TIME_TO_PEEK`. This reads only the head,
    /// and changes nothing.
    pub fn peek_at_key(&self) -> Option<u64> {
        let configured_key = self.configured_key;
        let Parameters { file, settings, .. } = self.parameters.clone();
        let (reply, key) = bounded(1);
        let peek = move || {
            let (head, _) = file.is_file().then(|| FileReader::open(&file))?.ok()?;
            reply.send(head.key_under(&settings, configured_key).ok()?).ok()
        };
        threads::spawn("peek", peek).ok()?;
        key.recv_timeout(TIME_TO_PEEK).ok()
    }

    /// Locks the file, checks it, and returns what can be restored. Fails if the file could not be
    /// saved later, or cannot be read now.
    pub fn open(&self) -> Result<RestoredState> {
        let mut hold = lock(&self.hold);
        self.claim(&mut hold)?;
        self.require_writable()?;
        self.read(&mut hold, &|| {})
    }

    /// Does what [`Self::open`] does, but logs a failure and returns what it can. Each save tries
    /// again. Calls `on_progress` for each section that it has checked.
    pub fn open_as_far_as_possible(&self, on_progress: &dyn Fn()) -> RestoredState {
        let mut hold = lock(&self.hold);
        if let Err(error) = self.claim(&mut hold).and_then(|()| self.require_writable()) {
            self.note_failure(&error);
            if hold.refusal.is_some() {
                return RestoredState::default();
            }
        }
        self.read(&mut hold, on_progress).unwrap_or_else(|error| {
            self.note_failure(&error);
            RestoredState::default()
        })
    }

    /// Takes the lock, unless this process has it already. Once another process has been found to
    /// hold it, this always fails.
    fn claim(&self, hold: &mut Hold) -> Result<()> {
        if let Some(refusal) = &hold.refusal {
            return Err(refusal.clone().into());
        }
        if hold.lock.is_none() {
            let taken = lock::take(self.path());
            hold.refusal = taken.as_ref().err().and_then(Error::downcast_ref).cloned();
            hold.lock = Some(taken?);
        }
        Ok(())
    }

    fn require_writable(&self) -> Result<()> {
        let draft = self.draft();
        create_private(&draft)
            .and_then(|_| fs::remove_file(&draft))
            .with_context(|| lock::unwritable(self.path()))
    }

    /// Reads the state file, the orders and the journal. The journal's open alerts replace those of the state
    /// file.
    fn read(&self, hold: &mut Hold, on_progress: &dyn Fn()) -> Result<RestoredState> {
        let mut restored =
            RestoredState::find(&self.parameters, &self.sketch, self.configured_key, on_progress)?;
        restored.alerts.orders = orders::read(&self.parameters)?;
        if (hold.lock.is_some() || restored.window.is_some())
            && let Some(open) = self.journal.read()?
        {
            restored.alerts.open = open;
        }
        // Without the lock, finding nothing proves nothing: the folder may be missing, and may
        // appear later with a file in it.
        hold.is_read = hold.lock.is_some() || restored.window.is_some();
        Ok(restored)
    }

    /// Returns whether this process has the lock, and has read all that the files had.
    pub fn is_ours(&self) -> bool {
        let hold = lock(&self.hold);
        hold.lock.is_some() && hold.is_read
    }

    /// Returns whether another process was found to own the state file.
    pub fn is_anothers(&self) -> bool {
        lock(&self.hold).refusal.is_some()
    }

    /// Sets aside a file that was whole, but still could not be restored.
    pub fn give_up_restoring(&self, why: &Error) {
        if let Err(error) = set_aside(self.path(), why) {
            lock(&self.hold).is_read = false;
            self.note_failure(&error);
        }
    }

    /// Prepares for a save, and must be called before each. If the file could not be read at the
    /// start, sets it aside now and returns its alerts. Otherwise the result is empty.
    pub fn make_way(&self) -> Result<SavedAlerts> {
        let mut hold = lock(&self.hold);
        self.claim(&mut hold)?;
        if hold.is_read {
            return Ok(SavedAlerts::default());
        }
        let late = self.read(&mut hold, &|| {})?;
        if late.window.is_some() {
            let why = anyhow!("it could not be restored at the start");
            set_aside(self.path(), &why).inspect_err(|_| hold.is_read = false)?;
        }
        Ok(late.alerts)
    }

    /// Writes a new file, with each section as `copy` returns it. The new file replaces the old one
    /// only when it is whole and on the disk.
    pub fn save(
        &self,
        head: &Head,
        mut copy: impl FnMut(Section) -> Result<SavedSection>,
    ) -> Result<()> {
        let _only_writer = lock(&self.hold);
        let path = self.path();
        let draft = self.draft();
        let write = || {
            let mut writer = FileWriter::create(&draft, head)?;
            for section in Section::all(&self.sketch) {
                let saved = copy(section)?;
                if !saved.bytes.is_empty() {
                    writer.add(&saved)?;
                }
            }
            Ok(writer.finish()?)
        };
        replace(path, &draft, self.parameters.folder(), write)
            .with_context(|| format!("cannot save the state in {}", path.display()))?;
        if self.stats.health.works(Part::StateFile) {
            log::info!("the state is saved in {} again", path.display());
        }
        Ok(())
    }

    /// Marks the state file as failing in the appliance's health, and logs `error` unless it
    /// repeats the last one.
    pub fn note_failure(&self, error: &Error) {
        let why = format!("{error:#}");
        if self.stats.health.fails(Part::StateFile, &why) {
            log::error!("{why}");
        }
    }

    /// Returns the path at which a new state file is written until it is whole.
    fn draft(&self) -> PathBuf {
        self.path().with_added_extension("new")
    }
}
