//! One capture of a replay: opening it, feeding a slice of it, and telling of what is wrong with
//! it.

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use wire::capture::{CaptureReader, Fault, Oddity, Timeline};

use super::sinks::FrameSink;
use crate::stats::loss::Loss;
use crate::support::words::quoted;

/// A callback that is told how many more bytes have been read from the files.
pub type BytesRead = Arc<dyn Fn(u64) + Send + Sync>;

/// A file that reports each read to `bytes_read`.
struct Counted<R> {
    file: R,
    bytes_read: Option<BytesRead>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        if let Some(bytes_read) = &self.bytes_read {
            bytes_read(read as u64);
        }
        Ok(read)
    }
}

/// The kinds of warning, each of which is logged at most once for a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Warning {
    Stray,
    SteppedBack,
    Late,
    LossesInTotal,
}

/// What a capture has at its start.
pub enum Start {
    /// The capture's first packet has this time, in Unix nanoseconds.
    Packet(u64),
    /// The capture is valid, and holds no packets.
    Nothing,
    /// The capture is damaged before its first packet.
    Damage,
}

/// One capture: a file, a pipe, or standard input if the path is "-".
pub struct CaptureFile {
    path: PathBuf,
    /// The reader, while the capture is open. A file stays closed until its time comes, so that
    /// hundreds cost no more than one.
    timeline: Option<Timeline>,
    /// The nanoseconds by which a packet can be late without making its windows partial.
    just_late: u64,
    warned: Vec<Warning>,
}

impl CaptureFile {
    pub fn new(path: &Path, just_late: u64) -> Self {
        Self { path: path.into(), timeline: None, just_late, warned: Vec::new() }
    }

    /// Returns what messages call the capture.
    pub fn name(&self) -> String {
        if self.path == *"-" { "standard input".into() } else { self.path.display().to_string() }
    }

    /// Returns the file's size in bytes, or `None` if it is not a regular file.
    pub fn size(&self) -> Option<u64> {
        let metadata = self.path.metadata().ok().filter(|file| file.is_file() && self.path != *"-");
        metadata.map(|file| file.len())
    }

    fn open(&self, bytes_read: Option<BytesRead>) -> Result<Timeline, Fault> {
        let source: Box<dyn Read + Send> = match self.path == *"-" {
            true => Box::new(io::stdin()),
            false => Box::new(Counted { file: File::open(&self.path)?, bytes_read }),
        };
        CaptureReader::new(source).map(|reader| Timeline::new(reader, self.just_late))
    }

    /// Finds the time of the first packet, without consuming that packet. A regular file is then
    /// closed again, but a stream stays open, since it cannot be read twice.
    pub fn look_at_start(&mut self) -> Result<Start> {
        let first =
            self.open(None).and_then(|timeline| self.timeline.insert(timeline).read(|_| false));
        let start = match first {
            Ok(Some(time)) => Start::Packet(time),
            Ok(None) => Start::Nothing,
            Err(fault) => self.tolerate(fault).map(|()| Start::Damage)?,
        };
        if self.size().is_some() {
            self.timeline = None;
        }
        Ok(start)
    }

