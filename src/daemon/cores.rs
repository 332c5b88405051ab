//! Which thread runs on which CPU.

use core_affinity::CoreId;

use crate::config::Resolved;
use crate::engine;
use crate::sketch::cpu::ThreadPlan;
use crate::source::ports::{Machine, PortSpec};
use crate::values::ConfigError;

/// More add little: the pool is bound by memory.
const MOST_THREADS: usize = 8;
/// By default, a NIC's port gets no more lcores than this.
const LCORES_FOR_EACH_NIC: usize = 4;

pub struct Cores {
    pub lcores: Vec<usize>,
    /// For the control thread, and the threads that print and serve.
    pub control: usize,
    pub thread_plan: ThreadPlan,
}

impl Cores {
    /// The CPUs that the process may use. DPDK narrows this, so ask before it starts.
    pub fn allowed() -> Vec<usize> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        cores.into_iter().map(|core| core.id).collect()
    }

    /// For `vate run`. Where the configuration names no CPUs, those beside the ports are preferred.
    pub fn for_ports(resolved: &Resolved, ports: &[PortSpec]) -> Result<Self, ConfigError> {
        let mut allowed = Self::allowed();
        if resolved.ports.lcores.is_empty() && resolved.engine.cores.is_empty() {
            allowed = Machine::this().near(ports, &allowed);
        }
        let lcores_for = |port: &PortSpec| if port.is_virtual { 1 } else { LCORES_FOR_EACH_NIC };
        let useful_lcores = ports.iter().map(lcores_for).sum();
        Self::assign(&resolved.ports.lcores, &resolved.engine, &allowed, useful_lcores)
    }

    /// Unless they are named, lcores take up to half of `allowed`, from its end. Control takes the
    /// first CPU that is left, and the engine the others.
    fn assign(
        named_lcores: &[usize],
        engine: &engine::Parameters,
        allowed: &[usize],
        useful_lcores: usize,
    ) -> Result<Self, ConfigError> {
        check("dpdk.lcores", named_lcores, allowed)?;
        check("engine.cores", &engine.cores, allowed)?;
        let mut free: Vec<usize> =
            allowed.iter().copied().filter(|cpu| !engine.cores.contains(cpu)).collect();
        let lcores = if !named_lcores.is_empty() {
            named_lcores.to_vec()
        } else if free.is_empty() {
            allowed.last().copied().into_iter().collect()
        } else {
            let count = (allowed.len() / 2).min(useful_lcores).clamp(1, free.len());
            free[free.len() - count..].to_vec()
        };
        free.retain(|cpu| !lcores.contains(cpu));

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

    /// For a source that is one ordinary thread. Nothing is pinned unless `engine.cores` says so.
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

    /// Pins the calling thread, and so all that it starts from now on, to the control CPU.
    pub fn pin_control(&self) {
        if !core_affinity::set_for_current(CoreId { id: self.control }) {
            log::warn!("cannot pin the control thread to CPU {}", self.control);
        }
    }
}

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

    fn assign(settings: &[&str], cpus: usize) -> (Vec<usize>, usize, Vec<usize>) {
        let resolved = Config::with(settings).unwrap().resolve();
        let cores =
            Cores::assign(&resolved.ports.lcores, &resolved.engine, &Vec::from_iter(0..cpus), 4)
                .unwrap();
        (cores.lcores, cores.control, cores.thread_plan.cores)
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
