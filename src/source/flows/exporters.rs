//! All exporters, within the bounds on their memory.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use wire::flow::{Datagram, Fault};

use super::Flows;
use super::exporter::{Exporter, SavedExporter};
use super::records::{Overall, RecordTarget};
use crate::dataplane::Meter;
use crate::stats::FlowTotals;
use crate::stats::loss::Loss;
use crate::support::throttle::Throttle;
use crate::support::time::{Slice, SliceLength, Time};

const MOST_EXPORTERS: usize = 4096;
/// When there is no room for a new exporter, those that have been silent for this long are
/// forgotten.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);
/// The most bytes of templates, and of held data, for all exporters together. Beyond either limit,
/// the exporter that has the most gives some up.
const TEMPLATE_MEMORY: usize = 32 << 20;
const HELD_MEMORY: usize = 64 << 20;

/// Every known exporter, by address. Datagrams go in, and their records go to a [`Meter`].
pub struct Exporters {
    flows: Flows,
    by_address: HashMap<IpAddr, Exporter>,
    /// The senders that pass on the datagrams of several sFlow agents. Each agent is an exporter.
    relays: HashSet<IpAddr>,
    /// Whether the input is over, so that silence means nothing.
    has_ended: bool,
    template_memory: usize,
    held_memory: usize,
    /// The number of slices in the longest window. Data is held no longer than that, since it would
    /// by then have left the window.
    window: u64,
    slice_length: SliceLength,
    slice: Slice,
    /// What to add to a slice's number to get its number by Unix time.
    pub skew: u64,
    overall: Overall,
    /// How many datagrams were refused before they reached an exporter, by reason.
    refused: BTreeMap<&'static str, u64>,
    /// The latest sender that `flows.exporters` does not allow.
    last_stranger: Option<IpAddr>,
    warnings: Warnings,
}

#[derive(Default)]
struct Warnings {
    stranger: Throttle,
    crowd: Throttle,
    no_template: Throttle,
}

impl Exporters {
    /// The most bytes that all exporters take together, allowing 4 KiB for each beside its
    /// templates and held data.
    pub const MEMORY: u64 = (TEMPLATE_MEMORY + HELD_MEMORY + MOST_EXPORTERS * 4096) as u64;

    pub fn new(flows: Flows, slice_length: SliceLength, window: u32) -> Self {
        Self {
            flows,
            by_address: HashMap::default(),
            relays: HashSet::default(),
            has_ended: false,
            template_memory: 0,
            held_memory: 0,
            window: window.into(),
            slice_length,
            slice: Slice(0),
            skew: 0,
            overall: Overall::default(),
            refused: BTreeMap::new(),
            last_stranger: None,
            warnings: Warnings::default(),
        }
    }

    /// Returns the Unix time at which the current slice ends, which stands in for the present.
    fn time(&self) -> Time {
        self.slice_length.end_of(self.slice.plus(self.skew))
    }

    /// Handles a datagram that was sent to one of vate's sockets.
    pub fn take(&mut self, from: SocketAddr, bytes: &[u8], meter: &mut Meter) {
        let sender = from.ip().to_canonical();
        if !self.flows.allows(sender) {
            return self.refuse_stranger(sender);
        }
        let datagram = Datagram::parse(bytes);
        let agent = datagram.as_ref().ok().and_then(|datagram| datagram.agent);
        let address = agent.map_or(sender, |agent| self.address_of_agent(agent, sender));
        if !self.admit(address, meter) {
            return;
        }
        let time = self.time();
        self.work_on(address, meter, |exporter, target| {
            exporter.agent = exporter.agent.or(agent);
            if exporter.cadence.note_datagram(time, datagram.is_ok(), target.slice_length) {
                log::info!("exporter {address} sends again");
            }
            target.period = exporter.cadence.period(target.slice_length);
            exporter.take(datagram, from.port(), time, target)
        });
        self.keep_within_bounds(meter);
    }

