//! Looks closely at sampled packets, one at a time. A source does that for as many packets as it has
//! time for. Without rates and alerts, nothing comes here.
//!
//! It adds up each host's `volumes`, for rates and for evidence, and sends some packets on as
//! `sightings`, for evidence. A long flow's volume is `spread` over the slices to come.

mod sightings;
mod spread;
mod volumes;

use sketch::Host;
use wire::packet::{FirstBytes, Header, Packet};

use super::chunk::Family;
use super::classifier::Classifier;
use super::parameters::Sighted;
use crate::channel::{BatchSender, HostVolume, PackedHost, Sighting, Volume};
use crate::support::amount::Unit;
use sightings::SightingPicker;
pub use spread::SpreadFlows;
use volumes::VolumeCache;

/// The traffic that one sampled header stands for.
#[derive(Clone, Copy)]
pub struct Extent {
    /// The packets and the bytes that were seen: one packet, or those of a flow record. A record that does
    /// not say has 0.
    pub packets: u64,
    pub bytes: u64,
    /// One packet in this many was seen, or in at least this many if `is_lower_bound`.
    pub one_in: u32,
    pub is_lower_bound: bool,
    /// The number of slices for which the traffic lasted, at least 1.
    pub slices: u64,
    /// Whether the traffic is a flow that includes a whole TCP handshake.
    pub is_conversation: bool,
}

impl Extent {
    /// Returns the extent of a single packet that was picked from `one_in`.
    #[inline]
    pub fn of_packet(packet: Packet, one_in: u32) -> Self {
        let bytes = packet.transport().length.into();
        Self { packets: 1, bytes, one_in, is_lower_bound: false, slices: 1, is_conversation: false }
    }

    /// Returns the estimate of the whole traffic, with the variance of its amount in `unit`.
    #[inline]
    fn volume(self, unit: Unit) -> Volume {
        let one_in = f64::from(self.one_in);
        let packets = self.packets as f64;
        let seen = Volume { packets, bytes: self.bytes as f64, variance: 0.0 }.amount(unit);
        // Each packet was picked on its own. A flow's packets are taken to be of one length.
        let variance = match self.is_lower_bound || seen == 0.0 {
            true => f64::INFINITY,
            false => seen * seen / packets.max(1.0) * one_in * (one_in - 1.0),
        };
        Volume { packets: packets * one_in, bytes: self.bytes as f64 * one_in, variance }
    }
}

/// What is known of a sampled packet beside its header.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub bytes: &'a FirstBytes,
    pub extent: Extent,
    /// How many of the packets that the sketch counts this one stands for. An exporter's sampling does
    /// not add to that, since the sketch sees no more than the sampler does.
    pub stands_for: u32,
}

/// Turns sampled packets into the sightings and volumes of a batch.
pub struct PacketSampler {
    volumes: VolumeCache,
    spread: SpreadFlows,
    picker: SightingPicker,
}

impl PacketSampler {
    /// `seed` must differ among the samplers of one worker.
    pub fn new(seed: u64) -> Self {
        Self {
            volumes: VolumeCache::new(),
            spread: SpreadFlows::default(),
            picker: SightingPicker::new(seed),
        }
    }

    #[inline]
    pub fn take(
        &mut self,
        packet: Packet,
        sample: Sample,
        classifier: &Classifier,
        sender: &mut BatchSender,
    ) {
        match packet {
            Packet::V4(header) => self.take_header(header, sample, classifier, sender),
            Packet::V6(header) => self.take_header(header, sample, classifier, sender),
        }
    }

    fn take_header<A: Family>(
        &mut self,
        header: Header<A>,
        sample: Sample,
        classifier: &Classifier,
        sender: &mut BatchSender,
    ) {
        let Some(direction) = classifier.direction_of(header) else { return };
        let transport = header.transport;
        for measure in classifier.sampled_measures() {
            for (host_end, is_counted) in measure.hosts_of_sampled(direction, transport) {
                let Some((address, peer)) = measure.pair_of(header, host_end) else { continue };
                let host = Host { measure: measure.number, address: address.to_ip() };
                let packed = PackedHost::new(host);
                let volume = sample.extent.volume(measure.unit);
                if is_counted {
                    let entry = HostVolume { host: packed, volume };
                    self.add_volume(entry, sample.extent.slices, sender);
                }

                let mut send = |draw| {
                    let peer = [header.destination, header.source][host_end as usize].to_ip();
                    let bytes = *sample.bytes;
                    let is_conversation = sample.extent.is_conversation;
                    sender.add_sighting(Sighting {
                        host,
                        host_end,
                        peer,
                        draw,
                        transport,
                        is_conversation,
                        is_counted,
                        bytes,
                    });
                };
                match measure.sighted {
                    Sighted::Nothing => {}
                    Sighted::Peers { most_draw } => {
                        let draw = measure.draw_of(address, peer);
                        // Where few packets are shown, more of their peers are sampled.
                        if draw <= most_draw.saturating_mul(sample.stands_for)
                            && self.picker.is_wanted(packed, draw, is_counted)
                        {
                            send(draw);
                        }
                    }
                    Sighted::Traffic { amount_each } => {
                        let weight = volume.amount(measure.unit) / amount_each;
                        self.picker.draw_by_weight(packed, weight, sample.extent.packets, send);
                    }
                }
            }
        }
    }

    /// Adds traffic that lasted for `slices`: its first part now, and the others in the slices to come.
    #[inline]
    fn add_volume(&mut self, mut entry: HostVolume, slices: u64, sender: &mut BatchSender) {
        if slices > 1 {
            entry.volume = entry.volume.part(slices);
            self.spread.add(entry, slices, sender);
        }
        self.volumes.add(entry, sender);
    }

    /// Returns whether flows have parts left for the slices to come.
    pub fn has_spread_flows(&self) -> bool {
        !self.spread.is_empty()
    }

    /// Sends all that waits. Call this before the sender's slice ends.
    pub fn flush(&mut self, sender: &mut BatchSender) {
        self.picker.clear();
        self.volumes.flush(sender);
    }

    /// Gives the sender's new slice its part of the earlier flows.
    pub fn begin_slice(&mut self, sender: &mut BatchSender) {
        self.spread.send_parts(sender);
    }
}
