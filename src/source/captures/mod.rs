//! Capture files as a source: several are replayed as one, by time, on their own clock.

mod file;
mod sinks;
mod split;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::flows::{Exporters, Flows};
use super::{Progress, Source, Wiring};
use crate::channel::WhenFull;
use crate::pipeline::{Reported, SourceProfile};
use crate::stats::loss::Loss;
use crate::support::threads;
use crate::support::time::{Slice, SliceLength};
use file::{BytesRead, CaptureFile, Start};
use sinks::{Export, FrameSink, Packets};
use split::Splitting;
pub use split::{SplitFiles, refuse_if_in_use};

/// A packet may be up to this many slices older than the current slice without making its windows
/// partial.
const LATE_SLICES: u64 = 2;

/// The source of `vate replay`: capture files, merged by time.
pub struct Captures {
    captures: Vec<CaptureFile>,
    /// The time of each unfinished capture's next packet, with the capture's index. The earliest
    /// comes first, and of equal times the capture that was given first.
    due: BinaryHeap<Reverse<(u64, usize)>>,
    /// The size of all the files together, or `None` if one is a stream.
    pub bytes: Option<u64>,
    /// The settings for flow export, if the captures are to be read as export rather than as
    /// traffic.
    pub flows: Option<Flows>,
    /// Where to write the frames that pass and those that are held back, if anywhere.
    pub split: Option<SplitFiles>,
    /// Whether a file was damaged before its first packet.
    is_damaged: bool,
    bytes_read: Option<BytesRead>,
    batches: usize,
    slice_length: SliceLength,
}

impl Captures {
    /// Looks at the start of each file, so that a wrong file is refused before any is replayed.
    pub fn open(paths: &[PathBuf], slice_length: SliceLength, batches: usize) -> Result<Self> {
        let mut all = Self {
            captures: Vec::new(),
            due: BinaryHeap::new(),
            bytes: Some(0),
            flows: None,
            split: None,
            is_damaged: false,
            bytes_read: None,
            batches,
            slice_length,
        };
        for path in paths {
            let mut capture = CaptureFile::new(path, LATE_SLICES * slice_length.nanos());
            let size = capture.size();
            all.bytes = all.bytes.zip(size).map(|(sum, size)| sum + size);
            if size == Some(0) && paths.len() > 1 {
                // A capture tool that rotates its files leaves an empty one when it has only just
                // begun it, so this is no error.
                log::warn!("{}: it is empty", capture.name());
                continue;
            }
            match capture.look_at_start()? {
                Start::Packet(time) => {
                    all.due.push(Reverse((time, all.captures.len())));
                    all.captures.push(capture);
                }
                Start::Nothing => log::warn!("{}: it holds no packets", capture.name()),
                Start::Damage => all.is_damaged = true,
            }
        }
        Ok(all)
    }

    /// Sets the callback that is told of the bytes that the replay reads.
    pub fn show_progress(&mut self, bytes_read: BytesRead) {
        self.bytes_read = Some(bytes_read);
    }

    /// Feeds every packet to `sink`, slice by slice. Stops early if the worker has gone.
    fn replay(mut self, sink: &mut impl FrameSink) -> Result<()> {
        let length = self.slice_length.nanos();
        let mut slice = None;
        while let Some(Reverse((time, index))) =
            self.due.pop().filter(|_| sink.meter().sender().is_connected())
        {
            if slice < Some(time / length) {
                slice = Some(time / length);
                sink.begin_slice(Slice(time / length));
            }
            if std::mem::take(&mut self.is_damaged) {
                sink.meter().sender().note_loss(Loss::Heavy);
            }
            // For counting, the order within a slice does not matter, so a capture is read to the slice's
            // end. Otherwise it is read until another capture's packet is due.
            let start = slice.unwrap_or(0) * length;
            let mut end = start.saturating_add(length - 1);
            if let Some(&Reverse((other, _))) = self.due.peek().filter(|_| sink.needs_order()) {
                end = other.clamp(start, end);
            }
            let next = self.captures[index].feed(sink, start..=end, &self.bytes_read)?;
            sink.check()?;
            self.due.extend(next.map(|time| Reverse((time, index))));
        }
        Ok(())
    }

    /// Starts the worker and a thread that replays into `sink`, and passes reports on until the
    /// end.
    fn run_into(self, mut sink: impl FrameSink, wiring: Wiring<'_>) -> Result<()> {
        let mut running = wiring.start(SourceProfile::default())?;
        running.announce_ready();
        let stats = running.stats.clone();
        let reader = threads::spawn("reader", move || {
            let result = self.replay(&mut sink);
            if result.is_err() {
                sink.meter().sender().note_loss(Loss::Heavy);
            }
            result.and(sink.finish(&stats))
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
        // The reader is joined only if the worker has not failed. Otherwise it might still be
        // waiting for a pipe.
        running.check_at_end(move || reader.join().map_err(|_| anyhow!("the reader crashed"))?);
        running.finish()
    }
}

impl Source for Captures {
    fn run(mut self, mut wiring: Wiring<'_>) -> Result<()> {
        let meter = wiring.meter("the reader", self.batches, WhenFull::Wait)?;
        if let Some(flows) = self.flows.take() {
            let exporters = Exporters::new(flows, self.slice_length, wiring.plan.sketch.slices);
            // A report on the last slice is to be on that of the last datagram.
            let goes_on = wiring.plan.reported == Reported::EverySlice && meter.has_rates();
            let slices_after_end = if goes_on { wiring.plan.sketch.slices.into() } else { 0 };
            let reassembly = Default::default();
            return self
                .run_into(Export { meter, exporters, reassembly, slices_after_end }, wiring);
        }
        let limiter = wiring.plan.report.alerts.has_limits().then(|| wiring.limiter());
        let packets = Packets::new(meter, limiter);
        match self.split.take() {
            Some(files) => self.run_into(Splitting::new(packets, files), wiring),
            None => self.run_into(packets, wiring),
        }
    }
}