    /// Returns the address under which an sFlow agent is known. That is its sender's, until the sender
    /// shows a second agent, and so turns out to be a relay.
    fn address_of_agent(&mut self, agent: IpAddr, sender: IpAddr) -> IpAddr {
        if self.relays.contains(&sender) {
            return agent;
        }
        let first = self.by_address.get(&sender).and_then(|exporter| exporter.agent);
        let Some(first) =
            first.filter(|&first| first != agent && self.relays.len() < MOST_EXPORTERS)
        else {
            return sender;
        };
        self.relays.insert(sender);
        let has_only_sflow =
            |exporter: &Exporter| exporter.templates.count + exporter.held.memory == 0;
        if !self.by_address.contains_key(&first)
            && self.by_address.get(&sender).is_some_and(has_only_sflow)
            && let Some(exporter) = self.by_address.remove(&sender)
        {
            self.by_address.insert(first, exporter);
        }
        agent
    }

    /// Handles a datagram from a capture, which may hold other UDP too. A faulty datagram counts as
    /// export only if it has a known version and comes from a known exporter.
    pub fn take_if_export(&mut self, from: SocketAddr, bytes: &[u8], meter: &mut Meter) {
        let is_known = self.by_address.contains_key(&from.ip()) || self.relays.contains(&from.ip());
        let may_be_export = |fault| fault != Fault::UnknownVersion && is_known;
        match Datagram::parse(bytes).err() {
            Some(fault) if !may_be_export(fault) => self.refuse("not_export"),
            _ => self.take(from, bytes, meter),
        }
    }

    /// Counts one datagram as refused.
    pub fn refuse(&mut self, reason: &'static str) {
        *self.refused.entry(reason).or_default() += 1;
    }

    fn refuse_stranger(&mut self, address: IpAddr) {
        self.refuse("not_an_exporter");
        self.last_stranger = Some(address);
        if self.warnings.stranger.is_due() {
            log::warn!(
                "the datagrams of {address} are refused; if it is your router, add it to flows.exporters and restart"
            );
        }
    }

    /// Adds an exporter for an address that has none, if there is room. Returns whether it has one now.
    fn admit(&mut self, address: IpAddr, meter: &mut Meter) -> bool {
        if self.by_address.contains_key(&address) {
            return true;
        }
        if self.by_address.len() >= MOST_EXPORTERS {
            self.refuse("too_many_exporters");
            meter.sender().note_loss(Loss::Light);
            if self.warnings.crowd.is_due() {
                log::warn!(
                    "the datagrams of {address} are refused, since there are {MOST_EXPORTERS} exporters, the limit; narrow flows.exporters"
                );
            }
            return false;
        }
        self.by_address.insert(address, Exporter::default());
        true
    }

    /// Runs `work` on the exporter at `address`, if there is one, and keeps the sums of memory
    /// right whatever `work` does.
    fn work_on(
        &mut self,
        address: IpAddr,
        meter: &mut Meter,
        work: impl FnOnce(&mut Exporter, &mut RecordTarget),
    ) {
        let Some(exporter) = self.by_address.get_mut(&address) else { return };
        self.template_memory -= exporter.templates.memory;
        self.held_memory -= exporter.held.memory;
        let Self { slice, slice_length, ref mut overall, .. } = *self;
        work(exporter, &mut RecordTarget { meter, slice, slice_length, period: 1, overall });
        self.template_memory += exporter.templates.memory;
        self.held_memory += exporter.held.memory;
    }

    /// Frees templates and held data until both are within their limits. The exporter with the most
    /// gives up an eighth of it at once, so that the search for that exporter is seldom made.
    fn keep_within_bounds(&mut self, meter: &mut Meter) {
        while self.template_memory > TEMPLATE_MEMORY {
            let (address, keep) = self.largest(|exporter| exporter.templates.memory);
            self.work_on(address, meter, |exporter, _| {
                while exporter.templates.memory > keep {
                    exporter.templates.drop_oldest();
                }
            });
        }
        while self.held_memory > HELD_MEMORY {
            let (address, keep) = self.largest(|exporter| exporter.held.memory);
            self.give_up_held(address, meter, |exporter| exporter.held.memory > keep);
        }
    }

    /// Returns the exporter with the greatest `size`, and the size to cut it down to: seven eighths
    /// of that.
    fn largest(&self, size: impl Fn(&Exporter) -> usize) -> (IpAddr, usize) {
        let sizes = self.by_address.iter().map(|(&address, exporter)| (size(exporter), address));
        let (size, address) = sizes.max().expect("memory belongs to an exporter");
        (address, size / 8 * 7)
    }

