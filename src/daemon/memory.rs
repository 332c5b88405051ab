//! The memory that a command needs.

use anyhow::{Result, bail};
use indicatif::HumanBytes;

use crate::channel::BatchSize;
use crate::config::{Config, EngineKind};
use crate::source::ports::PortSpec;
use crate::{engine, memory};

/// Bytes that a run needs, each with what they are for and the key that sets them.
pub struct MemoryNeeds(Vec<(u64, &'static str, &'static str)>);

impl MemoryNeeds {
    pub fn buffers(config: &Config, buffers: usize) -> Self {
        Self(vec![(
            BatchSize::new(config).memory() * buffers as u64,
            "buffers",
            "engine.buffers or engine.batch",
        )])
    }

    pub fn and_sketch(mut self, config: &Config) -> Self {
        let (pool, candidates) = engine::memory(config);
        self.0.push((candidates, "candidates", "sketch.candidates"));
        // Under "auto" the CPU may have to take the pool over, so only "cuda" is spared it.
        if config.engine.kind != EngineKind::Cuda {
            self.0.push((pool, "pool", "sketch.pool_bits"));
        }
        self
    }

    /// Of an appliance. A NIC's mbufs are on huge pages, which are looked at on their own.
    pub fn of_run(config: &Config, ports: &[PortSpec], lcores: usize) -> Self {
        let mut needs = Self::buffers(config, lcores * config.engine.buffers).and_sketch(config);
        if !ports.is_empty() && ports.iter().all(|port| port.is_virtual) {
            let mbufs = ports.iter().map(|port| port.memory(&config.dpdk, lcores)).sum();
            needs.0.push((mbufs, "mbufs", "the packets of a looped capture, or dpdk.descriptors"));
        }
        needs
    }

    fn total(&self) -> HumanBytes {
        HumanBytes(self.0.iter().map(|(bytes, ..)| bytes).sum())
    }

    /// Refuses what the machine cannot hold, before any of it is allocated.
    pub fn require(&self) -> Result<()> {
        let (needed, available) = (self.total(), HumanBytes(memory::available()));
        match self.0.iter().max() {
            Some((.., key)) if needed.0 > available.0 => {
                bail!("this needs {needed} of memory, and {available} is available; lower {key}")
            }
            _ => Ok(()),
        }
    }
}

impl std::fmt::Display for MemoryNeeds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parts: Vec<String> = self
            .0
            .iter()
            .rev()
            .map(|&(bytes, what, _)| format!("{what} {}", HumanBytes(bytes)))
            .collect();
        write!(f, "{} ({})", self.total(), parts.join(", "))
    }
}