    /// Feeds the packets up to the end of `slice`, which is a span of Unix nanoseconds from the start
    /// of a slice. Returns the time of the next packet,
    /// or `None` if the capture has ended or is damaged.
    ///
    /// A packet from before the slice counts too. If it is more than `just_late` before, the slice
    /// is charged with a loss.
    pub fn feed(
        &mut self,
        sink: &mut impl FrameSink,
        slice: RangeInclusive<u64>,
        bytes_read: &Option<BytesRead>,
    ) -> Result<Option<u64>> {
        let mut timeline = match self.timeline.take() {
            Some(timeline) => timeline,
            None => self.open(bytes_read.clone()).with_context(|| self.name())?,
        };
        let mut earliest = slice.start().saturating_sub(self.just_late);
        let latest = *slice.end();
        let mut has_total = false;
        let next = loop {
            let next = timeline.read(
                #[inline(always)]
                |frame| {
                    let is_in_time =
                        frame.time <= latest && (frame.time >= earliest || frame.time == 0);
                    let is_due = is_in_time && sink.meter().sender().is_connected();
                    if frame.missed.packets > 0 {
                        // A running total covers the time before its frame, and so this slice too,
                        // even if the frame is not due yet.
                        has_total |= frame.missed.is_from_total;
                        sink.meter().note_missed(if is_due { frame.missed.packets } else { 0 });
                    }
                    if is_due {
                        sink.take(frame);
                    }
                    is_due
                },
            );
            match next {
                // The packet was refused for being too late. Note that once, and then let this
                // packet and any like it through.
                Ok(Some(time)) if (1..earliest).contains(&time) => {
                    sink.meter().sender().note_loss(Loss::Light);
                    self.tell_of_late(timeline.offset(), timeline.now().max(*slice.start()) - time);
                    earliest = 0;
                }
                next => break next,
            }
        };
        for oddity in std::mem::take(&mut timeline.oddities) {
            self.tell_of(oddity);
            if oddity.leaves_doubt() {
                sink.meter().sender().note_loss(Loss::Light);
            }
        }
        if !matches!(next, Ok(Some(_))) {
            let at_end = timeline.reader.untold_losses();
            sink.meter().note_missed(at_end.packets);
            has_total |= at_end.is_from_total;
        }
        if has_total {
            sink.meter().sender().note_loss(Loss::Light);
            let text = "statistics count lost packets, and do not say when; earlier windows may \
                lack them too";
            self.warn(Warning::LossesInTotal, timeline.offset(), text);
        }
        self.timeline = Some(timeline);

        match next {
            Ok(Some(time)) => return Ok(Some(time)),
            Ok(None) => {}
            Err(fault) => {
                self.tolerate(fault)?;
                sink.meter().sender().note_loss(Loss::Heavy);
            }
        }
        self.timeline = None;
        Ok(None)
    }

    fn tell_of(&mut self, oddity: Oddity) {
        match oddity {
            Oddity::Stray { offset, by } => self.warn(
                Warning::Stray,
                offset,
                &format!(
                    "a packet is stamped {} ahead of those after it, and counts with them, as \
                     any more such do; if its stamp is right, sort the file with reordercap",
                    span(by)
                ),
            ),
            Oddity::SteppedBack { offset, by } => self.warn(
                Warning::SteppedBack,
                offset,
                &format!(
                    "the clock steps back by {}, and time goes on from where it was; if these are \
                     two captures of the same time, give them as two files, or sort the file with \
                     reordercap",
                    span(by)
                ),
            ),
            Oddity::Returned => {}
        }
    }

    /// Warns of the packet at `offset`, which is `by` nanoseconds late.
    fn tell_of_late(&mut self, offset: u64, by: u64) {
        let text = format!(
            "a packet is stamped about {} before those around it, and counts with them, as any more \
             such do, in windows that are partial; if its stamp is right, sort the file with \
             reordercap",
            span(by)
        );
        self.warn(Warning::Late, offset, &text);
    }

    /// Logs a warning, unless this file has already had one of that kind.
    fn warn(&mut self, kind: Warning, offset: u64, text: &str) {
        if !self.warned.contains(&kind) {
            self.warned.push(kind);
            log::warn!("{}: at offset {offset} {text}", self.name());
        }
    }

    /// Warns of damage and returns `Ok`, so that the other captures go on. Any other fault is
    /// returned as an error.
    fn tolerate(&self, fault: Fault) -> Result<()> {
        let name = self.name();
        match fault {
            Fault::NotACapture(_) => bail!("{name}: {fault}"),
            Fault::Foreign { command, .. } => {
                let file = quoted(&self.path.to_string_lossy());
                bail!("{name}: {fault}; run: {}", command.replace("FILE", &file))
            }
            // An error without an OS code comes from a decompressor, and counts as damage.
            Fault::Unreadable(error) if error.raw_os_error().is_some() => {
                Err(anyhow!(error)).with_context(|| format!("cannot read {name}"))
            }
            _ => {
                let offset = self.timeline.as_ref().map_or(0, Timeline::offset);
                log::warn!(
                    "{name}: damaged at offset {offset}: {fault}; the packets before that are counted"
                );
                Ok(())
            }
        }
    }
}

/// Formats a duration in whole seconds, or in milliseconds if it is under a second.
fn span(nanos: u64) -> impl std::fmt::Display {
    let exact = Duration::from_nanos(nanos);
    humantime::format_duration(match exact.as_secs() {
        0 => Duration::from_millis(exact.as_millis() as u64),
        seconds => Duration::from_secs(seconds),
    })
}
