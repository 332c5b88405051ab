//! Measures frames, and sends the result to the worker. This is all the measuring that an lcore does.

use std::iter;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::ClassifierReceiver;
use super::chunk::{CHUNK, Chunk, Family};
use super::classifier::Classifier;
use super::directions::Directions;
use super::recorder::Recorder;
use crate::channel::BatchSender;
use crate::loss::Loss;
use crate::stats::{PacketCounters, Stats};
use crate::time::Slice;
use crate::wire::packet::{FastPath, LinkType, Packet, Skip, parse_untagged_ipv4, parse_usual};

pub struct Meter {
    v4: Box<Chunk<u32>>,
    v6: Box<Chunk<u128>>,
    sink: Sink,
}

/// Where full chunks go.
struct Sink {
    classifier: Arc<Classifier>,
    directions: Box<Directions>,
    recorder: Box<Recorder>,
    sender: BatchSender,
    counters: Arc<CachePadded<PacketCounters>>,
    /// Packets measured and unmeasured in this slice.
    measured: u64,
    lost: u64,
}

/// Why a loop over frames stopped.
enum Stop<'a> {
    NoMoreFrames,
    ChunkIsFull,
    /// It is for a more general loop.
    Unusual(&'a [u8]),
}

impl Meter {
    pub(super) fn new(sender: BatchSender, classifier: Arc<Classifier>, stats: &Stats) -> Self {
        let sink = Sink {
            classifier,
            directions: Box::default(),
            recorder: Box::default(),
            sender,
            counters: stats.new_packet_counters(),
            measured: 0,
            lost: 0,
        };
        Self { v4: Box::default(), v6: Box::default(), sink }
    }

    pub fn sender(&mut self) -> &mut BatchSender {
        &mut self.sink.sender
    }

    /// Takes frames into chunks, in the tightest loop that will do. Each keeps all that it needs in registers.
    #[inline(always)]
    pub fn feed<'a>(&mut self, link: LinkType, frames: impl IntoIterator<Item = &'a [u8]>) {
        let mut frames = frames.into_iter();
        let mut path = self.sink.classifier.parser.fast_path(link);
        loop {
            let stop = match path {
                Some(FastPath::UntaggedIpv4) => self.take_untagged_ipv4(&mut frames),
                Some(FastPath::Usual) => self.take_usual::<false>(&mut frames),
                Some(FastPath::UsualWithPorts) => self.take_usual::<true>(&mut frames),
                None => frames.next().map_or(Stop::NoMoreFrames, Stop::Unusual),
            };
            match stop {
                Stop::NoMoreFrames => return,
                Stop::ChunkIsFull => {}
                // Where one frame is tagged or IPv6, more will be.
                Stop::Unusual(frame) if path == Some(FastPath::UntaggedIpv4) => {
                    path = Some(FastPath::Usual);
                    if let Stop::Unusual(frame) = self.take_usual::<false>(&mut iter::once(frame)) {
                        self.take_any(link, frame);
                    }
                }
                Stop::Unusual(frame) => self.take_any(link, frame),
            }
            if self.v4.length == CHUNK {
                self.sink.flush(&mut self.v4);
            }
            if self.v6.length == CHUNK {
                self.sink.flush(&mut self.v6);
            }
        }
    }

    #[inline(always)]
    fn take_untagged_ipv4<'a>(&mut self, frames: &mut impl Iterator<Item = &'a [u8]>) -> Stop<'a> {
        let chunk = &mut *self.v4;
        let mut length = chunk.length;
        let stop = loop {
            let Some(room) = chunk.wire.get_mut(length) else { break Stop::ChunkIsFull };
            let Some(frame) = frames.next() else { break Stop::NoMoreFrames };
            match parse_untagged_ipv4(frame) {
                Some(addresses) => *room = *addresses,
                None => break Stop::Unusual(frame),
            }
            length += 1;
        };
        chunk.length = length;
        stop
    }

    /// Copies each packet to both chunks, and keeps it in the one of its family.
    #[inline(always)]
    fn take_usual<'a, const WANTS_PORTS: bool>(
        &mut self,
        frames: &mut impl Iterator<Item = &'a [u8]>,
    ) -> Stop<'a> {
        let v4 = &mut *self.v4;
        let v6 = &mut *self.v6;
        let mut v4_length = v4.length;
        let mut v6_length = v6.length;
        let stop = loop {
            if v4_length | v6_length >= CHUNK {
                break Stop::ChunkIsFull;
            }
            let Some(frame) = frames.next() else { break Stop::NoMoreFrames };
            let Some(ip) = parse_usual::<WANTS_PORTS>(frame) else { break Stop::Unusual(frame) };
            v4.wire[v4_length % CHUNK] = *ip.v4_addresses;
            v6.wire[v6_length % CHUNK] = *ip.v6_addresses;
            if WANTS_PORTS {
                v4.transport[v4_length % CHUNK] = ip.transport;
                v6.transport[v6_length % CHUNK] = ip.transport;
            }
            v4_length += usize::from(!ip.is_v6);
            v6_length += usize::from(ip.is_v6);
        };
        v4.length = v4_length;
        v6.length = v6_length;
        stop
    }

    #[inline(never)]
    fn take_any(&mut self, link: LinkType, frame: &[u8]) {
        match self.sink.classifier.parser.parse(link, frame) {
            Ok(Packet::V4(header)) => self.v4.push(header),
            Ok(Packet::V6(header)) => self.v6.push(header),
            Err(skip) => {
                self.sink.counters.packets.add(1);
                self.sink.counters.skipped[skip as usize].add(1);
            }
        }
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn begin_slice(&mut self, slice: Slice) {
        self.flush();
        self.sink.recorder.forget_samples();
        self.sink.sender.begin_slice(slice);
    }

    /// Goes on with other prefixes or thresholds, if a reload has sent any.
    #[inline]
    pub fn update(&mut self, updates: &ClassifierReceiver) {
        if !updates.is_empty()
            && let Ok(classifier) = updates.try_recv()
        {
            self.flush();
            self.sink.classifier = classifier;
        }
    }

    /// Measures the packets that wait, and tells the sender of the loss so far.
    fn flush(&mut self) {
        self.sink.flush(&mut self.v4);
        self.sink.flush(&mut self.v6);
        let Sink { sender, measured, lost, .. } = &mut self.sink;
        sender.note_loss(Loss::of(std::mem::take(lost), std::mem::take(measured)));
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.flush();
    }
}

impl Sink {
    /// Measures a chunk's packets, and empties it.
    #[inline(never)]
    fn flush<A: Family>(&mut self, chunk: &mut Chunk<A>) {
        let Self { classifier, directions, recorder, sender, counters, .. } = self;
        let admission = classifier.admit(chunk, directions);
        counters.packets.add(chunk.length as u64);
        counters.skipped[Skip::Ignored as usize].add(admission.ignored as u64);
        counters.skipped[Skip::NotInside as usize].add(admission.not_inside as u64);
        counters.skipped[Skip::NoMeasure as usize].add(admission.no_measure as u64);

        let admitted = admission.admitted as u64;
        if admitted > 0 {
            let is_overloaded = sender.is_running_out();
            let mut is_measured = false;
            sender.fill(|batch| {
                let was_shed = classifier.record(chunk, directions, is_overloaded, recorder, batch);
                is_measured = !was_shed;
            });
            if is_measured {
                self.measured += admitted;
                counters.counted.add(admitted);
            } else {
                self.lost += admitted;
                counters.unmeasured.add(admitted);
            }
        }
        chunk.length = 0;
    }
}
