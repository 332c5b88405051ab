//! Which thread runs on which CPU.

use core_affinity::CoreId;

use crate::config::{Config, ConfigError};
use crate::sketch::cpu::ThreadPlan;

/// More add little: the pool is bound by memory.
const MOST_THREADS: usize = 8;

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

    /// For `vate run`. Lcores are taken from the end of `allowed`, up to half of it and `useful`.
    pub fn assign(config: &Config, allowed: &[usize], useful: usize) -> Result<Self, ConfigError> {
        let (lcores, engine) = (&config.dpdk.lcores, &config.engine.cores);
        check("dpdk.lcores", lcores, allowed)?;
        check("engine.cores", engine, allowed)?;
        let others = |taken: &[usize]| -> Vec<usize> {
            allowed
                .iter()
                .copied()
                .filter(|cpu| !taken.contains(cpu) && !engine.contains(cpu))
                .collect()
        };
        let lcores = match (&lcores[..], others(&[])) {
            ([], free) if free.is_empty() => allowed.last().copied().into_iter().collect(),
            ([], free) => {
                free[free.len() - (allowed.len() / 2).min(useful).clamp(1, free.len())..].to_vec()
            }
            _ => lcores.clone(),
        };
        let free = others(&lcores);
        let control = free.first().or(engine.first()).or(allowed.first()).copied().unwrap_or(0);
        let cores = match (&engine[..], &free[..]) {
            ([], [] | [_]) => vec![control],
            ([], [_, rest @ ..]) => {
                rest.iter().copied().take(MOST_THREADS.max(config.engine.threads)).collect()
            }
            _ => engine.clone(),
        };
        let threads = if config.engine.threads == 0 { cores.len() } else { config.engine.threads };
        Ok(Self { lcores, control, thread_plan: ThreadPlan { threads, scanners: threads, cores } })
    }

    /// For a source that is one ordinary thread. Nothing is pinned unless `engine.cores` says so.
    pub fn beside_a_reader(config: &Config) -> Result<ThreadPlan, ConfigError> {
        let cores = config.engine.cores.clone();
        check("engine.cores", &cores, &Self::allowed())?;
        let machine = std::thread::available_parallelism().map_or(1, usize::from);
        let (threads, scanners) = match (config.engine.threads, cores.len()) {
            (0, 0) => (machine.min(MOST_THREADS), (machine - 1).clamp(1, MOST_THREADS)),
            (0, threads) | (threads, _) => (threads, threads),
        };
        Ok(ThreadPlan { threads, scanners, cores })
    }

    /// Lowers the calling thread's priority, for when it shares a CPU with the worker.
    pub fn give_way() {
        // On Linux each thread has a priority of its own.
        let _ = rustix::process::nice(10);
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

    fn assign(settings: &[&str], cpus: usize) -> (Vec<usize>, usize, Vec<usize>) {
        let cores =
            Cores::assign(&Config::with(settings).unwrap(), &Vec::from_iter(0..cpus), 4).unwrap();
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
