//! Writes the journal and the pcaps, on a thread of its own. A disk that hangs then delays an event
//! by a second or two, and no longer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Sender, bounded};

use super::{Journal, Ledger};
use crate::alert::evidence::EvidenceFolder;
use crate::alert::{AlertChanges, Parameters};
use crate::stats::{Occurrence, Part, Stats};
use crate::support::threads;

/// How long [`Disk::write`] waits for the disk.
const PATIENCE: Duration = Duration::from_secs(2);

struct Job {
    ledger: Option<Ledger>,
    /// The changes whose pcaps are to be written.
    changes: Vec<Arc<AlertChanges>>,
    parameters: Arc<Parameters>,
    /// Receives `true` if the ledger was written.
    done: Sender<bool>,
}

/// A handle on the thread that writes to the disk.
pub struct Disk {
    jobs: Sender<Job>,
}

impl Disk {
    pub fn start(journal: Option<Arc<dyn Journal>>, stats: Arc<Stats>) -> Result<Self> {
        let (jobs, waiting) = bounded::<Job>(1);
        threads::spawn("journal", move || {
            let mut folder = EvidenceFolder::default();
            for Job { ledger, changes, parameters, done } in waiting {
                let written =
                    ledger.zip(journal.as_ref()).map(|(ledger, journal)| journal.write(ledger));
                match &written {
                    Some(Ok(())) => _ = stats.health.works(Part::Journal),
                    Some(Err(error))
                        if stats.health.fails(Part::Journal, &format!("{error:#}")) =>
                    {
                        stats.count(Occurrence::FailedSave, 1);
                        log::error!("{error:#}");
                    }
                    _ => {}
                }
                for (path, capture) in changes.iter().flat_map(|changes| &changes.captures) {
                    folder.keep(path, capture, &parameters.evidence);
                }
                let _ = done.send(written.is_some_and(|result| result.is_ok()));
            }
        })?;
        Ok(Self { jobs })
    }

    /// Writes the ledger, if one is given, and the pcaps of `changes`. Returns whether the ledger
    /// is known to be on the disk.
    pub fn write(
        &self,
        ledger: Option<Ledger>,
        changes: Vec<Arc<AlertChanges>>,
        parameters: Arc<Parameters>,
    ) -> bool {
        let (done, answer) = bounded(1);
        let deadline = Instant::now() + PATIENCE;
        // A full queue means that the disk has hung for a while, so do not wait for it again.
        self.jobs.try_send(Job { ledger, changes, parameters, done }).is_ok()
            && answer.recv_deadline(deadline) == Ok(true)
    }
}
