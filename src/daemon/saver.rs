//! Saves the state while the appliance runs. The worker only copies, a section at a time.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use crate::pipeline::{Request, Unanswered, WorkerHandle};
use crate::state::StateFile;
use crate::stats::{Occurrence, Part, Stats};
use crate::support::threads;

/// The time between attempts to save while the state file does not work.
const RETRY: Duration = Duration::from_secs(5);
/// However many alerts start and end, they bring on a save at most this often.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);

/// A handle on the `save` thread, which writes the state file periodically.
pub struct Saver {
    /// Asks for an early save. Dropping it stops the thread.
    early_saves: Sender<()>,
    thread: JoinHandle<()>,
}

impl Saver {
    pub fn start(file: Arc<StateFile>, worker: WorkerHandle, stats: Arc<Stats>) -> Result<Self> {
        let (early_saves, asked_early) = bounded(1);
        let thread = threads::spawn("save", move || {
            threads::give_way();
            while wait_until_due(file.parameters.every, &asked_early, &stats) && !file.is_anothers()
            {
                // A worker that no longer answers has ended, and saves for itself.
                if let Err(error) = save(&file, &worker)
                    && !error.is::<Unanswered>()
                {
                    stats.count(Occurrence::FailedSave, 1);
                    file.note_failure(&error);
                }
            }
        })?;
        Ok(Self { early_saves, thread })
    }

    /// Asks for an early save. Call this when an alert has started or ended, so that the window
    /// restored after a crash still agrees with the alert.
    pub fn save_soon(&self) {
        let _ = self.early_saves.try_send(());
    }

    /// Stops the thread, and waits for any save that is under way.
    pub fn finish(self) {
        drop(self.early_saves);
        let _ = self.thread.join();
    }
}

/// Saves the state once. If the file could not be read at the start, the worker first takes over
/// the alerts in it.
fn save(file: &StateFile, worker: &WorkerHandle) -> Result<()> {
    // Ask before touching the file: the worker answers only once it has had its chance to restore
    // it.
    let mut head = worker.ask(Request::CopyHead)?;
    let alerts = file.make_way()?;
    if !alerts.open.is_empty() || !alerts.usual.is_empty() || !alerts.orders.is_empty() {
        worker.send(Request::TakeOver(alerts))?;
        head = worker.ask(Request::CopyHead)?;
    }
    file.save(&head, |section| worker.ask(|reply| Request::CopySection(section, reply)))
}

/// Waits until the next save is due, and returns true. Returns false if the saver is to stop
/// instead.
fn wait_until_due(every: Duration, asked_early: &Receiver<()>, stats: &Stats) -> bool {
    let last_save = Instant::now();
    let mut due = last_save + every;
    loop {
        match asked_early.recv_deadline(due.min(Instant::now() + RETRY)) {
            Ok(()) => due = due.min(last_save + SHORTEST_PAUSE),
            Err(RecvTimeoutError::Disconnected) => return false,
            Err(RecvTimeoutError::Timeout) => {
                if Instant::now() >= due || stats.health.is_failing(Part::StateFile) {
                    return true;
                }
            }
        }
    }
}
