//! `vate check`: the effective configuration, what it needs, and what this machine lacks.

use anyhow::Result;

use super::Settings;
use crate::config::{Config, ConfigError, EngineKind};
use crate::daemon::{Cores, MemoryNeeds};
use crate::engine;
use crate::output::http::read_token;
use crate::output::stdout;
use crate::output::table::number;
use crate::sketch::load;
use crate::source::ports::{Machine, PortSpec};

pub fn run(settings: &Settings) -> Result<()> {
    let config = settings.load()?;
    stdout::print(&toml::to_string(&config)?)?;

    // A file may be checked far from the machine that it is for, so that one's lacks only warn.
    let mut warnings = config.advice();
    let needs = inspect_ports(&config, &mut warnings).unwrap_or_else(|error| {
        warnings.push(format!("{error:#}"));
        MemoryNeeds::of_run(&config, &[], config.dpdk.lcores.len().max(1))
    });
    log::info!("memory needed: {needs}");
    let capacity = number(load::capacity(&config.sketch_parameters()));
    log::info!(
        "a window holds up to {capacity} distinct pairs; beyond that, small counts are lower bounds"
    );

    if config.engine.kind != EngineKind::Cpu {
        match engine::cuda::find(&config) {
            Ok(name) => log::info!("the GPU is {name}"),
            Err(why) if config.engine.kind == EngineKind::Auto => log::info!("the CPU will count, because {why:#}"),
            Err(why) => warnings.push(format!("the GPU cannot be used: {why:#}; `nvidia-smi` shows its state, and `apt-get install nvidia-driver` installs the driver")),
        }
    }
    warnings.extend(needs.require().err().map(|error| error.to_string()));
    warnings.extend(read_token(&config.http).err().map(|error| error.to_string()));
    if !config.dpdk.ports.is_empty() {
        warnings.extend(require_shared_seed(&config).err().map(|error| error.to_string()));
    }
    let folder = config.state.file.as_ref().and_then(|file| file.parent());
    if let Some(folder) = folder.filter(|folder| *folder != "" && !folder.is_dir()) {
        warnings.push(format!(
            "the folder of state.file is missing; `mkdir -p {}` makes it",
            folder.display()
        ));
    }
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(())
}

fn inspect_ports(config: &Config, warnings: &mut Vec<String>) -> Result<MemoryNeeds> {
    let ports = PortSpec::all(&config.dpdk)?;
    let cores = assign_cores(config, &ports);
    let (lcores, engine) = match &cores {
        Ok(cores) => (&cores.lcores, &cores.thread_plan.cores),
        Err(_) => (&config.dpdk.lcores, &config.engine.cores),
    };
    warnings.extend(Machine::this().lacks(&ports, &config.dpdk, lcores, engine));
    let Cores { lcores, control, thread_plan } = cores?;
    if !ports.is_empty() {
        log::info!(
            "CPUs: lcores on {lcores:?}, the engine on {:?}, control on {control}",
            thread_plan.cores
        );
    }
    Ok(MemoryNeeds::of_run(config, &ports, lcores.len()))
}

/// A live edge would otherwise draw a key that no collector knows.
pub fn require_shared_seed(config: &Config) -> Result<(), ConfigError> {
    if config.is_edge() && config.sketch.seed.is_none() {
        return Err(ConfigError("an edge needs sketch.seed, the same as on its collectors".into()));
    }
    Ok(())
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
