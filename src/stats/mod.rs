//! What the appliance counts about itself: packets by their fate, and latencies by stage.

mod flows;
mod health;
mod latency;
pub mod loss;
mod port;
mod tally;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};
use wire::packet::{Skip, Tunnel};

use crate::support::sync::lock;
pub use flows::{ExporterTotals, FlowTotals};
pub use health::{EngineState, Health, LCORE_STOPPED_AFTER, Part, Pulse};
pub use latency::{Histogram, Latencies, Percentiles, Stage, histogram};
pub use port::{LinkState, PortCounters, PortTotals, Traffic};
use tally::Tally;

/// A counter with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    /// Replaces the value, for a counter that serves as a gauge.
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Raises the value to `value`, and never lowers it. This suits a copy of another counter,
    /// whose reading may fail.
    pub fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What became of the packets of one meter, or of one limiter.
#[derive(Default)]
pub struct PacketCounters {
    pub packets: Counter,
    pub counted: Counter,
    pub skipped: [Counter; Skip::ALL.len()],
    pub unmeasured: Counter,
    pub limited: Counter,
    pub limited_in_dry_run: Counter,
    /// The packets that gates have judged, by the number of their verdict.
    pub by_verdict: [Counter; 4],
    /// The packets that were lost before vate saw them, as a capture file records or a socket
    /// reports.
    pub missed: Counter,
    /// The EtherTypes of the packets that were skipped as [`Skip::NotIp`].
    pub other_ether_types: Tally,
    /// The link types of the packets that were skipped as [`Skip::UnknownLink`].
    pub unknown_links: Tally,
    /// The number of frames that the meter's spot checks stand for.
    pub spot_checked: Counter,
    /// The tunnels in those frames that `network.decapsulate` lacks, by [`Tunnel::to_number`].
    pub unlisted_tunnels: Tally,
    /// How many of the `spot_checked` frames are flow export.
    pub exports: Counter,
}

/// What a collector has read of one edge, in all its partitions.
#[derive(Default)]
pub struct EdgeCounters {
    pub messages: AtomicU64,
    pub items: AtomicU64,
    /// When the server took the latest message, in milliseconds since 1970.
    pub last_stored: Counter,
}

/// Every counter of a run, shared by the threads that write and those that read them.
#[derive(Default)]
pub struct Stats {
    packet_counters: Mutex<Vec<Arc<CachePadded<PacketCounters>>>>,
    ports: Mutex<Vec<Arc<PortCounters>>>,
    pub latencies: Latencies,
    occurrences: [AtomicU64; Occurrence::ALL.len()],
    pub health: Health,
    /// The events that wait for delivery, counted once for each program or webhook.
    pub waiting_events: Counter,
    /// The latest totals of flow export. `None` unless flow export is read.
    flows: Mutex<Option<Arc<FlowTotals>>>,
    edges: Mutex<BTreeMap<String, Arc<EdgeCounters>>>,
    /// Whether some measure has a match, and so is meant to pass over packets.
    pub has_match: AtomicBool,
}

/// Something that happens now and then, on any thread.
#[derive(Clone, Copy)]
pub enum Occurrence {
    SkippedReport,
    UndeliveredEvent,
    FailedSave,
    ClusterMessage,
    ClusterByte,
    ClusterItem,
    ClusterDropped,
    ClusterRejected,
}

impl Occurrence {
    /// Every occurrence, with its metric's name and help text.
    pub const ALL: [(Self, &str, &str); 8] = [
        (Self::SkippedReport, "reports_skipped", "Slices that were not reported, to catch up"),
        (
            Self::UndeliveredEvent,
            "events_undelivered",
            "Alert events that a program or webhook did not get",
        ),
        (Self::FailedSave, "saves_failed", "Times that the state could not be saved"),
        (
            Self::ClusterMessage,
            "cluster_messages",
            "Messages that an edge had acknowledged, or a collector read",
        ),
        (Self::ClusterByte, "cluster_bytes", "Bytes in those"),
        (Self::ClusterItem, "cluster_items", "Items in those"),
        (
            Self::ClusterDropped,
            "cluster_dropped",
            "Items that an edge had no room to queue, or that came too late for the window",
        ),
        (Self::ClusterRejected, "cluster_rejected", "Messages that a collector found not valid"),
    ];
}

/// The counters at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub packets: u64,
    pub counted: u64,
    /// The skipped packets by reason. Only reasons that occurred appear.
    pub skipped: BTreeMap<String, u64>,
    pub unmeasured: u64,
    pub forwarded: u64,
    pub dropped: u64,
    pub missed: u64,
    pub refused: u64,
    /// The packets that a limit held back, or would have. In inline mode they are also among
    /// `dropped`, except in a dry run.
    pub limited: u64,
    /// Those of `limited` that passed, since their limit was a dry run.
    #[serde(skip)]
    pub limited_in_dry_run: u64,
    /// The packets that gates have judged, by the number of their verdict.
    #[serde(skip)]
    pub by_verdict: [u64; 4],
    /// The frames that the NICs failed to send. The summary gives these only by port.
    #[serde(skip)]
    pub send_errors: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<PortTotals>,
}

impl Stats {
    /// Registers and returns the counters for one more meter or limiter.
    pub fn new_packet_counters(&self) -> Arc<CachePadded<PacketCounters>> {
        lock(&self.packet_counters).push_mut(Arc::default()).clone()
    }

    pub fn count(&self, occurrence: Occurrence, amount: u64) {
        self.occurrences[occurrence as usize].fetch_add(amount, Relaxed);
    }

