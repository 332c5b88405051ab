//! What a configuration needs, and what this machine lacks for it.
//!
//! Each lack is a sentence. Where a command mends it, the sentence ends with `; run: ` and that
//! command, and the commands work in the order of the list.

mod bypass;
mod drivers;
mod files;
mod huge_pages;
mod nics;
mod pci;
mod processes;
#[cfg(test)]
mod tests;
mod unit;

use std::path::Path;

use anyhow::Result;
use indicatif::HumanCount;
use sketch::layout::Layout;
use sketch::load;

use super::{Cores, Machine, MemoryNeeds, NO_INPUT, require_shared_seed};
use crate::config::Resolved;
use crate::engine;
use crate::engine::EngineKind;
use crate::output::http;
use crate::source::flows::Socket;
use crate::source::ports::{Mbufs, PortSpec};
use crate::support::memory;
use processes::RunningAppliance;
use unit::Unit;

/// What the configuration is being checked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Any command. The configuration may be for a replay, and so need no ports.
    Any,
    /// `vate run` or `vate collect`, which need an input and their HTTP address.
    Running,
    /// The systemd unit, whose sandbox has demands of its own.
    Unit,
}

impl Purpose {
    /// Returns `Unit` for a file in the unit's configuration folder. Otherwise `--strict` chooses
    /// `Running`.
    pub fn of(file: Option<&Path>, is_strict: bool) -> Self {
        let file = file.and_then(|file| std::path::absolute(file).ok());
        if file.is_some_and(|file| file.starts_with(unit::CONFIGURATION_FOLDER)) {
            Self::Unit
        } else if is_strict {
            Self::Running
        } else {
            Self::Any
        }
    }
}

/// What every part of the check looks at.
struct Subject<'a> {
    resolved: &'a Resolved,
    machine: &'a Machine,
    /// The systemd unit, if the configuration is checked for it.
    unit: Option<Unit>,
    /// An appliance that is running now. What it holds will be free by the time that this
    /// configuration starts.
    running: Option<RunningAppliance>,
}

/// Returns what this machine lacks for the configuration, and logs what else it finds. No lack is
/// an error, because a file may be checked far from the machine that it is for.
pub fn lacks(resolved: &Resolved, purpose: Purpose) -> Vec<String> {
    let machine = Machine::this();
    let subject = Subject::new(resolved, &machine, purpose);
    let mut lacks = Vec::new();
    let is_collector = resolved.cluster.as_ref().is_some_and(|own| !own.table.edges.is_empty());
    if resolved.has_input() {
        lacks.extend(require_shared_seed(resolved).err().map(|error| error.to_string()));
    } else if purpose != Purpose::Any && !is_collector {
        lacks.push(NO_INPUT.into());
    }

    let needs = subject.inspect_ports(&Cores::allowed(), &mut lacks).unwrap_or_else(|error| {
        lacks.push(format!("{error:#}"));
        MemoryNeeds::of_run(resolved, &[], resolved.ports.lcores.len().max(1))
    });
    log::info!("memory needed: {needs}");
    let capacity = HumanCount(load::capacity(&resolved.sketch));
    log::info!(
        "a window holds up to {capacity} distinct pairs; beyond that, small counts are lower bounds"
    );
    let freed = subject.running.as_ref().map_or(0, |running| running.memory);
    let enough = needs.require_within(memory::available().saturating_add(freed));
    lacks.extend(enough.err().map(|error| error.to_string()));

    lacks.extend(subject.lack_of_gpu());
    lacks.extend(subject.lack_of_http(purpose));
    lacks.extend(subject.lacks_of_sockets());
    lacks.extend(subject.lacks_of_files());
    lacks
}

impl<'a> Subject<'a> {
    fn new(resolved: &'a Resolved, machine: &'a Machine, purpose: Purpose) -> Self {
        let unit = (purpose == Purpose::Unit).then(|| Unit::read(machine));
        Self { resolved, machine, unit, running: RunningAppliance::find(machine) }
    }

    /// Tries to open each socket of `flows.listen`. An address in use is no lack while an appliance
    /// is running, which is taken to hold it.
    fn lacks_of_sockets(&self) -> Vec<String> {
        let all = self.resolved.flows.addresses();
        let lack = |&address: &_| match Socket::open(address, &all) {
            // The unit may make its buffers as large as it likes.
            Ok(socket) => socket.lack_of_buffer().filter(|_| self.unit.is_none()),
            Err(error) => {
                let is_taken = error.downcast_ref() == Some(&rustix::io::Errno::ADDRINUSE);
                (!is_taken || self.running.is_none()).then(|| format!("{error:#}"))
            }
        };
        all.iter().filter_map(lack).collect()
    }

