//! The machine as its files describe it: sysfs, procfs and the like.

use std::fs;
use std::path::PathBuf;

use crate::source::ports::PortSpec;

/// A reader of the machine's files. Its methods take absolute paths and look them up under `root`,
/// which tests point at a temporary folder.
pub struct Machine {
    root: PathBuf,
}

impl Machine {
    /// Returns the real machine, on which this process runs.
    pub fn this() -> Self {
        Self { root: "/".into() }
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    /// Returns a file's text without surrounding white space, or `None` if it cannot be read.
    pub fn read(&self, path: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.path(path)).ok()?).trim().into())
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).exists()
    }

    /// Returns the sorted names in a folder, or none if it cannot be read.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// Returns the last component of a symbolic link's target.
    pub fn link_target(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_str()?.into())
    }

    /// Returns a port's NUMA node, or `None` if it is unknown or the machine has only one node.
    pub fn node_of(&self, port: &PortSpec) -> Option<u32> {
        let device = match port.interface() {
            Some(interface) => format!("/sys/class/net/{interface}/device"),
            None => format!("/sys/bus/pci/devices/{}", port.name),
        };
        let node = self.read(&format!("{device}/numa_node"))?.parse().ok();
        node.filter(|_| self.has("/sys/devices/system/node/node1"))
    }

    /// Returns whether `cpu` is on the NUMA node of some port. That is true of any CPU if no port
    /// has a node.
    pub fn is_near(&self, cpu: usize, ports: &[PortSpec]) -> bool {
        let nodes: Vec<u32> = ports.iter().filter_map(|port| self.node_of(port)).collect();
        let has_cpu = |node| self.has(&format!("/sys/devices/system/node/node{node}/cpu{cpu}"));
        nodes.is_empty() || nodes.into_iter().any(has_cpu)
    }

    /// Identifies the physical core of `cpu`, by the number of that core's first hyperthread.
    pub fn core_of(&self, cpu: usize) -> usize {
        let file = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        self.read(&file).and_then(|list| cpu_list(&list).first().copied()).unwrap_or(cpu)
    }
}

/// Parses a list of CPUs such as `0-3,8`, as the kernel and systemd write them. Skips what it
/// cannot parse.
pub fn cpu_list(text: &str) -> Vec<usize> {
    let range = |word: &str| {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    text.split([',', ' ']).filter_map(range).flatten().map(usize::from).collect()
}

/// A machine whose files a test writes.
#[cfg(test)]
pub struct FakeMachine {
    pub machine: Machine,
    _root: tempfile::TempDir,
}

#[cfg(test)]
impl FakeMachine {
    pub fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { machine: Machine { root: root.path().into() }, _root: root }
    }

    /// Creates the folders above `path`, removes any file there, and returns the real path.
    fn make_way(&self, path: &str) -> PathBuf {
        let path = self.machine.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        path
    }

    pub fn put(&self, path: &str, text: &str) {
        fs::write(self.make_way(path), text).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        std::os::unix::fs::symlink(self.machine.path(target), self.make_way(path)).unwrap();
    }
}
