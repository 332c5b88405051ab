//! All that is known of one address that sends flow export.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use wire::flow::{Body, Datagram, Fault, Protocol, Set, Sets};

use super::cadence::Cadence;
use super::held::{Held, HeldSet};
use super::records::{RecordCounts, RecordTarget, Sampler, remember};
use super::templates::{SavedTemplate, TemplateName, Templates};
use crate::stats::ExporterTotals;
use crate::stats::loss::Loss;
use crate::support::time::Time;
use crate::support::words::plural;

/// The most series of sequence numbers that are followed for one exporter. With more, all are
/// forgotten and begun anew.
const MOST_SERIES: usize = 64;
/// Fewer records than this that have waited for their template never hold an alert back.
const FEWEST_LATE_RECORDS: u64 = 100;

/// What is kept of an exporter across a restart. Its JSON is part of the state file.
#[derive(Serialize, Deserialize)]
pub struct SavedExporter {
    pub address: IpAddr,
    templates: Vec<SavedTemplate>,
    samplers: Vec<Sampler>,
}

/// One exporter's templates, the data that waits for them, and its counters.
#[derive(Default)]
pub struct Exporter {
    pub templates: Templates,
    pub held: Held,
    pub cadence: Cadence,
    /// The sFlow agent whose datagrams these are.
    pub agent: Option<IpAddr>,
    /// The latest templates that were refused, and whether each is an options template. Their data is
    /// not held.
    refused: Vec<(TemplateName, bool)>,
    counts: RecordCounts,
    protocols: BTreeSet<Protocol>,
    datagrams: u64,
    /// The sequence number that is expected next, by protocol, source port and domain.
    next_sequence: HashMap<(Protocol, u16, u32), u32>,
    sequence_gaps: u64,
}

impl Exporter {
    /// Handles one datagram from the exporter's source port `port`, or counts the fault that kept
    /// it from being parsed.
    pub fn take(
        &mut self,
        datagram: Result<Datagram, Fault>,
        port: u16,
        time: Time,
        target: &mut RecordTarget,
    ) {
        self.datagrams += 1;
        let mut message = datagram;
        loop {
            match message.and_then(|message| self.take_message(message, port, time, target)) {
                Err(fault) => return self.counts.note_fault(fault, target),
                Ok([]) => return,
                // IPFIX allows several messages in a datagram.
                Ok(rest @ [0, 10, ..]) => message = Datagram::parse(rest),
                Ok(_) => return self.counts.skip("trailing_bytes"),
            }
        }
    }

