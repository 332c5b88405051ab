//! How much memory the machine has left for this process.

use std::fs;

/// Returns the number on the line of a `/proc` file that starts with `key`.
pub fn proc_value(path: &str, key: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// Returns the bytes that this process could still take: the least of the machine's free memory, its
/// cgroups' limits and its limit on address space.
pub fn available() -> u64 {
    let machine = proc_value("/proc/meminfo", "MemAvailable:").map(|kib| kib << 10);
    let address_space = proc_value("/proc/self/limits", "Max address space");
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    let limits = std::path::Path::new(group).ancestors().filter_map(|group| {
        proc_value(&format!("/sys/fs/cgroup{}/memory.max", group.display()), "")
    });
    limits.chain(machine).chain(address_space).min().unwrap_or(u64::MAX)
}
