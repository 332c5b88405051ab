//! Which thread runs on which CPU.

use std::collections::BTreeSet;

use core_affinity::CoreId;
use sketch::threads::ThreadPlan;

use super::Machine;
use crate::config::Resolved;
use crate::engine;
use crate::source::ports::PortSpec;
use crate::support::values::ConfigError;

/// The most engine threads by default. More add little, because memory bounds the pool's speed.
const MOST_THREADS: usize = 8;
/// By default, a NIC's port gets no more lcores than this.
const LCORES_FOR_EACH_NIC: usize = 4;

/// The CPUs of an appliance's lcores, its control thread and its engine.
pub struct Cores {
    pub lcores: Vec<usize>,
    /// The CPU of the control thread, and of the threads that print and serve.
    pub control: usize,
    pub thread_plan: ThreadPlan,
}

impl Cores {
    /// Returns the CPUs that the calling thread may use. DPDK narrows this set, so ask before DPDK
    /// starts.
    pub fn allowed() -> Vec<usize> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        cores.into_iter().map(|core| core.id).collect()
    }

    /// Assigns CPUs for `vate run` on ports. Unless `dpdk.lcores` names them, the lcores take up to
    /// half of the suitable CPUs, from the end of the list. The control thread takes the first CPU
    /// that is left, and the engine the others.
    pub fn for_ports(
        resolved: &Resolved,
        ports: &[PortSpec],
        machine: &Machine,
        allowed: &[usize],
    ) -> Result<Self, ConfigError> {
        let named_lcores = &resolved.ports.lcores;
        let engine = &resolved.engine;
        check("dpdk.lcores", named_lcores, allowed)?;
        check("engine.cores", &engine.cores, allowed)?;
        let named = [&named_lcores[..], &engine.cores].concat();
        let needed = usize::from(named_lcores.is_empty()) + usize::from(engine.cores.is_empty());
        let mut free = suitable(allowed, &named, needed.max(1), ports, machine);

        let lcores = if !named_lcores.is_empty() {
            named_lcores.clone()
        } else if free.is_empty() {
            allowed.last().copied().into_iter().collect()
        } else {
            let for_port = |port: &PortSpec| if port.is_virtual { 1 } else { LCORES_FOR_EACH_NIC };
            let useful = ports.iter().map(for_port).sum();
            let count = ((free.len() + named.len()) / 2).min(useful).clamp(1, free.len());
            free.split_off(free.len() - count)
        };

        let control =
            free.first().or(engine.cores.first()).or(allowed.first()).copied().unwrap_or(0);
        let cores = if !engine.cores.is_empty() {
            engine.cores.clone()
        } else if free.len() <= 1 {
            vec![control]
        } else {
            free[1..].iter().copied().take(MOST_THREADS.max(engine.threads)).collect()
        };
        let threads = if engine.threads == 0 { cores.len() } else { engine.threads };
        Ok(Self { lcores, control, thread_plan: ThreadPlan { threads, scanners: threads, cores } })
    }

    /// Plans the engine's threads for a source that is one ordinary thread. Nothing is pinned
    /// unless `engine.cores` says so.
    pub fn beside_a_reader(engine: &engine::Parameters) -> Result<ThreadPlan, ConfigError> {
        let cores = engine.cores.clone();
        check("engine.cores", &cores, &Self::allowed())?;
        let named = if engine.threads > 0 { engine.threads } else { cores.len() };
        if named > 0 {
            return Ok(ThreadPlan { threads: named, scanners: named, cores });
        }
        // The reader keeps one CPU busy while the engine scans, but waits while it estimates.
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(ThreadPlan {
            threads: cpus.min(MOST_THREADS),
            scanners: (cpus - 1).clamp(1, MOST_THREADS),
            cores,
        })
    }

    /// Pins the calling thread to the control CPU. Threads that it starts later inherit that CPU.
    pub fn pin_control(&self) {
        if !core_affinity::set_for_current(CoreId { id: self.control }) {
            log::warn!("cannot pin the control thread to CPU {}", self.control);
        }
    }
}