    /// Counts one message of the cluster, with its bytes and items.
    pub fn count_message(&self, bytes: usize, items: usize) {
        self.count(Occurrence::ClusterMessage, 1);
        self.count(Occurrence::ClusterByte, bytes as u64);
        self.count(Occurrence::ClusterItem, items as u64);
    }

    pub fn occurrences(&self, occurrence: Occurrence) -> u64 {
        self.occurrences[occurrence as usize].load(Relaxed)
    }

    /// Returns an edge's counters, which are created on first use.
    pub fn edge(&self, name: &str) -> Arc<EdgeCounters> {
        lock(&self.edges).entry(name.into()).or_default().clone()
    }

    pub fn edges(&self) -> BTreeMap<String, Arc<EdgeCounters>> {
        lock(&self.edges).clone()
    }

    pub fn set_flows(&self, totals: FlowTotals) {
        let _older = lock(&self.flows).replace(Arc::new(totals));
    }

    pub fn flows(&self) -> Option<Arc<FlowTotals>> {
        lock(&self.flows).clone()
    }

    /// Returns whether most frames are datagrams of flow export, going by the spot checks.
    pub fn is_mostly_export(&self) -> bool {
        let meters = lock(&self.packet_counters);
        let sum = |of: fn(&PacketCounters) -> &Counter| {
            meters.iter().map(|meter| of(meter).get()).sum::<u64>()
        };
        sum(|meter| &meter.exports) > sum(|meter| &meter.spot_checked) / 2
    }

    pub fn add_port(&self, port: Arc<PortCounters>) {
        lock(&self.ports).push(port);
    }

    /// Returns whether any source has packets. A collector has only items.
    pub fn has_meters(&self) -> bool {
        !lock(&self.packet_counters).is_empty()
    }

    /// Returns the commonest EtherType or link type among the packets that were skipped for this
    /// reason. Returns `None` if there were none, or if the reason concerns neither type.
    pub fn commonest_type(&self, skip: Skip) -> Option<u32> {
        let meters = lock(&self.packet_counters);
        let tallies = meters.iter().filter_map(|meter| match skip {
            Skip::NotIp => Some(&meter.other_ether_types),
            Skip::UnknownLink => Some(&meter.unknown_links),
            _ => None,
        });
        Tally::commonest(tallies).map(|(number, _)| number)
    }

    /// Returns the tunnel that most frames are in, if `network.decapsulate` does not list it.
    pub fn main_unlisted_tunnel(&self) -> Option<Tunnel> {
        let meters = lock(&self.packet_counters);
        let spot_checked: u64 = meters.iter().map(|meter| meter.spot_checked.get()).sum();
        let (number, frames) =
            Tally::commonest(meters.iter().map(|meter| &meter.unlisted_tunnels))?;
        Tunnel::from_number(number).filter(|_| frames > spot_checked / 2)
    }

    /// Returns each port's name, and the state of its link.
    pub fn links(&self) -> Vec<(String, LinkState)> {
        lock(&self.ports).iter().map(|port| (port.name.clone(), port.link())).collect()
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for counters in lock(&self.packet_counters).iter() {
            totals.packets += counters.packets.get();
            totals.counted += counters.counted.get();
            totals.unmeasured += counters.unmeasured.get();
            totals.missed += counters.missed.get();
            totals.limited += counters.limited.get();
            totals.limited_in_dry_run += counters.limited_in_dry_run.get();
            for (total, count) in totals.by_verdict.iter_mut().zip(&counters.by_verdict) {
                *total += count.get();
            }
            for (skip, count) in
                Skip::ALL.iter().zip(&counters.skipped).filter(|(_, n)| n.get() > 0)
            {
                *totals.skipped.entry(skip.name().into()).or_default() += count.get();
            }
        }
        for port in lock(&self.ports).iter() {
            let port = totals.ports.push_mut(port.totals());
            totals.forwarded += port.forwarded;
            totals.dropped += port.dropped;
            totals.missed += port.missed;
            totals.refused += port.refused;
            totals.send_errors += port.send_errors;
        }
        totals
    }
}

impl Totals {
    /// Returns what has been added since `earlier`, without each port's own counts.
    pub fn since(&self, earlier: &Self) -> Self {
        let added = |(reason, count): (&String, &u64)| {
            (reason.clone(), count - earlier.skipped.get(reason).unwrap_or(&0))
        };
        Self {
            packets: self.packets - earlier.packets,
            counted: self.counted - earlier.counted,
            skipped: self.skipped.iter().map(added).collect(),
            unmeasured: self.unmeasured - earlier.unmeasured,
            forwarded: self.forwarded - earlier.forwarded,
            dropped: self.dropped - earlier.dropped,
            missed: self.missed - earlier.missed,
            refused: self.refused - earlier.refused,
            limited: self.limited - earlier.limited,
            limited_in_dry_run: self.limited_in_dry_run - earlier.limited_in_dry_run,
            by_verdict: std::array::from_fn(|verdict| {
                self.by_verdict[verdict] - earlier.by_verdict[verdict]
            }),
            send_errors: self.send_errors - earlier.send_errors,
            ports: Vec::new(),
        }
    }

    /// Returns the dropped packets that no limit held back. The two counters are read a moment
    /// apart, so a difference of up to a hundredth of those held back is taken for none.
    pub fn dropped_unwanted(&self) -> u64 {
        let held_back = self.limited.saturating_sub(self.limited_in_dry_run);
        let others = self.dropped.saturating_sub(held_back);
        if others > held_back / 100 { others } else { 0 }
    }

    pub fn all_skipped(&self) -> u64 {
        self.skipped.values().sum()
    }

    pub fn skipped(&self, skip: Skip) -> u64 {
        self.skipped.get(skip.name()).copied().unwrap_or(0)
    }
}
