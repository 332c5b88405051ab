//! Feeds frames into a lane. This is all the measuring that an lcore does.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::{Lane, Loss};
use crate::measure::{Classifier, Ends, REFUSALS, STAGE, Stage, Zoned};
use crate::packet::{Header, Link, Packet};
use crate::stats::{Stats, Tally};

pub struct Feeder {
    v4: Box<Stage<u32>>,
    v6: Box<Stage<u128>>,
    sink: Sink,
}

/// Where full stages go.
struct Sink {
    classifier: Arc<Classifier>,
    ends: Box<Ends>,
    lane: Lane,
    tally: Arc<CachePadded<Tally>>,
    /// Packets measured and unmeasured in this slice.
    seen: u64,
    lost: u64,
}

impl Feeder {
    pub fn new(lane: Lane, classifier: Arc<Classifier>, stats: &Stats) -> Self {
        let sink = Sink {
            classifier,
            ends: Box::default(),
            lane,
            tally: stats.new_tally(),
            seen: 0,
            lost: 0,
        };
        Self { v4: Box::default(), v6: Box::default(), sink }
    }

    pub fn lane(&mut self) -> &mut Lane {
        &mut self.sink.lane
    }

    #[inline(always)]
    pub fn feed<'a>(&mut self, link: Link, frames: impl IntoIterator<Item = &'a [u8]>) {
        let (parser, mut frames) = (self.sink.classifier.parser, frames.into_iter());
        loop {
            // Plain frames are staged in a loop of their own, which keeps all it needs in registers.
            let (stage, mut other) = (&mut *self.v4, None);
            let mut length = stage.length;
            while length < STAGE && other.is_none() {
                let Some(frame) = frames.next() else { return stage.length = length };
                match parser.parse_plain(link, frame) {
                    Some(header) => {
                        (stage.source[length], stage.destination[length]) =
                            (header.source, header.destination);
                        length += 1;
                    }
                    None => other = Some(frame),
                }
            }
            stage.length = length;
            match other {
                Some(frame) => self.feed_other(link, frame),
                None => self.sink.flush(stage),
            }
        }
    }

    fn feed_other(&mut self, link: Link, frame: &[u8]) {
        match self.sink.classifier.parser.parse(link, frame) {
            Ok(Packet::V4(header)) => self.sink.stage(header, &mut self.v4),
            Ok(Packet::V6(header)) => self.sink.stage(header, &mut self.v6),
            Err(skip) => {
                self.sink.tally.packets.add(1);
                self.sink.tally.skipped[skip as usize].add(1);
            }
        }
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn advance(&mut self, slice: u64) {
        self.settle();
        self.sink.lane.advance(slice);
    }

    /// Goes on with other prefixes or thresholds.
    pub fn retune(&mut self, classifier: Arc<Classifier>) {
        self.settle();
        self.sink.classifier = classifier;
    }

    fn settle(&mut self) {
        self.sink.flush(&mut self.v4);
        self.sink.flush(&mut self.v6);
        let Sink { lane, seen, lost, .. } = &mut self.sink;
        lane.lose(Loss::of(std::mem::take(lost), std::mem::take(seen)));
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.settle();
    }
}

impl Sink {
    #[inline(always)]
    fn stage<A: Zoned>(&mut self, header: Header<A>, stage: &mut Stage<A>) {
        let place = stage.length % STAGE;
        (stage.source[place], stage.destination[place]) = (header.source, header.destination);
        stage.transport[place] = header.transport;
        stage.length += 1;
        if stage.length == STAGE {
            self.flush(stage);
        }
    }

    #[inline(never)]
    fn flush<A: Zoned>(&mut self, stage: &mut Stage<A>) {
        let mut admitted = stage.length as u64;
        self.tally.packets.add(admitted);
        for (skip, refused) in REFUSALS.into_iter().zip(self.classifier.admit(stage)) {
            self.tally.skipped[skip as usize].add(refused.into());
            admitted -= u64::from(refused);
        }
        if admitted == 0
            || self.lane.fill(|batch| self.classifier.record(stage, &mut self.ends, batch))
        {
            self.seen += admitted;
            self.tally.counted.add(admitted);
        } else {
            self.lost += admitted;
            self.tally.unmeasured.add(admitted);
        }
        stage.length = 0;
    }
}
