//! Reads the configuration again, and applies all of the change or none of it.
//!
//! SIGHUP asks for a reload, but its sender gets no answer. So under systemd there is also a socket
//! in the unit's runtime directory: whoever connects to it causes a reload, and reads how it went.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::iterator::Signals;

use super::{Load, systemd};
use crate::config::{Config, Resolved};
use crate::dataplane::ClassifierUpdates;
use crate::pipeline::{Request, WorkerHandle};
use crate::support::sync::lock;
use crate::support::threads;

/// The socket's answer after a successful reload. Any other answer is the reason for a refusal.
const DONE: &str = "reloaded the configuration";

/// Applies a new configuration to the running worker and to the sources' classifiers.
pub struct Reloader {
    pub load: Load,
    pub started_with: Config,
    /// The number of sampled slots on which a cluster's members have agreed, and which a reload
    /// must keep. `None` outside a cluster.
    pub fixed_sampling: Option<u32>,
    pub worker: WorkerHandle,
    pub classifiers: ClassifierUpdates,
}

impl Reloader {
    /// Starts a thread that reloads at each SIGHUP and, under systemd, one that serves the socket.
    pub fn start(self, mut hangups: Signals) -> Result<()> {
        let reloader = Arc::new(Mutex::new(self));
        match socket_of(std::process::id()).map(UnixListener::bind) {
            Some(Ok(listener)) => {
                let reloader = reloader.clone();
                threads::spawn("reload", move || {
                    for mut asker in listener.incoming().flatten() {
                        let _ = asker.write_all(lock(&reloader).reload_and_log().as_bytes());
                    }
                })?;
            }
            Some(Err(error)) => log::warn!("`systemctl reload` will get no answer: {error}"),
            None => {}
        }
        threads::spawn("reload", move || {
            for _ in &mut hangups {
                systemd::reloading();
                lock(&reloader).reload_and_log();
                systemd::ready();
            }
        })?;
        Ok(())
    }

    /// Reloads, logs the outcome, and returns the logged text.
    fn reload_and_log(&mut self) -> String {
        let (level, text) = match self.reload() {
            Ok(()) => (log::Level::Info, DONE.into()),
            Err(error) => (log::Level::Error, format!("the reload changes nothing: {error:#}")),
        };
        log::log!(level, "{text}");
        text
    }

    fn reload(&mut self) -> Result<()> {
        let config = (self.load)()?;
        let keys = self.started_with.needs_restart(&config);
        ensure!(keys.is_empty(), "a change to {} needs a restart", keys.join(", "));
        let Resolved { dataplane, report, .. } = config.resolve();
        ensure!(
            self.fixed_sampling.is_none_or(|slots| slots == dataplane.sampled_slots),
            "report.min or the lowest alert changes the rate of sampling, on which the cluster must agree"
        );
        self.worker.send(Request::Reload(report))?;
        self.classifiers.update(&dataplane);
        Ok(())
    }
}

/// Returns the path of a process's reload socket, or `None` if systemd gave no runtime directory.
fn socket_of(process: u32) -> Option<PathBuf> {
    let folder = std::env::var_os("RUNTIME_DIRECTORY")?;
    Some(Path::new(&folder).join(format!("reload-{process}")))
}

/// Asks `process`, which belongs to the same unit, to reload, and fails if it refuses. If its
/// socket cannot be reached, sends SIGHUP instead, and does not learn the outcome.
pub fn ask_to_reload(process: u32) -> Result<()> {
    let Some(Ok(mut socket)) = socket_of(process).map(UnixStream::connect) else {
        // An upgrade leaves the old version running, and that may have no socket.
        log::warn!("process {process} cannot be asked, so it gets SIGHUP; its log has the outcome");
        let id =
            i32::try_from(process).ok().and_then(Pid::from_raw).context("that is no process")?;
        return Ok(kill_process(id, Signal::HUP)?);
    };
    let mut answer = String::new();
    socket.read_to_string(&mut answer)?;
    ensure!(answer == DONE, "process {process} answers: {answer}");
    Ok(())
}
