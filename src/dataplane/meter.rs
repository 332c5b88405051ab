//! The three steps by which a source measures frames: parse, count and sample.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sketch::simd::{set_bits, with_simd};
use wire::packet::{Depth, FirstBytes, Headers, LinkType, Packet, Parser};

use super::chunk::Chunk;
use super::classifier::Classifier;
use super::counter::ChunkCounter;
use super::inspector::Inspector;
use super::sampler::{Extent, PacketSampler, Sample};
use crate::channel::{BatchSender, Taker};
use crate::stats::Stats;
use crate::support::time::Slice;

/// Measures one source's frames, and sends the result to the worker.
pub struct Meter {
    /// A reload hands over a new one.
    classifier: Taker<Arc<Classifier>>,
    inspector: Inspector,
    /// The packets that wait to be counted.
    v4: Box<Chunk<u32>>,
    v6: Box<Chunk<u128>>,
    counter: ChunkCounter,
    sampler: PacketSampler,
    sender: BatchSender,
}

impl Meter {
    /// `number` is the meter's place among the worker's.
    pub(super) fn new(
        sender: BatchSender,
        classifier: Taker<Arc<Classifier>>,
        number: usize,
        stats: &Stats,
    ) -> Self {
        let first = classifier.current();
        stats.has_match.store(first.has_match(), Relaxed);
        let counters = stats.new_packet_counters();
        Self {
            inspector: Inspector::new(counters.clone()),
            v4: Box::default(),
            v6: Box::default(),
            counter: ChunkCounter::new(first, counters),
            sampler: PacketSampler::new(number as u64),
            classifier,
            sender,
        }
    }

    /// Returns the channel to the worker, for a source that has losses or pauses to tell of.
    #[inline(always)]
    pub fn sender(&mut self) -> &mut BatchSender {
        &mut self.sender
    }

    /// Returns the parser, which knows the listed tunnels.
    #[inline(always)]
    pub fn parser(&self) -> &Parser {
        &self.classifier.current().parser
    }

    /// Returns how deep frames must be parsed for [`Self::count`].
    #[inline(always)]
    pub fn depth(&self) -> Depth {
        self.classifier.current().depth()
    }

    /// Returns how deep frames must be parsed for [`Self::sample`]. `None` if there is neither a rate nor an
    /// alert, and so no use for that.
    #[inline(always)]
    pub fn sample_depth(&self) -> Option<Depth> {
        self.classifier.current().sample_depth()
    }

    pub fn is_inside(&self, address: IpAddr) -> bool {
        self.classifier.current().is_inside(address)
    }

    pub fn has_rates(&self) -> bool {
        self.classifier.current().sampled_measures().any(|measure| measure.unit.is_rate())
    }

    /// Fills `headers` from a burst of Ethernet frames. The `sampled` ones are parsed as deep as they can
    /// be. A frame without an IP header is counted as skipped, and goes no further.
    #[inline(always)]
    pub fn parse<'a>(
        &mut self,
        frames: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        depth: Depth,
        sampled: u32,
        headers: &mut Headers,
    ) {
        let link = LinkType::ETHERNET;
        let parser = &self.classifier.current().parser;
        if let Some(first) = frames.clone().next() {
            self.inspector.spot_check(parser, link, first);
        }
        let on_skip = |skip, frame: &[u8]| self.inspector.note_skipped(skip, link, frame);
        with_simd!(|_| parser.parse_burst(frames, depth, sampled, headers, on_skip));
    }

    /// Adds one frame of a capture to `headers`, which must not be full.
    #[inline(always)]
    pub fn parse_next(
        &mut self,
        link: LinkType,
        frame: &[u8],
        depth: Depth,
        headers: &mut Headers,
    ) {
        let parser = &self.classifier.current().parser;
        self.inspector.spot_check(parser, link, frame);
        if let Err(skip) = parser.parse_next(link, frame, depth, headers) {
            self.inspector.note_skipped(skip, link, frame);
        }
    }

    /// Counts every packet of a burst. The packets wait in a chunk until that is full or the slice ends.
    #[inline]
    pub fn count(&mut self, headers: &Headers) {
        let depth = self.depth();
        with_simd!(|simd| {
            self.v4.append(simd, headers, depth);
            self.v6.append(headers);
        });
        self.count_full_chunks();
    }

    /// Looks closely at some `frames` of a burst, for rates and for the evidence of alerts. This costs
    /// several times as much as counting, so a source may sample only one frame in `one_in`.
    #[inline(never)]
    pub fn sample(&mut self, headers: &Headers, frames: u32, one_in: u32) {
        for place in set_bits(frames & headers.ip_frames()) {
            let packet = headers.packet(place);
            let extent = Extent::of_packet(packet, one_in);
            let sample = Sample { bytes: &headers.first_bytes[place], extent, stands_for: one_in };
            self.sampler.take(packet, sample, self.classifier.current(), &mut self.sender);
        }
    }

    /// Counts and samples one header, for a source that has no frames, such as flow export. `extent` returns
    /// the traffic that the header stands for. `bytes` is the start of its packet, if that is known.
    #[inline]
    pub fn take_header(
        &mut self,
        packet: Packet,
        extent: impl FnOnce() -> Extent,
        bytes: Option<&FirstBytes>,
    ) {
        match packet {
            Packet::V4(header) => self.v4.push(header),
            Packet::V6(header) => self.v6.push(header),
        }
        self.count_full_chunks();
        if self.sample_depth().is_some() {
            let bytes = bytes.unwrap_or(&FirstBytes::NONE);
            let sample = Sample { bytes, extent: extent(), stands_for: 1 };
            self.sampler.take(packet, sample, self.classifier.current(), &mut self.sender);
        }
    }

    /// Returns whether flow records have traffic left for the slices to come.
    pub fn has_spread_flows(&self) -> bool {
        self.sampler.has_spread_flows()
    }

    /// Notes packets that were lost before they reached the source, as a capture can say.
    pub fn note_missed(&mut self, packets: u64) {
        self.counter.note_missed(packets);
    }

    /// Ends the slice being filled, and all others before `slice`.
    pub fn begin_slice(&mut self, slice: Slice) {
        self.flush();
        self.counter.begin_slice();
        self.sender.begin_slice(slice);
        self.sampler.begin_slice(&mut self.sender);
    }

    /// Goes on with other prefixes or thresholds, if a reload has handed any over. Call it between bursts.
    #[inline]
    pub fn follow_reload(&mut self) {
        if self.classifier.has_news() {
            // The waiting packets came under the old settings.
            self.flush();
            self.classifier.take_newest();
        }
    }

    #[inline(always)]
    fn count_full_chunks(&mut self) {
        if self.v4.is_full() {
            self.counter.count(&mut self.v4, self.classifier.current(), &mut self.sender);
        }
        if self.v6.is_full() {
            self.counter.count(&mut self.v6, self.classifier.current(), &mut self.sender);
        }
    }

    /// Sees to all packets that wait, and tells the sender of the loss so far.
    #[cold]
    fn flush(&mut self) {
        let classifier = self.classifier.current();
        self.counter.count(&mut self.v4, classifier, &mut self.sender);
        self.counter.count(&mut self.v6, classifier, &mut self.sender);
        self.sampler.flush(&mut self.sender);
        self.sender.note_loss(self.counter.take_loss());
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.flush();
    }
}
