//! Saves the state while the appliance runs. The worker only copies, a section at a time.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use crate::pipeline::{Request, Unanswered, WorkerHandle};
use crate::stats::{Occurrence, Stats};
use crate::{sketch, state, threads};

/// However many alerts start and end, they bring on a save at most this often.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Saver {
    /// Asks for an early save. Dropping it stops the thread.
    early_saves: Sender<()>,
    thread: JoinHandle<()>,
}

impl Saver {
    pub fn start(
        parameters: state::Parameters,
        sketch: sketch::Parameters,
        worker: WorkerHandle,
        stats: Arc<Stats>,
    ) -> Result<Self> {
        let (early_saves, asked_early) = bounded(1);
        let save = move |path: &Path| {
            let head = worker.ask(Request::CopyHead)?;
            state::save(path, &sketch, &head, |section| {
                worker.ask(|reply| Request::CopySection(section, reply))
            })
        };
        let thread = threads::spawn("save", move || {
            threads::give_way();
            while wait_until_due(parameters.every, &asked_early) {
                // A worker that no longer answers has ended, and saves for itself.
                if let Err(error) = save(&parameters.file)
                    && !error.is::<Unanswered>()
                {
                    stats.count(Occurrence::FailedSave, 1);
                    log::error!("{error:#}");
                }
            }
        })?;
        Ok(Self { early_saves, thread })
    }

    /// For when an alert has started or ended. Were that lost in a crash, its end might never be sent.
    pub fn save_soon(&self) {
        let _ = self.early_saves.try_send(());
    }

    pub fn finish(self) {
        drop(self.early_saves);
        let _ = self.thread.join();
    }
}

/// False if the saver is to stop instead.
fn wait_until_due(every: Duration, asked_early: &Receiver<()>) -> bool {
    let last_save = Instant::now();
    let mut pause = every;
    loop {
        match asked_early.recv_deadline(last_save + pause) {
            Ok(()) => pause = pause.min(SHORTEST_PAUSE),
            Err(RecvTimeoutError::Timeout) => return true,
            Err(RecvTimeoutError::Disconnected) => return false,
        }
    }
}
