//! The memory that a command needs.

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use sketch::candidates::Candidates;

use crate::alert::UsualCounts;
use crate::alert::evidence::PeerStore;
use crate::channel::Sightings;
use crate::config::Resolved;
use crate::dataplane::SpreadFlows;
use crate::engine;
use crate::engine::{EngineKind, Method};
use crate::source::flows::{Exporters, FlowListener};
use crate::source::ports::{Mbufs, PortSpec};
use crate::support::memory;

/// The memory that one part of the pipeline takes.
struct Need {
    bytes: u64,
    purpose: &'static str,
    /// The setting that the operator is told to lower, if this is the largest need.
    key: &'static str,
}

/// An estimate of a command's memory, part by part, made before anything is allocated.
pub struct MemoryNeeds(Vec<Need>);

impl MemoryNeeds {
    /// Adds up the needs of the engine, the alerts, and `buffers` buffers in all. The exact
    /// engine's own memory grows with its input, and is left out.
    pub fn new(resolved: &Resolved, buffers: usize) -> Self {
        let Resolved { engine, sketch, .. } = resolved;
        let mut needs = Vec::new();
        if !matches!(engine.method, Method::Exact(_)) {
            // Under "auto" the CPU may have to take the pool over, so only "cuda" needs no pool in
            // main memory.
            if engine.kind != EngineKind::Cuda {
                needs.push(Need {
                    bytes: engine::pool_memory(engine, sketch),
                    purpose: "pool",
                    key: "sketch.pool_bits",
                });
            }
            let bytes = Candidates::memory(sketch.candidates);
            needs.push(Need { bytes, purpose: "candidates", key: "sketch.candidates" });
        }
        let bytes = engine.batch.memory() * buffers as u64;
        needs.push(Need { bytes, purpose: "buffers", key: "engine.buffers or engine.batch" });
        let rules = &resolved.report.alerts.rules;
        let mut of_sample = (Sightings::MEMORY * buffers) as u64;
        if resolved.rates.memory() > 0 {
            let bytes = resolved.rates.memory() + std::mem::take(&mut of_sample);
            needs.push(Need {
                bytes,
                purpose: "rates",
                key: "the number of rates, or engine.buffers",
            });
        }
        if !rules.is_empty() {
            let learns = rules.iter().any(|rule| rule.times_usual.is_some());
            let bytes =
                PeerStore::MEMORY + of_sample + if learns { UsualCounts::MEMORY } else { 0 };
            needs.push(Need { bytes, purpose: "alerts", key: "engine.buffers" });
        }
        Self(needs)
    }

    /// Adds the gate's memory, if an alert calls for it. Only a source of frames takes that: a collector
    /// and flow export have nothing to hold back.
    pub fn with_gate(mut self, resolved: &Resolved) -> Self {
        if resolved.report.alerts.has_gates() {
            let bytes = resolved.report.alerts.gate.memory();
            self.0.push(Need { bytes, purpose: "gate", key: "gate.tries_mib or gate.known_peers" });
        }
        self
    }

    /// Adds up the needs of `vate run` with `lcores` lcores. Mbufs count only if every port is
    /// virtual: a NIC's mbufs are on huge pages, which are checked separately.
    pub fn of_run(resolved: &Resolved, ports: &[PortSpec], lcores: usize) -> Self {
        let has_flows = !resolved.flows.listen.is_empty();
        let of_flows = if has_flows { resolved.buffers.min(FlowListener::MOST_BATCHES) } else { 0 };
        let lcores = if has_flows && resolved.ports.ports.is_empty() { 0 } else { lcores };
        let mut needs = Self::new(resolved, lcores * resolved.buffers + of_flows);
        if lcores > 0 {
            needs = needs.with_gate(resolved);
        }
        if has_flows {
            needs.0.push(Need {
                bytes: Exporters::MEMORY + SpreadFlows::MEMORY,
                purpose: "exporters",
                // No setting lowers this, so the operator must save elsewhere.
                key: "sketch.pool_bits",
            });
        }
        if !ports.is_empty() && ports.iter().all(|port| port.is_virtual) {
            let bytes = Mbufs::new(ports, &resolved.ports, lcores).memory();
            let key = "the packets of a looped capture, or dpdk.descriptors";
            needs.0.insert(0, Need { bytes, purpose: "mbufs", key });
        }
        needs
    }

    fn total(&self) -> HumanBytes {
        HumanBytes(self.0.iter().map(|need| need.bytes).sum())
    }

    /// Refuses what the machine cannot hold, before any of it is allocated.
    pub fn require(&self) -> Result<()> {
        self.require_within(memory::available())
    }

    /// Fails if the needs exceed `available` bytes, and names the setting behind the largest need.
    pub fn require_within(&self, available: u64) -> Result<()> {
        let needed = self.total();
        let available = HumanBytes(available);
        match self.0.iter().max_by_key(|need| need.bytes) {
            Some(Need { key, .. }) if needed.0 > available.0 => {
                bail!("this needs {needed} of memory, and {available} is available; lower {key}")
            }
            _ => Ok(()),
        }
    }
}

impl std::fmt::Display for MemoryNeeds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let describe = |need: &Need| format!("{} {}", need.purpose, HumanBytes(need.bytes));
        let parts: Vec<String> = self.0.iter().map(describe).collect();
        write!(f, "{} ({})", self.total(), parts.join(", "))
    }
}
