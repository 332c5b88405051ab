//! Saves the state while the appliance runs. The worker only copies, a piece at a time.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

use super::Cores;
use crate::config::Config;
use crate::pipeline::{Request, Unanswered, WorkerHandle};
use crate::state;
use crate::stats::{Occurrence, Stats};

/// However many alerts start and end, they bring on a save at most this often.
const HURRIED: Duration = Duration::from_secs(2);

pub struct Saver {
    /// Dropping it stops the thread.
    nudges: Sender<()>,
    thread: JoinHandle<()>,
}

impl Saver {
    pub fn start(
        config: &Arc<Config>,
        worker: &WorkerHandle,
        stats: &Arc<Stats>,
    ) -> Result<Option<Self>> {
        let Some(path) = config.state.file.clone() else { return Ok(None) };
        let ((nudges, nudged), config, worker, stats) =
            (bounded(1), config.clone(), worker.clone(), stats.clone());
        let is_due = move |every: Duration| {
            let (rested, mut pause) = (Instant::now(), every);
            loop {
                match nudged.recv_deadline(rested + pause) {
                    Ok(()) => pause = pause.min(HURRIED),
                    Err(error) => return error == RecvTimeoutError::Timeout,
                }
            }
        };
        let thread = thread::Builder::new().name("save".into()).spawn(move || {
            Cores::give_way();
            while is_due(config.state.every.0) {
                let copy = |part| worker.ask(|reply| Request::Copy(part, reply));
                match worker
                    .ask(Request::Head)
                    .and_then(|head| state::save(&path, &config, &head, copy))
                {
                    // A worker that has ended saves for itself.
                    Err(error) if !error.is::<Unanswered>() => {
                        stats.count(Occurrence::FailedSave, 1);
                        log::error!("{error:#}");
                    }
                    _ => {}
                }
            }
        })?;
        Ok(Some(Self { nudges, thread }))
    }

    /// An alert has started or ended. Were that lost in a crash, its end might never be sent.
    pub fn hurry(&self) {
        let _ = self.nudges.try_send(());
    }

    pub fn finish(self) {
        drop(self.nudges);
        let _ = self.thread.join();
    }
}
