//! Gives one exporter's records to the meter, and keeps count of them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use wire::flow::{Fault, Flow, Record, Template};

use crate::dataplane::{Extent, Meter};
use crate::stats::loss::Loss;
use crate::support::time::{Slice, SliceLength};

/// The most samplers that are remembered of one exporter, and the most rates from its records.
const MOST_RATES: usize = 32;
/// A flow that is said to have lasted longer is taken to have lasted for an hour. No router waits longer to
/// export one, so its times are likely to be wrong.
const LONGEST_FLOW_MILLIS: u64 = 3_600_000;

/// Where records go: the meter, with the slice that it is in and the counts of all exporters.
pub struct RecordTarget<'a> {
    pub meter: &'a mut Meter,
    pub slice: Slice,
    pub slice_length: SliceLength,
    /// For how many slices the exporter has gathered these records. Their traffic is spread over at least
    /// as many, or each burst of records would be a spike.
    pub period: u64,
    pub overall: &'a mut Overall,
}

/// What is known of all exporters together.
#[derive(Default)]
pub struct Overall {
    pub records: u64,
    /// Whether the worker has been told that this slice has sampled input.
    pub has_sampled: bool,
}

/// A sampler that an options record has described, which takes one packet in `one_in`. Its JSON is
/// part of the state file.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sampler {
    domain: u32,
    id: u64,
    one_in: u32,
}

/// What one exporter's records have shown: how many there were, what was skipped, and how they were
/// sampled.
#[derive(Default)]
pub struct RecordCounts {
    pub records: u64,
    /// How many datagrams, templates, sets or records were skipped, by reason.
    pub skipped: BTreeMap<&'static str, u64>,
    pub samplers: Vec<Sampler>,
    /// The distinct sampling rates that flow records have stated, oldest first.
    stated_rates: Vec<u32>,
    /// Whether any record has had a port or an ICMP type other than 0. An exporter that keeps neither,
    /// such as `softflowd -T proto`, sends zeros in their place.
    has_shown_ports: bool,
}

impl RecordCounts {
    pub fn skip(&mut self, reason: &'static str) {
        *self.skipped.entry(reason).or_default() += 1;
    }

    /// Counts a datagram or a template as skipped. A truncated one is a loss too.
    pub fn note_fault(&mut self, fault: Fault, target: &mut RecordTarget) {
        if fault == Fault::Truncated {
            target.meter.sender().note_loss(Loss::Light);
        }
        self.skip(match fault {
            Fault::UnknownVersion => "unknown_version",
            Fault::Truncated => "truncated_datagram",
            Fault::Malformed => "malformed_datagram",
            Fault::BadTemplate => "bad_template",
        });
    }

    /// Returns every known sampling rate, whether from a sampler or from a flow record.
    pub fn rates(&self) -> BTreeSet<u32> {
        self.samplers
            .iter()
            .map(|sampler| sampler.one_in)
            .chain(self.stated_rates.iter().copied())
            .collect()
    }

    /// Decodes a data set, and returns how many records it has. Flow records go to the meter, and
    /// options records update the samplers.
    pub fn take_set(
        &mut self,
        template: &Template,
        domain: u32,
        set: &[u8],
        target: &mut RecordTarget,
    ) -> u32 {
        let mut count = 0;
        let result = template.for_each(set, |record| {
            count += 1;
            if !template.is_options {
                self.take(record, domain, target);
            } else if let Some(one_in) = record.sampling {
                self.samplers.retain(|known| (known.domain, known.id) != (domain, record.sampler));
                // `remember` drops the first of a full list, so put first the samplers that take
                // every packet, which matter least.
                self.samplers.sort_by_key(|known| known.one_in > 1);
                remember(&mut self.samplers, Sampler { domain, id: record.sampler, one_in });
            }
        });
        if result.is_err() {
            self.skip("truncated_record");
            target.meter.sender().note_loss(Loss::Light);
        }
        count
    }