    /// Handles one message of a datagram, and returns the bytes behind it.
    fn take_message<'a>(
        &mut self,
        message: Datagram<'a>,
        port: u16,
        time: Time,
        target: &mut RecordTarget,
    ) -> Result<&'a [u8], Fault> {
        let Datagram { protocol, domain, sequence, body, rest, .. } = message;
        self.protocols.insert(protocol);
        // `step` is how far the datagram advances the sequence number, if that is known. The
        // datagram has been checked, so its parts give no fault.
        let step = match body {
            Body::V5(records) => {
                records.iter().for_each(|record| self.counts.take(&record, domain, target));
                Some(records.count() as u32)
            }
            Body::Sflow(samples) => samples
                .for_each(|record| self.counts.take(&record, domain, target))
                .ok()
                .map(|()| 1),
            Body::Sets(sets) => {
                let is_ipfix = protocol == Protocol::Ipfix;
                let name_of = |id| TemplateName { is_ipfix, domain, id };
                if sets.are_cut_short(rest, |id| self.templates.get(name_of(id), port).is_some()) {
                    return Err(Fault::Truncated);
                }
                let records = self.take_sets(sets, name_of, port, time, target);
                if is_ipfix { records } else { Some(1) }
            }
        };
        self.follow_sequence((protocol, port, domain), sequence, step);
        Ok(rest)
    }

    /// Defines a message's templates and counts its data, or holds data whose template is missing.
    /// Returns the number of records in the message, or `None` if some had to be held.
    fn take_sets(
        &mut self,
        sets: Sets,
        name_of: impl Fn(u16) -> TemplateName,
        port: u16,
        time: Time,
        target: &mut RecordTarget,
    ) -> Option<u32> {
        let mut records = Some(0);
        let _ = sets.for_each(|set| match set {
            Set::Template(id, definition) => {
                match self.templates.define(name_of(id), port, definition, time) {
                    Ok(()) => self.release(name_of(id), target),
                    Err(_) => self.refuse_template(name_of(id), definition.is_options),
                }
            }
            Set::BadTemplate { id, is_options } => self.refuse_template(name_of(id), is_options),
            Set::Data(id, bytes) => {
                let name = name_of(id);
                if let Some(template) = self.templates.get(name, port) {
                    let more = self.counts.take_set(template, name.domain, bytes, target);
                    records = records.map(|so_far| so_far + more);
                } else if let Some(&(_, is_options)) =
                    self.refused.iter().find(|(own, _)| *own == name)
                {
                    self.counts.skip("bad_template");
                    target.meter.sender().note_loss(if is_options {
                        Loss::None
                    } else {
                        Loss::Light
                    });
                    records = None;
                } else if !bytes.is_empty() {
                    self.held.add(HeldSet {
                        name,
                        port,
                        came_in: target.slice,
                        records_then: target.overall.records,
                        bytes: bytes.into(),
                    });
                    records = None;
                }
            }
        });
        records
    }

    /// Notes a template that cannot be used. An earlier one of its name no longer describes the data.
    fn refuse_template(&mut self, name: TemplateName, is_options: bool) {
        self.counts.skip("bad_template");
        self.templates.remove_all(name);
        self.refused.retain(|(own, _)| *own != name);
        remember(&mut self.refused, (name, is_options));
    }

    /// Counts the data that has waited for this template, in the present slice.
    fn release(&mut self, name: TemplateName, target: &mut RecordTarget) {
        let released = self.held.release(name);
        let Some(oldest) = released.first() else { return };
        let before = target.overall.records;
        for set in &released {
            if let Some(template) = self.templates.get(name, set.port) {
                self.counts.take_set(template, name.domain, &set.bytes, target);
            }
        }
        // Minutes of data at once would look like a flood in a short window. A little does no harm,
        // and must not keep alerts from starting.
        let late = target.overall.records - before;
        let slices = target.slice.since(oldest.came_in);
        let on_time_meanwhile = before - oldest.records_then;
        let is_much = late >= FEWEST_LATE_RECORDS && late > on_time_meanwhile / 4;
        if slices > 0 && is_much {
            target.meter.sender().note_late(slices);
            log::info!(
                "{late} records have waited {} for their template; no alert starts on a window that this lengthens by more than a quarter",
                plural(slices, "slice")
            );
        }
    }

    /// Drops the set that has waited longest for its template, and notes the loss.
    pub fn give_up_oldest_held(&mut self, target: &mut RecordTarget) {
        self.held.drop_oldest();
        self.counts.skip("no_template");
        target.meter.sender().note_loss(Loss::Light);
    }

    /// Counts a gap if `sequence` is not the expected number, and then expects `sequence + step`,
    /// or nothing if `step` is unknown.
    ///
    /// A gap is not treated as a loss: exporters restart, and some number their datagrams wrongly.
    fn follow_sequence(&mut self, series: (Protocol, u16, u32), sequence: u32, step: Option<u32>) {
        let expected = self.next_sequence.remove(&series);
        self.sequence_gaps += u64::from(expected.is_some_and(|expected| expected != sequence));
        if self.next_sequence.len() >= MOST_SERIES {
            self.next_sequence.clear();
        }
        self.next_sequence.extend(step.map(|step| (series, sequence.wrapping_add(step))));
    }

    pub fn totals(&self, address: IpAddr) -> ExporterTotals {
        ExporterTotals {
            address,
            protocols: self.protocols.iter().map(|protocol| protocol.name().into()).collect(),
            last_seen: self.cadence.last_seen,
            is_silent: self.cadence.is_silent && !self.cadence.is_unreadable(),
            is_unreadable: self.cadence.is_unreadable(),
            datagrams: self.datagrams,
            records: self.counts.records,
            sampling: self.counts.rates(),
            templates: self.templates.count,
            held_bytes: self.held.memory,
            sequence_gaps: self.sequence_gaps,
            skipped: self
                .counts
                .skipped
                .iter()
                .map(|(&reason, &count)| (reason.into(), count))
                .collect(),
        }
    }

    pub fn save(&self, address: IpAddr) -> SavedExporter {
        SavedExporter {
            address,
            templates: self.templates.save(),
            samplers: self.counts.samplers.clone(),
        }
    }

    /// Takes in saved templates and samplers, without replacing any that have come since the start.
    /// Then counts the held data whose template is now known.
    pub fn restore(&mut self, saved: SavedExporter, now: Time, target: &mut RecordTarget) {
        self.templates.restore(saved.templates, now);
        if self.counts.samplers.is_empty() {
            self.counts.samplers = saved.samplers;
        }
        for name in self.held.names() {
            if self.templates.get(name, 0).is_some() {
                self.release(name, target);
            }
        }
    }
}
