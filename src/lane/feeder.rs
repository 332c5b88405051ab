//! Feeds frames into a lane. This is all the measuring that an lcore does.
//!
//! Packets are first staged, then hashed a stage at a time, so that each of the two loops is short
//! and keeps its constants in registers.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::{Lane, Loss};
use crate::measure::{Admitted, Classifier, Zoned};
use crate::packet::{Header, Link, Packet, Skip};
use crate::stats::{Stats, Tally};

/// Packets in a stage.
pub const STAGE: usize = 64;

pub struct Feeder {
    classifier: Arc<Classifier>,
    v4: Stage<u32>,
    v6: Stage<u128>,
    sink: Sink,
}

struct Stage<A> {
    packets: [Admitted<A>; STAGE],
    length: usize,
}

struct Sink {
    lane: Lane,
    tally: Arc<CachePadded<Tally>>,
    /// Packets measured and unmeasured in this slice.
    seen: u64,
    lost: u64,
}

impl Feeder {
    pub fn new(lane: Lane, classifier: Arc<Classifier>, stats: &Stats) -> Self {
        let sink = Sink { lane, tally: stats.new_tally(), seen: 0, lost: 0 };
        Self { classifier, v4: Stage::new(), v6: Stage::new(), sink }
    }

    pub fn lane(&mut self) -> &mut Lane {
        &mut self.sink.lane
    }

    #[inline(always)]
    pub fn feed<'a>(&mut self, link: Link, frames: impl IntoIterator<Item = &'a [u8]>) {
        let (classifier, sink) = (&*self.classifier, &mut self.sink);
        let (parser, mut packets) = (classifier.parser, 0);
        for frame in frames {
            packets += 1;
            let staged = match parser.parse_plain(link, frame) {
                Some(header) => self.v4.push(header, classifier, sink),
                None => parser.parse(link, frame).and_then(|packet| match packet {
                    Packet::V4(header) => self.v4.push(header, classifier, sink),
                    Packet::V6(header) => self.v6.push(header, classifier, sink),
                }),
            };
            if let Err(skip) = staged {
                sink.tally.skipped[skip as usize].add(1);
            }
        }
        sink.tally.packets.add(packets);
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn advance(&mut self, slice: u64) {
        self.settle();
        self.sink.lane.advance(slice);
    }

    fn settle(&mut self) {
        self.v4.flush(&self.classifier, &mut self.sink);
        self.v6.flush(&self.classifier, &mut self.sink);
        let Sink { lane, seen, lost, .. } = &mut self.sink;
        lane.lose(Loss::of(std::mem::take(lost), std::mem::take(seen)));
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.settle();
    }
}

impl<A: Zoned> Stage<A> {
    fn new() -> Self {
        Self { packets: [Admitted::default(); STAGE], length: 0 }
    }

    #[inline(always)]
    fn push(
        &mut self,
        header: Header<A>,
        classifier: &Classifier,
        sink: &mut Sink,
    ) -> Result<(), Skip> {
        self.packets[self.length % STAGE] = classifier.admit(header)?;
        self.length += 1;
        if self.length == STAGE {
            self.flush(classifier, sink);
        }
        Ok(())
    }

    #[inline(never)]
    fn flush(&mut self, classifier: &Classifier, sink: &mut Sink) {
        let packets = &self.packets[..std::mem::take(&mut self.length)];
        let count = packets.len() as u64;
        if count == 0 {
        } else if sink.lane.fill(|batch| classifier.record(packets, batch)) {
            sink.seen += count;
            sink.tally.counted.add(count);
        } else {
            sink.lost += count;
            sink.tally.unmeasured.add(count);
        }
    }
}