    /// Gives one record to the meter: its sampled packet if that can be parsed, and otherwise each
    /// direction of its flow.
    #[inline]
    pub fn take(&mut self, record: &Record, domain: u32, target: &mut RecordTarget) {
        self.records += 1;
        target.overall.records += 1;
        if let Some(rate) = record.sampling.filter(|rate| !self.stated_rates.contains(rate)) {
            remember(&mut self.stated_rates, rate);
        }
        if !target.overall.has_sampled && self.is_sampled(record) {
            target.meter.sender().fill(|batch| {
                batch.is_from_sampling_exporter = true;
                target.overall.has_sampled = true;
            });
        }

        let mut why_not = "no_addresses";
        if let Some((link, frame)) = record.frame {
            match target.meter.parser().parse_whole(link, frame) {
                Ok((packet, bytes)) => {
                    let seen = Extent { slices: target.period, ..Extent::of_packet(packet, 1) };
                    let extent = || self.scaled(seen, record, domain);
                    return target.meter.take_header(packet, extent, Some(&bytes));
                }
                Err(skip) => why_not = skip.name(),
            }
        }
        if record.flow.is_none() && record.reverse.is_none() {
            self.skip(why_not);
        }
        let translated = behind_nat(record, target.meter);
        let record = translated.as_ref().unwrap_or(record);
        for flow in [&record.flow, &record.reverse].into_iter().flatten() {
            let packet = match self.knows_ports(flow) {
                true => flow.packet(),
                false => Flow { ports: None, icmp_type: None, ..*flow }.packet(),
            };
            let Some(packet) = packet else { continue };
            let extent = || {
                let slice = target.slice_length.millis();
                let slices = (record.millis.min(LONGEST_FLOW_MILLIS) + slice / 2) / slice;
                let seen = Extent {
                    packets: flow.packets,
                    bytes: flow.bytes,
                    slices: slices.max(target.period),
                    is_conversation: flow.is_conversation(),
                    ..Extent::of_packet(packet, 1)
                };
                self.scaled(seen, record, domain)
            };
            target.meter.take_header(packet, extent, None);
        }
    }

    /// Returns whether the exporter means the ports and the ICMP type of `flow`, even if they are 0.
    #[inline]
    fn knows_ports(&mut self, flow: &Flow) -> bool {
        if !self.has_shown_ports {
            self.has_shown_ports = flow.ports.is_some_and(|ports| ports != [0; 2])
                || flow.icmp_type.is_some_and(|kind| kind != 0);
        }
        self.has_shown_ports
    }

    /// Adds a record's sampling to the traffic that was `seen`.
    ///
    /// A record that states no rate has that of the sampler which it names, or else that of its exporter's
    /// samplers, above all those of its `domain`. If those disagree, or there are none, it has at least the
    /// lowest.
    fn scaled(&self, seen: Extent, record: &Record, domain: u32) -> Extent {
        if let Some(one_in) = record.sampling {
            return Extent { one_in, ..seen };
        }
        let is_named = |sampler: &Sampler| sampler.id == record.sampler;
        let is_near = |sampler: &Sampler| sampler.domain == domain;
        let range_of = |is_meant: &dyn Fn(&Sampler) -> bool| {
            let rates = self.samplers.iter().filter(|own| is_meant(own)).map(|own| own.one_in);
            rates.clone().min().zip(rates.max())
        };
        let mut range = range_of(&|own| is_named(own) && is_near(own));
        if record.sampler == 0 {
            range = range.or_else(|| range_of(&is_near)).or_else(|| range_of(&|_| true));
        } else {
            range = range.or_else(|| range_of(&is_named));
        }
        let (least, most) = range.unwrap_or((1, u32::MAX));
        Extent { one_in: least.max(1), is_lower_bound: least != most, ..seen }
    }

    /// Returns whether a record comes from sampled traffic.
    ///
    /// A record that states no rate counts as sampled if any of its exporter's samplers has a rate
    /// above 1, or if it names a sampler that is not known. So does a record with a packet's
    /// header, until the exporter has described a sampler.
    fn is_sampled(&self, record: &Record) -> bool {
        let is_known =
            record.sampler == 0 || self.samplers.iter().any(|known| known.id == record.sampler);
        match record.sampling {
            Some(one_in) => one_in > 1,
            None if !is_known || self.samplers.is_empty() && record.frame.is_some() => true,
            None => self.samplers.iter().any(|sampler| sampler.one_in > 1),
        }
    }
}

/// Returns the record with its destination after NAT, if only that one is inside.
#[inline]
fn behind_nat<'a>(record: &Record<'a>, meter: &Meter) -> Option<Record<'a>> {
    let translation = record.translation?;
    let is_better = meter.is_inside(translation.address) && !meter.is_inside(record.destination()?);
    is_better.then(|| record.translated(translation))
}

/// Appends `newest`, and first drops the list's first entry if it already has [`MOST_RATES`].
pub fn remember<T>(list: &mut Vec<T>, newest: T) {
    if list.len() >= MOST_RATES {
        list.remove(0);
    }
    list.push(newest);
}
