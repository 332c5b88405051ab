//! Measures frames, and sends the result to the worker. This is all the measuring that an lcore does.

use std::iter;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use wire::flow::Datagram;
use wire::packet::{FastPath, FirstBytes, LinkType, Packet, Parser, Skip};
use wire::packet::{inner_link, last_ether_type, parse_untagged_ipv4, parse_usual};

use super::ClassifierReceiver;
use super::addresses::FrameObserver;
use super::chunk::{CHUNK, Chunk, Family};
use super::classifier::{Classifier, Sorted};
use super::recorder::Recorder;
use super::sighter::{Details, Sighter};
use crate::channel::{BatchSender, Volume};
use crate::stats::loss::Loss;
use crate::stats::{PacketCounters, Stats};
use crate::support::time::Slice;

/// Of the frames that a meter is shown, it looks for a tunnel in each of the first so many, and then
/// in one of so many. It is a prime, so that traffic in a pattern cannot evade it.
const SPOT_CHECK_EVERY: u64 = 509;

pub struct Meter {
    v4: Box<Chunk<u32>>,
    v6: Box<Chunk<u128>>,
    sink: Sink,
    sighter: Sighter,
    /// Frames until the next that is looked at for a tunnel.
    until_spot_check: u64,
}

/// Where full chunks go.
struct Sink {
    classifier: Arc<Classifier>,
    sorted: Box<Sorted>,
    recorder: Box<Recorder>,
    sender: BatchSender,
    counters: Arc<CachePadded<PacketCounters>>,
    /// Packets measured, and those unmeasured or missed, in this slice.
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
        stats.has_match.store(classifier.has_match(), Relaxed);
        let sighter = Sighter::new(&classifier);
        let sink = Sink {
            sorted: classifier.new_sorted(),
            classifier,
            recorder: Box::default(),
            sender,
            counters: stats.new_packet_counters(),
            measured: 0,
            lost: 0,
        };
        Self { v4: Box::default(), v6: Box::default(), sink, sighter, until_spot_check: 1 }
    }

    pub fn sender(&mut self) -> &mut BatchSender {
        &mut self.sink.sender
    }

    #[inline(always)]
    pub fn feed<'a>(&mut self, link: LinkType, frames: impl IntoIterator<Item = &'a [u8]>) {
        self.feed_and_show(link, frames, &mut ());
    }

    /// Takes frames into chunks, in the tightest loop that will do. Each keeps all that it needs in registers.
    #[inline(always)]
    pub(super) fn feed_and_show<'a>(
        &mut self,
        link: LinkType,
        frames: impl IntoIterator<Item = &'a [u8]>,
        observer: &mut impl FrameObserver,
    ) {
        let mut frames = frames.into_iter();
        let mut path = self.sink.classifier.parser.fast_path(link);
        loop {
            let stop = match path {
                Some(FastPath::UntaggedIpv4) => self.take_untagged_ipv4(&mut frames, observer),
                Some(FastPath::Usual) => self.take_usual::<false>(&mut frames, observer),
                Some(FastPath::UsualWithTransport) => {
                    self.take_usual::<true>(&mut frames, observer)
                }
                None => frames.next().map_or(Stop::NoMoreFrames, Stop::Unusual),
            };
            match stop {
                Stop::NoMoreFrames => return,
                Stop::ChunkIsFull => {}
                // Where one frame is tagged or IPv6, more will be.
                Stop::Unusual(frame) if path == Some(FastPath::UntaggedIpv4) => {
                    path = Some(FastPath::Usual);
                    if let Stop::Unusual(frame) =
                        self.take_usual::<false>(&mut iter::once(frame), observer)
                    {
                        self.take_any(link, frame, observer);
                    }
                }
                Stop::Unusual(frame) => self.take_any(link, frame, observer),
            }
            self.flush_full_chunks();
        }
    }

    /// The same for a source that has one frame at a time, and would pay for the choice of a loop with each.
    #[inline(always)]
    pub fn feed_one(&mut self, link: LinkType, frame: &[u8]) {
        // The frame that fills the chunk goes the slow way, which flushes it.
        if self.sink.classifier.parser.fast_path(link) == Some(FastPath::UntaggedIpv4)
            && self.v4.length < CHUNK - 1
            && let Some(addresses) = parse_untagged_ipv4(frame)
        {
            self.v4.wire[self.v4.length] = *addresses;
            self.v4.length += 1;
        } else {
            self.feed_one_slowly(link, frame);
        }
    }

    #[inline(never)]
    fn feed_one_slowly(&mut self, link: LinkType, frame: &[u8]) {
        self.feed(link, [frame]);
    }

    #[inline(always)]
    fn flush_full_chunks(&mut self) {
        if self.v4.length == CHUNK {
            self.sink.flush(&mut self.v4);
        }
        if self.v6.length == CHUNK {
            self.sink.flush(&mut self.v6);
        }
    }

    /// For a source that has headers in place of frames: takes one that stands for so much traffic, and
    /// sights it too. `bytes` is its start, if that is known.
    #[inline]
    pub fn take_header(&mut self, packet: Packet, volume: Volume, bytes: Option<&FirstBytes>) {
        match packet {
            Packet::V4(header) => self.v4.push(header),
            Packet::V6(header) => self.v6.push(header),
        }
        self.flush_full_chunks();
        if self.wants_sightings() {
            let details = Details { bytes: *bytes.unwrap_or(&FirstBytes::NONE), volume, one_in: 1 };
            self.sighter.take(packet, details, &self.sink.classifier, &mut self.sink.sender);
        }
    }

    /// It knows the tunnels that are listed.
    pub fn parser(&self) -> &Parser {
        &self.sink.classifier.parser
    }

    #[inline(always)]
    fn take_untagged_ipv4<'a>(
        &mut self,
        frames: &mut impl Iterator<Item = &'a [u8]>,
        observer: &mut impl FrameObserver,
    ) -> Stop<'a> {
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
        observer.see_ipv4(chunk.wire.get(chunk.length..length).unwrap_or_default());
        chunk.length = length;
        stop
    }

    /// Copies each packet to both chunks, and keeps it in the one of its family.
    #[inline(always)]
    fn take_usual<'a, const WANTS_TRANSPORT: bool>(
        &mut self,
        frames: &mut impl Iterator<Item = &'a [u8]>,
        observer: &mut impl FrameObserver,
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
            let Some(ip) = parse_usual::<WANTS_TRANSPORT>(frame) else {
                break Stop::Unusual(frame);
            };
            observer.see_usual(&ip);
            v4.wire[v4_length % CHUNK] = *ip.v4_addresses;
            v6.wire[v6_length % CHUNK] = *ip.v6_addresses;
            if WANTS_TRANSPORT {
                v4.transport[v4_length % CHUNK] = ip.transport;
                v6.transport[v6_length % CHUNK] = ip.transport;
            }
            // As a difference, this takes fewer instructions than with `!ip.is_v6`.
            v4_length += 1 - usize::from(ip.is_v6);
            v6_length += usize::from(ip.is_v6);
        };
        v4.length = v4_length;
        v6.length = v6_length;
        stop
    }

    #[inline(never)]
    fn take_any(&mut self, link: LinkType, frame: &[u8], observer: &mut impl FrameObserver) {
        let packet = self.sink.classifier.parser.parse(link, frame);
        observer.see_any(packet.ok());
        match packet {
            Ok(Packet::V4(header)) => self.v4.push(header),
            Ok(Packet::V6(header)) => self.v6.push(header),
            Err(skip) => {
                let counters = &self.sink.counters;
                counters.packets.add(1);
                counters.skipped[skip as usize].add(1);
                if skip == Skip::UnknownLink {
                    counters.unknown_links.add(inner_link(link, frame).0.into(), 1);
                } else if skip == Skip::NotIp
                    && let Some(number) = last_ether_type(link, frame)
                {
                    counters.other_ether_types.add(number.into(), 1);
                }
            }
        }
    }

    /// For a source to show its frames, or a fair share of them. A few are looked at for flow export,
    /// and for a tunnel that is not listed, which the fast path would never notice.
    #[inline(always)]
    pub fn spot_check(&mut self, link: LinkType, frame: &[u8]) {
        self.until_spot_check -= 1;
        if self.until_spot_check == 0 {
            self.look_inside(link, frame);
        }
    }

    #[cold]
    fn look_inside(&mut self, link: LinkType, frame: &[u8]) {
        let counters = &self.sink.counters;
        let interval =
            || if counters.spot_checked.get() < SPOT_CHECK_EVERY { 1 } else { SPOT_CHECK_EVERY };
        let stands_for = interval();
        counters.spot_checked.add(stands_for);
        if let Some(tunnel) = self.sink.classifier.parser.unlisted_tunnel(link, frame) {
            counters.unlisted_tunnels.add(tunnel.to_number(), stands_for);
        }
        let datagram = self.parser().udp(link, frame).and_then(|part| part.whole());
        if datagram.is_some_and(|(_, payload)| Datagram::parse(payload).is_ok()) {
            counters.exports.add(stands_for);
        }
        self.until_spot_check = interval();
    }

    /// Whether there are alerts, for which [`Self::sight`] is to be called.
    #[inline(always)]
    pub fn wants_sightings(&self) -> bool {
        self.sink.classifier.wants_sightings()
    }

    /// Looks closely at a frame that has been fed. It costs several times as much, so a source may show
    /// only one frame in so many.
    #[inline(never)]
    pub fn sight(&mut self, link: LinkType, frame: &[u8], one_in: u32) {
        let Sink { classifier, sender, .. } = &mut self.sink;
        let Ok((packet, bytes)) = classifier.parser.parse_all(link, frame) else { return };
        let packets = u64::from(one_in);
        let volume = Volume { packets, bytes: packets * u64::from(packet.transport().length) };
        self.sighter.take(packet, Details { bytes, volume, one_in }, classifier, sender);
    }

    /// For packets that a capture says were lost before it.
    #[cold]
    pub fn note_missed(&mut self, packets: u64) {
        let counted = &self.sink.counters.missed;
        counted.raise_to(counted.get().saturating_add(packets));
        self.sink.lost = self.sink.lost.saturating_add(packets);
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
        self.sighter.end_slice(&self.sink.classifier, &mut self.sink.sender);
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
        let Self { classifier, sorted, recorder, sender, counters, .. } = self;
        let admission = classifier.admit(chunk, sorted);
        counters.packets.add(chunk.length as u64);
        counters.skipped[Skip::Ignored as usize].add(admission.ignored as u64);
        counters.skipped[Skip::NotInside as usize].add(admission.not_inside as u64);
        counters.skipped[Skip::NoMeasure as usize].add(admission.no_measure as u64);

        let admitted = admission.admitted as u64;
        if admitted > 0 {
            let is_overloaded = sender.is_running_out();
            let mut is_measured = false;
            sender.fill(|batch| {
                let was_shed = classifier.record(chunk, sorted, is_overloaded, recorder, batch);
                is_measured = !was_shed;
            });
            if is_measured {
                self.measured += admitted;
                counters.counted.add(admitted);
            } else {
                self.lost = self.lost.saturating_add(admitted);
                counters.unmeasured.add(admitted);
            }
        }
        chunk.length = 0;
    }
}
