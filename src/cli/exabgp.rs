//! `vate exabgp`: the process that ExaBGP runs. Its output is commands, and its input the answers.

use std::io::BufRead;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use super::client::Client;
use super::options::Settings;
use crate::config::Config;
use crate::output::stdout::{self, Unwritten};
use crate::support::threads;
use crate::upstream::{Announcer, Wanted};

const BETWEEN_QUESTIONS: Duration = Duration::from_millis(500);
/// Without an answer for this long, the routes are withdrawn. A restart of the appliance takes less.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// All routes are announced again this often, in case a reload of ExaBGP has dropped them.
const BETWEEN_REPETITIONS: Duration = Duration::from_secs(30);

pub fn run(settings: &Settings) -> Result<()> {
    let exabgp_is_gone = read_answers()?;
    let mut announcer = Announcer::new(stdout::buffered()?, note_for(settings));
    let mut loaded = None;
    let default = Config::default();
    let mut answered_at = Instant::now();
    let mut repeated_at = Instant::now();
    let mut is_silent = false;
    loop {
        let wanted = match ask(settings, &mut loaded) {
            Ok(wanted) => {
                if std::mem::take(&mut is_silent) {
                    log::info!("the appliance answers again");
                }
                answered_at = Instant::now();
                Some(wanted)
            }
            Err(error) => {
                if !std::mem::replace(&mut is_silent, true) {
                    log::warn!("{error}; any routes are withdrawn in a minute");
                }
                (answered_at.elapsed() >= LONGEST_SILENCE).then(Wanted::default)
            }
        };
        if repeated_at.elapsed() >= BETWEEN_REPETITIONS {
            repeated_at = Instant::now();
            announcer.doubt();
        }
        if let Some(wanted) = wanted {
            let config = loaded.as_ref().unwrap_or(&default);
            announcer.follow(wanted, &config.network, &config.upstream).map_err(Unwritten)?;
        }
        if exabgp_is_gone.recv_timeout(BETWEEN_QUESTIONS) == Err(RecvTimeoutError::Disconnected) {
            return Ok(());
        }
    }
}

/// Asks the appliance for its routes, and keeps the last valid configuration in `loaded`.
///
/// While the file is not valid, the appliance too goes on as it was. A file that has never been valid does not
/// end this process either: ExaBGP would soon give it up, and end with all its other routes.
fn ask(settings: &Settings, loaded: &mut Option<Config>) -> Result<Wanted> {
    let config = match (settings.load(), loaded.take()) {
        (Ok(config), _) | (Err(_), Some(config)) => loaded.insert(config),
        (Err(error), None) => return Err(error.into()),
    };
    Client::new(&config.http)?.get("/ui/routes")
}

/// Reads ExaBGP's answers, which would otherwise fill the pipe. The channel ends when they do.
fn read_answers() -> Result<Receiver<()>> {
    let (alive, gone) = bounded(0);
    threads::spawn("answers", move || {
        let _alive = alive;
        for line in std::io::stdin().lock().lines().map_while(Result::ok) {
            if line.starts_with("error") {
                log::error!(
                    "ExaBGP has refused a route; its neighbours need the families of conf/exabgp.conf"
                );
            }
        }
    })?;
    Ok(gone)
}

/// Returns the path of the note on the announced routes. A process that is restarted gets the same.
fn note_for(settings: &Settings) -> PathBuf {
    let config = settings.config.as_ref().and_then(|path| std::path::absolute(path).ok());
    let whose = format!("{config:?} {:?}", rustix::process::geteuid());
    std::env::temp_dir().join(format!("vate-routes-{:08x}.json", crc32fast::hash(whose.as_bytes())))
}
