//! `vate check`: the effective configuration, what it needs, and what it costs.

use anyhow::{Result, bail};
use indicatif::HumanBytes;

use super::{Settings, output};
use crate::config::{Config, EngineKind};
use crate::lane::BatchSize;
use crate::report::table::number;
use crate::sketch::estimator::Estimator;
use crate::{engine, memory};

pub fn run(settings: &Settings) -> Result<()> {
    let config = settings.load()?;
    output::print(&toml::to_string(&config)?)?;

    let (pool, candidates) = engine::memory(&config);
    let lcores = config.dpdk.lcores.len().max(1);
    let buffers = buffer_memory(&config, lcores * config.engine.buffers);
    let [all, pool, candidates, each] =
        [pool + candidates + buffers, pool, candidates, buffers / lcores as u64].map(HumanBytes);
    log::info!(
        "memory needed: {all} (pool {pool}, candidates {candidates}, buffers {each} an lcore)"
    );
    let capacity = Estimator::new(&config).capacity();
    log::info!(
        "a window holds up to {} distinct pairs; beyond that, counts are lower bounds",
        number(capacity)
    );

    if config.engine.kind != EngineKind::Cpu {
        match engine::cuda::find(&config) {
            Ok(name) => log::info!("the GPU is {name}"),
            Err(why) if config.engine.kind == EngineKind::Auto => {
                log::info!("the CPU will count, because {why:#}")
            }
            Err(why) => log::warn!("the GPU cannot be used: {why:#}"),
        }
    }
    let shortage = require_memory(&config, lcores * config.engine.buffers, true).err();
    for warning in config.advice().into_iter().chain(shortage.map(|error| error.to_string())) {
        log::warn!("{warning}");
    }
    Ok(())
}

fn buffer_memory(config: &Config, buffers: usize) -> u64 {
    BatchSize::new(config).memory() * buffers as u64
}

/// Refuses what the machine cannot hold, before any of it is allocated.
pub fn require_memory(config: &Config, buffers: usize, has_sketch: bool) -> Result<()> {
    let (pool, candidates) = if has_sketch { engine::memory(config) } else { (0, 0) };
    // Under "auto" the CPU may have to take the pool over, so only "cuda" is spared it.
    let parts = [
        (if config.engine.kind == EngineKind::Cuda { 0 } else { pool }, "sketch.pool_bits"),
        (candidates, "sketch.candidates"),
        (buffer_memory(config, buffers), "engine.buffers or engine.batch"),
    ];
    let (needed, available) = (parts.iter().map(|(bytes, _)| bytes).sum(), memory::available());
    match parts.iter().max() {
        Some((_, largest)) if needed > available => bail!(
            "this needs {} of memory, and {} is available; lower {largest}",
            HumanBytes(needed),
            HumanBytes(available)
        ),
        _ => Ok(()),
    }
}