/// Returns the CPUs to choose from: the `allowed` ones that are not `named` in the configuration.
///
/// The list is narrowed to the ports' NUMA nodes, and then to one hyperthread of each core, since
/// two busy ones halve each other's speed. A step is skipped if it would leave fewer than `needed`
/// CPUs.
fn suitable(
    allowed: &[usize],
    named: &[usize],
    needed: usize,
    ports: &[PortSpec],
    machine: &Machine,
) -> Vec<usize> {
    let mut cpus: Vec<usize> = allowed.iter().copied().filter(|cpu| !named.contains(cpu)).collect();
    let mut prefer = |is_good: &mut dyn FnMut(usize) -> bool| {
        let good: Vec<usize> = cpus.iter().copied().filter(|&cpu| is_good(cpu)).collect();
        if good.len() >= needed {
            cpus = good;
        }
    };
    prefer(&mut |cpu| machine.is_near(cpu, ports));
    let mut taken_cores: BTreeSet<usize> = named.iter().map(|&cpu| machine.core_of(cpu)).collect();
    prefer(&mut |cpu| taken_cores.insert(machine.core_of(cpu)));
    cpus
}

/// Fails if the configuration's `key` names a CPU that is not `allowed`.
fn check(key: &str, cpus: &[usize], allowed: &[usize]) -> Result<(), ConfigError> {
    match cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        Some(cpu) => Err(ConfigError(format!(
            "{key} has {cpu}, but this process may use only CPUs {allowed:?}; choose among those, \
             or widen them with taskset"
        ))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::daemon::machine::FakeMachine;

    /// The lcores' CPUs, the control CPU and the engine's CPUs.
    type Assignment = (Vec<usize>, usize, Vec<usize>);

    fn assign_on(machine: &FakeMachine, settings: &[&str], cpus: usize) -> Assignment {
        let settings = [&["dpdk={mode='tap',ports=['3b:00.0']}"], settings].concat();
        let resolved = Config::with(&settings).unwrap().resolve();
        let ports = PortSpec::all(&resolved.ports).unwrap();
        let allowed = Vec::from_iter(0..cpus);
        let cores = Cores::for_ports(&resolved, &ports, &machine.machine, &allowed).unwrap();
        (cores.lcores, cores.control, cores.thread_plan.cores)
    }

    fn assign(settings: &[&str], cpus: usize) -> Assignment {
        assign_on(&FakeMachine::new(), settings, cpus)
    }

    #[test]
    fn what_is_not_named_goes_on_the_ports_node_and_on_cores_of_its_own() {
        // Cores 0 to 3 are on node 0, and 4 to 7 on node 1. CPU n + 8 is the sibling of CPU n.
        let machine = FakeMachine::new();
        machine.put("/sys/bus/pci/devices/0000:3b:00.0/numa_node", "1");
        for cpu in 0..16 {
            let core = cpu % 8;
            let siblings =
                format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            machine.put(&siblings, &format!("{core},{}", core + 8));
            machine.put(&format!("/sys/devices/system/node/node{}/cpu{cpu}", core / 4), "");
        }
        assert_eq!(assign_on(&machine, &[], 16), (vec![6, 7], 4, vec![5]));
        assert_eq!(assign_on(&machine, &["dpdk.lcores=[12]"], 16), (vec![12], 5, vec![6, 7]));
        assert_eq!(assign_on(&machine, &["engine.cores=[15]"], 16), (vec![5, 6], 4, vec![15]));
    }

    #[test]
    fn an_lcore_shares_its_cpu_only_if_there_is_no_other() {
        assert_eq!(assign(&[], 1), (vec![0], 0, vec![0]));
        assert_eq!(assign(&[], 2), (vec![1], 0, vec![0]));
        assert_eq!(assign(&[], 10), (vec![6, 7, 8, 9], 0, vec![1, 2, 3, 4, 5]));
        assert_eq!(assign(&["dpdk.lcores=[0]"], 4), (vec![0], 1, vec![2, 3]));
        assert_eq!(assign(&["engine.cores=[3]"], 4), (vec![1, 2], 0, vec![3]));
    }
}