    /// Drops one exporter's held sets, oldest first, for as long as `goes_on` is true, and warns of
    /// it.
    fn give_up_held(
        &mut self,
        address: IpAddr,
        meter: &mut Meter,
        goes_on: impl Fn(&Exporter) -> bool,
    ) {
        self.work_on(address, meter, |exporter, target| {
            while goes_on(exporter) {
                exporter.give_up_oldest_held(target);
            }
        });
        if self.warnings.no_template.is_due() {
            log::warn!(
                "data of exporter {address} is given up for want of its template, so windows are partial; have it send templates more often"
            );
        }
    }

    /// Gives up the held data that came before `slice`.
    fn give_up_held_before(&mut self, slice: Slice, meter: &mut Meter) {
        let is_overdue =
            |exporter: &Exporter| exporter.held.oldest().is_some_and(|oldest| oldest < slice);
        let overdue = self.by_address.iter().filter(|(_, exporter)| is_overdue(exporter));
        for address in overdue.map(|(&address, _)| address).collect::<Vec<_>>() {
            self.give_up_held(address, meter, is_overdue);
        }
    }

    /// Ends the meter's slice, and all others before `slice`.
    pub fn begin_slice(&mut self, slice: Slice, meter: &mut Meter) {
        if self.held_memory > 0 {
            meter.sender().note_loss(Loss::ForNow);
            self.give_up_held_before(slice.next().minus(self.window), meter);
        }
        self.look_for_silence(slice, meter);
        meter.begin_slice(slice);
        self.slice = slice;
        self.overall.has_sampled = false;
        if self.by_address.len() >= MOST_EXPORTERS {
            self.forget_silent();
        }
    }

    /// Notes each exporter that has fallen silent by the start of `slice`. What it would have reported
    /// is missing, and that must not pass for the end of an attack.
    fn look_for_silence(&mut self, slice: Slice, meter: &mut Meter) {
        let now = self.slice_length.end_of(slice.plus(self.skew).minus(1));
        for (address, exporter) in self.by_address.iter_mut().filter(|_| !self.has_ended) {
            if let Some(silence) = exporter.cadence.new_silence(now) {
                meter.sender().note_loss(Loss::Heavy);
                let seconds = silence.as_secs();
                let what = match exporter.cadence.is_unreadable() {
                    true => {
                        let skipped = exporter.totals(*address).skipped_in_words();
                        format!("sent nothing that counts for {seconds} s ({skipped})")
                    }
                    false => format!("been silent for {seconds} s, far longer than usual"),
                };
                log::warn!("exporter {address} has {what}; what only it sees is not counted");
            }
        }
    }

    /// Forgets the exporters that have sent nothing within [`FORGOTTEN_AFTER`].
    fn forget_silent(&mut self) {
        let now = self.time();
        self.by_address.retain(|_, exporter| {
            exporter.cadence.last_seen.is_some_and(|seen| now.since(seen) < FORGOTTEN_AFTER)
        });
        self.template_memory =
            self.by_address.values().map(|exporter| exporter.templates.memory).sum();
        self.held_memory = self.by_address.values().map(|exporter| exporter.held.memory).sum();
    }

    /// Gives up all held data, since no template will come any more.
    pub fn end_input(&mut self, meter: &mut Meter) {
        self.has_ended = true;
        self.give_up_held_before(Slice(u64::MAX), meter);
    }

    pub fn totals(&self) -> FlowTotals {
        let mut exporters: Vec<_> =
            self.by_address.iter().map(|(&address, exporter)| exporter.totals(address)).collect();
        exporters.sort_by_key(|exporter| exporter.address);
        let refused = self.refused.iter().map(|(&reason, &count)| (reason.into(), count)).collect();
        FlowTotals { exporters, refused, last_stranger: self.last_stranger }
    }

    /// Returns what to save of each exporter that has templates.
    pub fn save(&self) -> Vec<SavedExporter> {
        let with_templates =
            self.by_address.iter().filter(|(_, exporter)| exporter.templates.count > 0);
        with_templates.map(|(&address, exporter)| exporter.save(address)).collect()
    }

    /// Takes in a saved exporter, unless its address is no longer allowed or there is no room.
    pub fn restore(&mut self, saved: SavedExporter, meter: &mut Meter) {
        let address = saved.address;
        let now = self.time();
        if self.flows.allows(address) && self.admit(address, meter) {
            self.work_on(address, meter, |exporter, target| exporter.restore(saved, now, target));
            self.keep_within_bounds(meter);
        }
    }
}
