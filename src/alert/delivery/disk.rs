//! Writes the journal, the history and the pcaps, on a thread of its own. A disk that hangs then delays an event
//! by a second or two, and no longer.
//!
//! The thread has the ledger. It is told only what has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Sender, bounded};

use super::{Amendments, Journal, Undelivered};
use crate::alert::evidence::EvidenceFolder;
use crate::alert::{AlertChanges, EventState, History, Parameters, SavedAlert};
use crate::stats::{Occurrence, Part, Stats};
use crate::support::threads;
use crate::support::words::plural;

/// How long [`Disk::write`] waits for the disk.
const PATIENCE: Duration = Duration::from_secs(2);

/// What one write is to store.
pub struct Work {
    pub amendments: Amendments,
    /// The open alerts. `None` while the journal may not be written.
    pub open: Option<Arc<[SavedAlert]>>,
    /// The changes whose pcaps are to be written.
    pub news: Vec<Arc<AlertChanges>>,
    pub parameters: Arc<Parameters>,
}

/// A handle on the thread that writes to the disk.
pub struct Disk {
    /// With each work goes a sender that gets `true` if the ledger was written.
    works: Sender<(Work, Sender<bool>)>,
    /// The amendments for which the thread had no room. They go with the next write.
    left_over: Amendments,
}

impl Disk {
    pub fn start(
        journal: Option<Arc<dyn Journal>>,
        history: Arc<History>,
        stats: Arc<Stats>,
    ) -> Result<Self> {
        let (works, waiting) = bounded::<(Work, Sender<bool>)>(1);
        threads::spawn("journal", move || {
            let mut writer = Writer {
                journal,
                history,
                undelivered: BTreeMap::new(),
                folder: EvidenceFolder::default(),
                stats,
            };
            for (work, done) in waiting {
                let _ = done.send(writer.write(work));
            }
        })?;
        Ok(Self { works, left_over: Amendments::new() })
    }

    /// Returns whether the ledger is known to be on the disk.
    pub fn write(&mut self, mut work: Work) -> bool {
        self.left_over.extend(work.amendments);
        work.amendments = std::mem::take(&mut self.left_over);
        let (done, answer) = bounded(1);
        let deadline = Instant::now() + PATIENCE;
        // A full queue means that the disk has hung for a while, so do not wait for it again.
        let Err(refused) = self.works.try_send((work, done)) else {
            return answer.recv_deadline(deadline) == Ok(true);
        };
        let (work, _) = refused.into_inner();
        self.left_over = work.amendments;
        let pcaps: usize = work.news.iter().map(|changes| changes.captures.len()).sum();
        if pcaps > 0 {
            log::warn!("the disk does not answer, which costs {}", plural(pcaps as u64, "pcap"));
        }
        false
    }
}

/// What the thread owns.
struct Writer {
    journal: Option<Arc<dyn Journal>>,
    history: Arc<History>,
    undelivered: BTreeMap<u64, Undelivered>,
    folder: EvidenceFolder,
    stats: Arc<Stats>,
}

impl Writer {
    /// Returns whether it has written the ledger.
    fn write(&mut self, work: Work) -> bool {
        for (number, amendment) in work.amendments {
            match amendment {
                Some(undelivered) => self.undelivered.insert(number, undelivered),
                None => self.undelivered.remove(&number),
            };
        }
        let is_written = work.open.is_some_and(|open| self.write_ledger(&open));
        for (path, capture) in work.news.iter().flat_map(|changes| &changes.captures) {
            self.folder.keep(path, capture, &work.parameters.evidence);
        }
        is_written
    }

    fn write_ledger(&self, open: &[SavedAlert]) -> bool {
        let Some(journal) = &self.journal else { return false };
        // Updates are left out, since an earlier version could not read them after a rollback.
        let is_kept = |own: &&Undelivered| own.event.state != EventState::Update;
        let undelivered: Vec<&Undelivered> = self.undelivered.values().filter(is_kept).collect();
        // An end must be in the history before its alert is gone from the journal.
        let of_history = journal.write_history(&self.history);
        let Err(error) = journal.write(open, &undelivered).and(of_history) else {
            self.stats.health.works(Part::Journal);
            return true;
        };
        if self.stats.health.fails(Part::Journal, &format!("{error:#}")) {
            self.stats.count(Occurrence::FailedSave, 1);
            log::error!("{error:#}");
        }
        false
    }
}
