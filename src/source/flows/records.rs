//! Gives one exporter's records to the meter, and keeps count of them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use wire::flow::{Fault, Record, Template};

use crate::channel::Volume;
use crate::dataplane::Meter;
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// Samplers of one exporter that are remembered, and rates in its records.
const MOST_RATES: usize = 32;

/// Where records go.
pub struct RecordTarget<'a> {
    pub meter: &'a mut Meter,
    pub slice: Slice,
    pub overall: &'a mut Overall,
}

/// What is known of all exporters together.
#[derive(Default)]
pub struct Overall {
    pub records: u64,
    /// Whether the worker has been told that this slice has sampled input.
    pub has_sampled: bool,
}

/// What an options record has said. Its JSON is part of the state file.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sampler {
    domain: u32,
    id: u64,
    one_in: u32,
}

#[derive(Default)]
pub struct RecordCounts {
    pub records: u64,
    pub skipped: BTreeMap<&'static str, u64>,
    pub samplers: Vec<Sampler>,
    /// As records have stated them, oldest first.
    stated_rates: Vec<u32>,
}

impl RecordCounts {
    pub fn skip(&mut self, reason: &'static str) {
        *self.skipped.entry(reason).or_default() += 1;
    }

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

    pub fn rates(&self) -> BTreeSet<u32> {
        self.samplers
            .iter()
            .map(|sampler| sampler.one_in)
            .chain(self.stated_rates.iter().copied())
            .collect()
    }

    /// Gives how many records the set has.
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
                self.take(record, target);
            } else if let Some(one_in) = record.sampling {
                self.samplers.retain(|known| (known.domain, known.id) != (domain, record.sampler));
                // If there are too many, those that do not sample matter least.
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

    #[inline]
    pub fn take(&mut self, record: &Record, target: &mut RecordTarget) {
        self.records += 1;
        target.overall.records += 1;
        if let Some(rate) = record.sampling.filter(|rate| !self.stated_rates.contains(rate)) {
            remember(&mut self.stated_rates, rate);
        }
        if !target.overall.has_sampled && self.is_sampled(record) {
            target.meter.sender().fill(|batch| {
                batch.is_sampled = true;
                target.overall.has_sampled = true;
            });
        }

        let mut why_not = "no_addresses";
        if let Some((link, frame)) = record.frame {
            match target.meter.parser().parse_all(link, frame) {
                Ok((packet, bytes)) => {
                    let volume = Volume { packets: 1, bytes: packet.transport().length.into() };
                    return target.meter.take_header(packet, volume, Some(&bytes));
                }
                Err(skip) => why_not = skip.name(),
            }
        }
        if record.flow.is_none() && record.reverse.is_none() {
            self.skip(why_not);
        }
        for flow in [&record.flow, &record.reverse].into_iter().flatten() {
            if let Some(packet) = flow.packet() {
                target.meter.take_header(
                    packet,
                    Volume { packets: flow.packets, bytes: flow.bytes },
                    None,
                );
            }
        }
    }

    /// A record that states no rate is sampled if any of its exporter's samplers is, or if it names one that
    /// is not known. So is a single packet, until the exporter has said otherwise.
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

fn remember<T>(list: &mut Vec<T>, newest: T) {
    if list.len() >= MOST_RATES {
        list.remove(0);
    }
    list.push(newest);
}
