//! The log, on standard error. `VATE_LOG` sets its level.

use std::io::{Write, stderr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, SystemTime};

use crossbeam_channel::{Sender, bounded};
use log::{Level, LevelFilter, Log, Metadata, Record};

use super::table::plain;

enum Job {
    Write(String),
    /// The log's thread drops this sender once it has written every earlier job.
    Flush(#[expect(dead_code, reason = "only ever dropped")] Sender<()>),
}

/// The queue to the log's thread. It is unset until [`detach`] starts that thread.
static QUEUE: OnceLock<Sender<Job>> = OnceLock::new();
/// The lines that were dropped for a full queue and have not been reported yet.
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Whether standard error is systemd's journal. `JOURNAL_STREAM` names the journal's stream, but
/// may be inherited without that stream, so the two are compared: see systemd.exec(5).
static GOES_TO_JOURNAL: LazyLock<bool> = LazyLock::new(|| {
    let own = rustix::fs::fstat(stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
});

struct Logger;

pub fn start() {
    let level = std::env::var("VATE_LOG").ok().and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(LevelFilter::Info));
    let _ = log::set_logger(&Logger);
}

/// Moves the writing of the log to a thread of its own. From then on lines carry the time, and
/// logging never waits for the reader: lines that do not fit in the queue are dropped and counted.
pub fn detach() -> anyhow::Result<()> {
    let (queue, jobs) = bounded(4096);
    crate::support::threads::spawn("log", move || {
        for job in jobs {
            if let Job::Write(text) = job {
                let _ = stderr().write_all(text.as_bytes());
            }
            if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
                let _ = writeln!(stderr(), "warning: {dropped} lines of the log were dropped");
            }
        }
    })?;
    let _ = QUEUE.set(queue);
    Ok(())
}

/// Writes text as it is, in order with the log.
pub fn print(text: String) {
    let Some(queue) = QUEUE.get() else { return drop(stderr().write_all(text.as_bytes())) };
    if queue.try_send(Job::Write(text)).is_err() {
        DROPPED.fetch_add(1, Relaxed);
    }
}

impl Log for Logger {
    /// Accepts only vate's own lines, because a library's may hold addresses with credentials.
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("vate")
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let time = QUEUE
            .get()
            .map(|_| format!("{} ", humantime::format_rfc3339_seconds(SystemTime::now())));
        // The journal takes a line's level from a prefix: see sd-daemon(3).
        let (prefix, level) = match record.level() {
            Level::Error => ("<3>", "error: "),
            Level::Warn => ("<4>", "warning: "),
            Level::Info => ("<6>", ""),
            Level::Debug | Level::Trace => ("<7>", "debug: "),
        };
        let prefix = if *GOES_TO_JOURNAL { prefix } else { "" };
        let time = time.unwrap_or_default();
        print(format!("{prefix}{time}{level}{}\n", plain(&record.args().to_string())));
    }

    fn flush(&self) {
        let (done, written) = bounded(0);
        if QUEUE.get().is_some_and(|queue| queue.try_send(Job::Flush(done)).is_ok()) {
            let _ = written.recv_timeout(Duration::from_secs(1));
        }
    }
}
