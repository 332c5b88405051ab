//! Standard output, directly or behind a queue.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TrySendError, bounded};
use serde::Serialize;

use super::Printer;
use crate::channel::WhenFull;
use crate::report::Report;
use crate::stats::{Part, Stats};
use crate::support::threads;
use crate::support::throttle::Throttle;

/// The most reports that can wait for a slow reader.
const QUEUE: usize = 64;
/// At exit, vate gives up on a reader that takes no report within this time.
const GRACE: Duration = Duration::from_secs(2);

/// A failure to write to standard output.
#[derive(Debug, thiserror::Error)]
#[error("cannot write to standard output: {0}")]
pub struct Unwritten(pub io::Error);

/// Returns a writer to standard output that, unlike the standard library's, does not flush each
/// line.
pub fn buffered() -> Result<BufWriter<File>, Unwritten> {
    let file = io::stdout().as_fd().try_clone_to_owned().map_err(Unwritten)?;
    Ok(BufWriter::with_capacity(1 << 16, file.into()))
}

pub fn print(text: &str) -> Result<(), Unwritten> {
    let mut out = buffered()?;
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(Unwritten)
}

pub fn json_lines(lines: &[impl Serialize]) -> Result<String> {
    lines.iter().map(|line| Ok(serde_json::to_string(line)? + "\n")).collect()
}

pub fn csv(lines: &[impl Serialize]) -> Result<String> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    lines.iter().try_for_each(|line| csv.serialize(line))?;
    Ok(String::from_utf8(csv.into_inner()?)?)
}

/// Prints on a thread of its own, so that no reader and no disk can hold up the appliance.
pub struct BackgroundPrinter {
    queue: Sender<Arc<Report>>,
    /// A second receiver of the queue, kept only to see the queue's length once the sender is gone.
    waiting: Receiver<Arc<Report>>,
    /// The printing thread's result, which comes when the thread ends.
    done: Receiver<io::Result<()>>,
    /// Whether to drop reports that a slow reader leaves waiting.
    when_full: WhenFull,
    dropped: u64,
    warning: Throttle,
    stats: Arc<Stats>,
}

impl BackgroundPrinter {
    pub fn new(
        mut printer: Printer<impl Write + Send + 'static>,
        when_full: WhenFull,
        stats: Arc<Stats>,
    ) -> Result<Self> {
        let (queue, reports) = bounded::<Arc<Report>>(QUEUE);
        let (finished, done) = bounded(1);
        let waiting = reports.clone();
        let thread_stats = stats.clone();
        threads::spawn("output", move || {
            let mut result = Ok(());
            let mut warning = Throttle::default();
            for report in reports {
                // A full disk may be emptied, so each report is tried anew.
                let Err(error) = printer.print(&report) else {
                    thread_stats.health.works(Part::Output);
                    continue;
                };
                thread_stats.health.fails(Part::Output, &format!("cannot write the rows: {error}"));
                if warning.is_due()
                    && result.as_ref().err().map(io::Error::kind) != Some(ErrorKind::BrokenPipe)
                {
                    log::warn!("cannot write to standard output: {error}; running on without it");
                }
                result = Err(error);
            }
            let _ = finished.send(result.and_then(|()| printer.finish()));
        })?;
        Ok(Self {
            queue,
            waiting,
            done,
            when_full,
            dropped: 0,
            warning: Throttle::default(),
            stats,
        })
    }

    /// Queues a report. If the queue is full, this waits or drops the report, as `when_full` says.
    pub fn print(&mut self, report: Arc<Report>) {
        if self.when_full == WhenFull::Wait {
            let _ = self.queue.send(report);
        } else if let Err(TrySendError::Full(_)) = self.queue.try_send(report) {
            self.dropped += 1;
            self.stats.health.fails(Part::Output, "it is not being read, so reports are dropped");
            if self.warning.is_due() {
                log::warn!(
                    "standard output is not being read; reports dropped so far: {}",
                    self.dropped
                );
            }
        }
    }

    /// Waits for the queued reports to be printed, and returns the last error in writing, if any.
    /// Unless `when_full` says to wait, this gives up on a reader that has stopped reading.
    pub fn finish(self) -> Result<()> {
        drop(self.queue);
        loop {
            let left = self.waiting.len();
            match self.done.recv_timeout(GRACE) {
                Ok(result) => return Ok(result.map_err(Unwritten)?),
                Err(RecvTimeoutError::Timeout)
                    if self.when_full == WhenFull::Wait || self.waiting.len() < left => {}
                Err(_) => {
                    log::warn!("standard output is not being read; its last reports are dropped");
                    return Ok(());
                }
            }
        }
    }
}
