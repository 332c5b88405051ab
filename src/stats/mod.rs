//! What the appliance counts about itself: packets by their fate, and latencies by stage.

mod latency;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use crate::sync::lock;
use crate::wire::packet::Skip;
pub use latency::{Histogram, Latencies, Percentiles, Stage, histogram};

/// A counter with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get() + amount);
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What became of the packets of one meter.
#[derive(Default)]
pub struct PacketCounters {
    pub packets: Counter,
    pub counted: Counter,
    pub skipped: [Counter; Skip::ALL.len()],
    pub unmeasured: Counter,
}

/// What one lcore did with the frames of one port.
#[derive(Default)]
pub struct Traffic {
    pub received: Counter,
    pub forwarded: Counter,
    pub dropped: Counter,
}

/// The counters of one port.
pub struct PortCounters {
    pub name: String,
    pub lcores: Vec<Arc<CachePadded<Traffic>>>,
    pub missed: Counter,
}

/// Every counter of a run, shared by the threads that write and those that read them.
#[derive(Default)]
pub struct Stats {
    packet_counters: Mutex<Vec<Arc<CachePadded<PacketCounters>>>>,
    ports: Mutex<Vec<Arc<PortCounters>>>,
    pub latencies: Latencies,
    occurrences: [AtomicU64; Occurrence::ALL.len()],
    /// When the worker last went round its loop, and on which engine.
    heartbeat: Mutex<Option<(Instant, &'static str)>>,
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
    /// Each with its name among the metrics, and what that counts.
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
        (Self::ClusterDropped, "cluster_dropped", "Items that an edge had no room to queue"),
        (Self::ClusterRejected, "cluster_rejected", "Messages that a collector found not valid"),
    ];
}

/// The counters at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub packets: u64,
    pub counted: u64,
    /// Only the reasons that occurred.
    pub skipped: BTreeMap<String, u64>,
    pub unmeasured: u64,
    pub forwarded: u64,
    pub dropped: u64,
    pub missed: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<PortTotals>,
}

/// Of the frames that arrived at one port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortTotals {
    pub name: String,
    pub received: u64,
    pub forwarded: u64,
    pub dropped: u64,
    pub missed: u64,
}

impl Stats {
    pub fn new_packet_counters(&self) -> Arc<CachePadded<PacketCounters>> {
        lock(&self.packet_counters).push_mut(Arc::default()).clone()
    }

    pub fn count(&self, occurrence: Occurrence, amount: u64) {
        self.occurrences[occurrence as usize].fetch_add(amount, Relaxed);
    }

    pub fn count_message(&self, bytes: usize, items: usize) {
        self.count(Occurrence::ClusterMessage, 1);
        self.count(Occurrence::ClusterByte, bytes as u64);
        self.count(Occurrence::ClusterItem, items as u64);
    }

    pub fn occurrences(&self, occurrence: Occurrence) -> u64 {
        self.occurrences[occurrence as usize].load(Relaxed)
    }

    pub fn beat(&self, engine: &'static str) {
        if let Ok(mut heartbeat) = self.heartbeat.try_lock() {
            *heartbeat = Some((Instant::now(), engine));
        }
    }

    /// The engine at work, unless the worker has stalled or failed.
    pub fn engine(&self) -> Option<&'static str> {
        let (last, engine) = (*lock(&self.heartbeat))?;
        (last.elapsed() < Duration::from_secs(5)).then_some(engine)
    }

    pub fn add_port(&self, port: Arc<PortCounters>) {
        lock(&self.ports).push(port);
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for counters in lock(&self.packet_counters).iter() {
            totals.packets += counters.packets.get();
            totals.counted += counters.counted.get();
            totals.unmeasured += counters.unmeasured.get();
            for (skip, count) in
                Skip::ALL.iter().zip(&counters.skipped).filter(|(_, n)| n.get() > 0)
            {
                *totals.skipped.entry(skip.name().into()).or_default() += count.get();
            }
        }
        for port in lock(&self.ports).iter() {
            let sum = |of: fn(&Traffic) -> &Counter| port.lcores.iter().map(|t| of(t).get()).sum();
            let port = totals.ports.push_mut(PortTotals {
                name: port.name.clone(),
                received: sum(|traffic| &traffic.received),
                forwarded: sum(|traffic| &traffic.forwarded),
                dropped: sum(|traffic| &traffic.dropped),
                missed: port.missed.get(),
            });
            totals.forwarded += port.forwarded;
            totals.dropped += port.dropped;
            totals.missed += port.missed;
        }
        totals
    }
}

impl Totals {
    pub fn skipped(&self, skip: Skip) -> u64 {
        self.skipped.get(skip.name()).copied().unwrap_or(0)
    }
}
