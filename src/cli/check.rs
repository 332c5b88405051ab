//! `vate check`: the effective configuration, what it needs, and what this machine lacks.

use anyhow::{Result, bail};
use indicatif::HumanBytes;

use super::{Settings, output};
use crate::config::{Config, ConfigError, EngineKind};
use crate::lane::BatchSize;
use crate::pipeline::Cores;
use crate::report::table::number;
use crate::serve::read_token;
use crate::sketch::estimator::Estimator;
use crate::source::ports::{Machine, PortSpec};
use crate::{engine, memory};

pub fn run(settings: &Settings) -> Result<()> {
    let config = settings.load()?;
    output::print(&toml::to_string(&config)?)?;

    // A file may be checked far from the machine that it is for, so that one's lacks only warn.
    let mut warnings = config.advice();
    let lcores = inspect_ports(&config, &mut warnings).unwrap_or_else(|error| {
        warnings.push(format!("{error:#}"));
        config.dpdk.lcores.len().max(1)
    });
    let (pool, candidates) = engine::memory(&config);
    let buffers = buffer_memory(&config, lcores * config.engine.buffers);
    let [all, pool, candidates, buffers] =
        [pool + candidates + buffers, pool, candidates, buffers].map(HumanBytes);
    log::info!("memory needed: {all} (pool {pool}, candidates {candidates}, buffers {buffers})");
    let capacity = number(Estimator::new(&config).capacity());
    log::info!(
        "a window holds up to {capacity} distinct pairs; beyond that, counts are lower bounds"
    );

    if config.engine.kind != EngineKind::Cpu {
        match engine::cuda::find(&config) {
            Ok(name) => log::info!("the GPU is {name}"),
            Err(why) if config.engine.kind == EngineKind::Auto => log::info!("the CPU will count, because {why:#}"),
            Err(why) => warnings.push(format!("the GPU cannot be used: {why:#}; `nvidia-smi` shows its state, and `apt-get install nvidia-driver` installs the driver")),
        }
    }
    warnings.extend(
        require_memory(&config, lcores * config.engine.buffers, true)
            .err()
            .map(|error| error.to_string()),
    );
    warnings.extend(read_token(&config.http).err().map(|error| error.to_string()));
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(())
}

/// Gives the number of lcores.
fn inspect_ports(config: &Config, warnings: &mut Vec<String>) -> Result<usize> {
    let ports = PortSpec::all(&config.dpdk)?;
    let cores = assign_cores(config, &ports);
    let (lcores, engine) = match &cores {
        Ok(cores) => (&cores.lcores, &cores.crew.cores),
        Err(_) => (&config.dpdk.lcores, &config.engine.cores),
    };
    warnings.extend(Machine::this().lacks(&ports, &config.dpdk, lcores, engine));
    let Cores { lcores, control, crew } = cores?;
    if !ports.is_empty() {
        log::info!(
            "CPUs: lcores on {lcores:?}, the engine on {:?}, control on {control}",
            crew.cores
        );
    }
    Ok(lcores.len())
}

/// Where the configuration names no CPUs, it prefers those beside the ports.
pub fn assign_cores(config: &Config, ports: &[PortSpec]) -> Result<Cores, ConfigError> {
    let mut allowed = Cores::allowed();
    if config.dpdk.lcores.is_empty() && config.engine.cores.is_empty() {
        allowed = Machine::this().near(ports, &allowed);
    }
    Cores::assign(
        config,
        &allowed,
        ports.iter().map(|port| if port.is_virtual { 1 } else { 4 }).sum(),
    )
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
