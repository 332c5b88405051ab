//! Capture files as a source: several are replayed as one, by time, on their own clock.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};

use super::{Progress, Source, Wiring};
use crate::channel::WhenFull;
use crate::dataplane::Meter;
use crate::loss::Loss;
use crate::pipeline::SourceProfile;
use crate::stats::Stats;
use crate::threads;
use crate::time::{Slice, SliceLength};
use crate::wire::capture::{CaptureReader, Fault};
use crate::wire::packet::{LinkType, Skip};

/// Is told how many more bytes have been read from the files.
pub type BytesRead = Arc<dyn Fn(u64) + Send + Sync>;

struct Capture {
    path: PathBuf,
    /// A file is closed until its time comes, so that hundreds cost no more than one.
    reader: Option<CaptureReader>,
}

pub struct Captures {
    captures: Vec<Capture>,
    /// By the time of each one's next packet, and then by the order given.
    due: BinaryHeap<Reverse<(u64, usize)>>,
    /// Of all the files; `None` if one is a stream.
    pub bytes: Option<u64>,
    /// Of the first packet.
    link: Option<LinkType>,
    /// Whether a file was damaged before its first packet.
    is_damaged: bool,
    bytes_read: Option<BytesRead>,
    batches: usize,
}

fn is_stdin(path: &Path) -> bool {
    path == "-"
}

fn name(path: &Path) -> String {
    if is_stdin(path) { "standard input".into() } else { path.display().to_string() }
}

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

fn open(path: &Path, bytes_read: Option<BytesRead>) -> Result<CaptureReader, Fault> {
    match is_stdin(path) {
        true => CaptureReader::new(Box::new(io::stdin())),
        false => CaptureReader::new(Box::new(Counted { file: File::open(path)?, bytes_read })),
    }
}

/// Warns of damage, after which the other captures go on; any other fault is an error.
fn tolerate(path: &Path, offset: u64, fault: Fault) -> Result<()> {
    match fault {
        Fault::NotACapture(_) => bail!("{}: {fault}", name(path)),
        // A decoder's complaints have no code of the system's.
        Fault::Unreadable(error) if error.raw_os_error().is_some() => {
            Err(anyhow!(error)).with_context(|| format!("cannot read {}", name(path)))
        }
        _ => {
            log::warn!(
                "{}: damaged at offset {offset}: {fault}; the packets before that are counted",
                name(path)
            );
            Ok(())
        }
    }
}

impl Captures {
    /// Looks at the start of each, so that a wrong file is refused before any is replayed.
    pub fn open(paths: &[PathBuf], batches: usize) -> Result<Self> {
        let mut all = Self {
            captures: Vec::new(),
            due: BinaryHeap::new(),
            bytes: Some(0),
            link: None,
            is_damaged: false,
            bytes_read: None,
            batches,
        };
        for path in paths {
            let metadata = path.metadata().ok().filter(|file| file.is_file() && !is_stdin(path));
            let size = metadata.map(|file| file.len());
            all.bytes = all.bytes.zip(size).map(|(sum, size)| sum + size);
            if size == Some(0) && paths.len() > 1 {
                // As a rotation leaves one that it has only just begun.
                log::warn!("{}: it is empty", name(path));
                continue;
            }
            let mut offset = 0;
            let first = open(path, None).and_then(|mut reader| {
                let time = reader.read(|frame| {
                    all.link.get_or_insert(frame.link);
                    false
                });
                offset = reader.offset();
                Ok(time?.map(|time| (time, reader)))
            });
            match first {
                Ok(Some((time, reader))) => {
                    all.due.push(Reverse((time, all.captures.len())));
                    all.captures.push(Capture {
                        path: path.clone(),
                        reader: size.is_none().then_some(reader),
                    });
                }
                Ok(None) => log::warn!("{}: it holds no packets", name(path)),
                Err(fault) => {
                    tolerate(path, offset, fault)?;
                    all.is_damaged = true;
                }
            }
        }
        Ok(all)
    }

    pub fn show_progress(&mut self, bytes_read: BytesRead) {
        self.bytes_read = Some(bytes_read);
    }

    /// Feeds every packet, or as many as the worker takes.
    fn replay(mut self, meter: &mut Meter, slice_length: SliceLength) -> Result<()> {
        let length = slice_length.nanos();
        // The last nanosecond of the slice being filled.
        let mut slice_end = None;
        while let Some(Reverse((time, index))) = self.due.pop() {
            if slice_end < Some(time) {
                meter.begin_slice(Slice(time / length));
                slice_end = Some((time - time % length).saturating_add(length - 1));
            }
            if std::mem::take(&mut self.is_damaged) {
                meter.sender().note_loss(Loss::Heavy);
            }
            // Within a slice the order does not matter, so a capture is read to the slice's end.
            let until = slice_end.unwrap_or(time);
            let Capture { path, reader } = &mut self.captures[index];
            let open = match reader {
                Some(reader) => reader,
                None => {
                    reader.insert(open(path, self.bytes_read.clone()).with_context(|| name(path))?)
                }
            };
            let next = open.read(
                #[inline(always)]
                |frame| {
                    let is_due = frame.time <= until && meter.sender().is_connected();
                    if is_due {
                        meter.feed(frame.link, [frame.bytes]);
                    }
                    is_due
                },
            );
            match next {
                _ if !meter.sender().is_connected() => break,
                Ok(Some(time)) => self.due.push(Reverse((time, index))),
                Ok(None) => *reader = None,
                Err(fault) => {
                    tolerate(path, open.offset(), fault)?;
                    meter.sender().note_loss(Loss::Heavy);
                    *reader = None;
                }
            }
        }
        Ok(())
    }
}

impl Source for Captures {
    fn run(self, mut wiring: Wiring<'_>) -> Result<()> {
        let slice_length = wiring.plan.report.slice_length;
        let first_link = self.link;
        let mut meter = wiring.meter("the reader", self.batches, WhenFull::Wait)?;
        let mut running = wiring.start(SourceProfile::default())?;
        running.announce_ready();
        let reader = threads::spawn("reader", move || {
            let result = self.replay(&mut meter, slice_length);
            if result.is_err() {
                meter.sender().note_loss(Loss::Heavy);
            }
            result
        })?;
        loop {
            match running.pass_on_report(None) {
                Progress::Reported | Progress::NothingYet => {}
                Progress::WorkerEnded => break,
                Progress::Interrupted => {
                    running.stop_worker();
                    return running.finish();
                }
            }
        }
        // This is asked only if the worker has not failed: the reader might still wait for a pipe.
        let stats = running.stats.clone();
        running.check_at_end(move || {
            reader.join().map_err(|_| anyhow!("the reader crashed"))??;
            require_known_link(first_link, &stats)
        });
        running.finish()
    }
}

fn require_known_link(first: Option<LinkType>, stats: &Stats) -> Result<()> {
    let totals = stats.totals();
    match first {
        Some(LinkType(number)) if totals.skipped(Skip::UnknownLink) == totals.packets => {
            bail!("no packet is on a link type that vate knows; the first is on link type {number}")
        }
        _ => Ok(()),
    }
}
