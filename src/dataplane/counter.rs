//! Counts a chunk of packets into a batch, and keeps account of what became of each packet.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use wire::packet::Skip;

use super::chunk::{Chunk, Family};
use super::classifier::{Classifier, Sorted};
use super::recorder::Recorder;
use crate::channel::BatchSender;
use crate::stats::PacketCounters;
use crate::stats::loss::Loss;

pub struct ChunkCounter {
    /// Scratch space for the classifier's two steps.
    sorted: Box<Sorted>,
    recorder: Box<Recorder>,
    counters: Arc<CachePadded<PacketCounters>>,
    /// The packets that were counted in full since the loss was last taken.
    measured: u64,
    /// The packets that were shed, unmeasured or missed in that time.
    lost: u64,
}

impl ChunkCounter {
    pub fn new(classifier: &Classifier, counters: Arc<CachePadded<PacketCounters>>) -> Self {
        let sorted = classifier.new_sorted();
        Self { sorted, recorder: Box::default(), counters, measured: 0, lost: 0 }
    }

    /// Adds the items and samples of a chunk's packets to the sender's batch, and empties the chunk.
    #[inline(never)]
    pub fn count<A: Family>(
        &mut self,
        chunk: &mut Chunk<A>,
        classifier: &Classifier,
        sender: &mut BatchSender,
    ) {
        let Self { sorted, recorder, counters, .. } = self;
        let tally = classifier.sort(chunk, sorted);
        counters.packets.add(chunk.length as u64);
        counters.skipped[Skip::Ignored as usize].add(tally.ignored as u64);
        counters.skipped[Skip::NotInside as usize].add(tally.not_inside as u64);
        counters.skipped[Skip::NoMeasure as usize].add(tally.no_measure as u64);

        let to_count = tally.counted as u64;
        if to_count > 0 {
            let is_overloaded = sender.is_running_out();
            // If the worker holds every batch, `fill` does nothing, and this stays false.
            let mut is_measured = false;
            sender.fill(|batch| {
                let was_shed = classifier.record(chunk, sorted, is_overloaded, recorder, batch);
                is_measured = !was_shed;
            });
            if is_measured {
                self.measured += to_count;
                counters.counted.add(to_count);
            } else {
                self.lost = self.lost.saturating_add(to_count);
                counters.unmeasured.add(to_count);
            }
        }
        chunk.length = 0;
    }

    /// Notes packets that were lost before they reached the source.
    #[cold]
    pub fn note_missed(&mut self, packets: u64) {
        let missed = &self.counters.missed;
        missed.raise_to(missed.get().saturating_add(packets));
        self.lost = self.lost.saturating_add(packets);
    }

    /// Returns how much has been lost since the last call.
    pub fn take_loss(&mut self) -> Loss {
        Loss::of(std::mem::take(&mut self.lost), std::mem::take(&mut self.measured))
    }

    pub fn begin_slice(&mut self) {
        self.recorder.forget_samples();
    }
}
