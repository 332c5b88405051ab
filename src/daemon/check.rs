//! What a configuration needs, and what this machine lacks for it.

use anyhow::Result;
use indicatif::HumanCount;

use super::{Cores, MemoryNeeds, require_shared_seed};
use crate::config::Resolved;
use crate::engine;
use crate::engine::EngineKind;
use crate::output::http::read_token;
use crate::sketch::layout::Layout;
use crate::sketch::load;
use crate::source::ports::{Machine, PortSpec};

/// Logs what it finds, and gives the warnings. A file may be checked far from the machine that it is
/// for, so nothing that this machine lacks is an error.
pub fn inspect(resolved: &Resolved) -> Vec<String> {
    let mut warnings = Vec::new();
    let needs = inspect_ports(resolved, &mut warnings).unwrap_or_else(|error| {
        warnings.push(format!("{error:#}"));
        MemoryNeeds::of_run(resolved, &[], resolved.ports.lcores.len().max(1))
    });
    log::info!("memory needed: {needs}");
    let capacity = HumanCount(load::capacity(&resolved.sketch));
    log::info!(
        "a window holds up to {capacity} distinct pairs; beyond that, small counts are lower bounds"
    );

    warnings.extend(inspect_gpu(resolved));
    warnings.extend(needs.require().err().map(|error| error.to_string()));
    warnings.extend(read_token(&resolved.http).err().map(|error| error.to_string()));
    if !resolved.ports.ports.is_empty() {
        warnings.extend(require_shared_seed(resolved).err().map(|error| error.to_string()));
    }
    let folder = resolved.state.as_ref().and_then(|state| state.file.parent());
    if let Some(folder) = folder.filter(|folder| *folder != "" && !folder.is_dir()) {
        warnings.push(format!(
            "the folder of state.file is missing; `mkdir -p {}` makes it",
            folder.display()
        ));
    }
    warnings
}

fn inspect_ports(resolved: &Resolved, warnings: &mut Vec<String>) -> Result<MemoryNeeds> {
    let ports = PortSpec::all(&resolved.ports)?;
    let cores = Cores::for_ports(resolved, &ports);
    let (lcores, engine) = match &cores {
        Ok(cores) => (&cores.lcores, &cores.thread_plan.cores),
        Err(_) => (&resolved.ports.lcores, &resolved.engine.cores),
    };
    warnings.extend(Machine::this().lacks(&ports, &resolved.ports, lcores, engine));
    let Cores { lcores, control, thread_plan } = cores?;
    if !ports.is_empty() {
        log::info!(
            "CPUs: lcores on {lcores:?}, the engine on {:?}, control on {control}",
            thread_plan.cores
        );
    }
    Ok(MemoryNeeds::of_run(resolved, &ports, lcores.len()))
}

fn inspect_gpu(resolved: &Resolved) -> Option<String> {
    let kind = resolved.engine.kind;
    if kind == EngineKind::Cpu {
        return None;
    }
    match engine::cuda::find(&resolved.engine, &Layout::best_for(&resolved.sketch)) {
        Ok(name) => log::info!("the GPU is {name}"),
        Err(why) if kind == EngineKind::Auto => log::info!("the CPU will count, because {why:#}"),
        Err(why) => {
            return Some(format!(
                "the GPU cannot be used: {why:#}; `nvidia-smi` shows its state, and \
                 `apt-get install nvidia-driver` installs the driver"
            ));
        }
    }
    None
}
