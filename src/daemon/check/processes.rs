//! Other processes that hold what a start will need.

use std::fs;

use crate::daemon::Machine;

/// A `vate run` on this machine. The machine is dedicated to vate, so a start is taken to replace
/// that process.
pub struct RunningAppliance {
    /// The process ID.
    pub process: String,
    /// The process's resident anonymous memory, in bytes.
    pub memory: u64,
    /// The huge pages that the process holds, in bytes.
    pub huge_pages: u64,
}

impl RunningAppliance {
    pub fn find(machine: &Machine) -> Option<Self> {
        let process = all(machine).find(|process| {
            let line = machine.read(&format!("/proc/{process}/cmdline")).unwrap_or_default();
            program(machine, process) == "vate" && line.split('\0').any(|word| word == "run")
        })?;
        let status = machine.read(&format!("/proc/{process}/status"))?;
        let bytes = |key: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(key));
            let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
            kib.unwrap_or(0) << 10
        };
        Some(Self { memory: bytes("RssAnon:"), huge_pages: bytes("HugetlbPages:"), process })
    }
}

/// Returns the ID and the program name of a process that has `file` open, if one can be found.
pub fn holder_of(machine: &Machine, file: &str) -> Option<(String, String)> {
    let process = all(machine).find(|process| {
        let folder = format!("/proc/{process}/fd");
        let target = |descriptor| fs::read_link(machine.path(&folder).join(descriptor)).ok();
        machine.list(&folder).iter().filter_map(target).any(|open| open == machine.path(file))
    })?;
    let program = program(machine, &process);
    Some((process, program))
}

/// Returns the ID of every process.
fn all(machine: &Machine) -> impl Iterator<Item = String> {
    machine.list("/proc").into_iter().filter(|name| name.parse::<u32>().is_ok())
}

fn program(machine: &Machine, process: &str) -> String {
    machine.read(&format!("/proc/{process}/comm")).unwrap_or_default()
}