    /// Adds the lacks of drivers, NICs, huge pages and CPUs to `lacks`, and returns the memory that
    /// a run needs. `own_cpus` are the allowed CPUs, unless the unit sets its own.
    fn inspect_ports(&self, own_cpus: &[usize], lacks: &mut Vec<String>) -> Result<MemoryNeeds> {
        let Resolved { ports: dpdk, engine, .. } = self.resolved;
        let ports = PortSpec::all(dpdk)?;
        let allowed = self.unit.as_ref().and_then(Unit::cpus).unwrap_or_else(|| own_cpus.into());
        let cores = Cores::for_ports(self.resolved, &ports, self.machine, &allowed);
        let lcores = cores.as_ref().map_or(dpdk.lcores.len(), |cores| cores.lcores.len()).max(1);

        lacks.extend(self.lacks_of_drivers(&ports));
        lacks.extend(self.lacks_of_nics(&ports));
        lacks.extend(self.lacks_of_bypass(&ports));
        lacks.extend(self.lacks_of_huge_pages(Mbufs::new(&ports, dpdk, lcores)));
        lacks.extend(self.misplaced("dpdk.lcores", &dpdk.lcores, &ports));
        lacks.extend(self.misplaced("engine.cores", &engine.cores, &ports));
        lacks.extend(self.shared_core());

        let Cores { lcores, control, thread_plan } = cores?;
        if !ports.is_empty() {
            let engine = thread_plan.cores;
            log::info!(
                "CPUs: lcores on {lcores:?}, the engine on {engine:?}, control on {control}"
            );
        }
        Ok(MemoryNeeds::of_run(self.resolved, &ports, lcores.len()))
    }

    /// Returns a lack if one of `cpus`, the value of `key`, is not on a NUMA node of the ports.
    fn misplaced(&self, key: &str, cpus: &[usize], ports: &[PortSpec]) -> Option<String> {
        let cpu = cpus.iter().find(|&&cpu| !self.machine.is_near(cpu, ports))?;
        let node = ports.iter().find_map(|port| self.machine.node_of(port))?;
        let near = self.machine.read(&format!("/sys/devices/system/node/node{node}/cpulist"))?;
        Some(format!(
            "CPU {cpu} of {key} is not on the ports' NUMA node {node}; choose among CPUs {near}, \
             as `lscpu --extended` lists them"
        ))
    }

    /// Returns a lack if a configured lcore shares its physical core with another lcore or with the
    /// engine.
    fn shared_core(&self) -> Option<String> {
        let lcores = &self.resolved.ports.lcores;
        lcores.iter().find_map(|&lcore| {
            let core = self.machine.core_of(lcore);
            let mut busy = lcores.iter().chain(&self.resolved.engine.cores);
            let sibling = busy.find(|&&cpu| cpu != lcore && self.machine.core_of(cpu) == core)?;
            Some(format!(
                "CPU {lcore} of dpdk.lcores and CPU {sibling} are hyperthreads of one core; give \
                 each lcore a whole core, as `lscpu --extended` lists them"
            ))
        })
    }

    /// Returns a lack if `engine.kind` demands a GPU that cannot be used, or if the unit would not
    /// reach the GPU after a reboot.
    fn lack_of_gpu(&self) -> Option<String> {
        let Resolved { engine, sketch, .. } = self.resolved;
        if engine.kind == EngineKind::Cpu {
            return None;
        }
        match engine::cuda::find(engine, Layout::best_for(sketch)) {
            Ok(name) => log::info!("the GPU is {name}"),
            Err(why) if engine.kind == EngineKind::Auto => {
                log::info!("the CPU will count, because {why:#}");
                return None;
            }
            Err(why) => {
                return Some(format!(
                    "the GPU cannot be used: {why:#}; `nvidia-smi` shows its state, and \
                     `apt-get install nvidia-driver` installs the driver"
                ));
            }
        }
        (self.unit.is_some() && !self.machine.has("/usr/bin/nvidia-modprobe")).then(|| {
            "after a reboot the unit cannot reach the GPU; run: apt-get install -y nvidia-modprobe"
                .into()
        })
    }

    /// Returns a lack if the token cannot be read, or if a daemon could not bind `http.listen`. A
    /// running appliance is taken to hold the address.
    fn lack_of_http(&self, purpose: Purpose) -> Option<String> {
        if let Err(error) = http::read_token(&self.resolved.http) {
            return Some(error.to_string());
        }
        let address = self.resolved.http.listen.0.filter(|_| purpose != Purpose::Any)?;
        let error = http::bind(address).err().filter(|_| self.running.is_none())?;
        Some(format!("{error:#}"))
    }
}
