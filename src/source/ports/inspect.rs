//! What the machine lacks for the configured ports, each lack with the command that mends it.

use std::fs;
use std::path::PathBuf;

use super::{Dpdk, PortSpec};

/// Drivers under which DPDK can use a device. Mellanox's cards stay with the kernel.
const DRIVERS: [&str; 4] = ["vfio-pci", "igb_uio", "uio_pci_generic", "mlx5_core"];
const MIB: u64 = 1 << 20;

/// A view of sysfs.
pub struct Machine {
    sys: PathBuf,
}

impl Machine {
    pub fn this() -> Self {
        Self { sys: "/sys".into() }
    }

    fn read(&self, path: &str) -> Option<String> {
        Some(fs::read_to_string(self.sys.join(path)).ok()?.trim().into())
    }

    fn has(&self, path: &str) -> bool {
        self.sys.join(path).exists()
    }

    /// The NUMA node of a port, where there are several to tell apart.
    fn node_of(&self, port: &PortSpec) -> Option<u32> {
        let node = self.read(&format!("bus/pci/devices/{}/numa_node", port.name))?.parse().ok();
        node.filter(|_| self.has("devices/system/node/node1"))
    }

    fn is_on(&self, cpu: usize, node: u32) -> bool {
        self.has(&format!("devices/system/node/node{node}/cpu{cpu}"))
    }

    /// Of `cpus`, those beside the ports if they are enough to run on, and else all.
    pub fn near(&self, ports: &[PortSpec], cpus: &[usize]) -> Vec<usize> {
        let nodes: Vec<u32> = ports.iter().filter_map(|port| self.node_of(port)).collect();
        let near: Vec<usize> = cpus
            .iter()
            .copied()
            .filter(|&cpu| nodes.iter().any(|&node| self.is_on(cpu, node)))
            .collect();
        if near.len() >= 2 { near } else { cpus.into() }
    }

    pub fn lacks(
        &self,
        ports: &[PortSpec],
        dpdk: &Dpdk,
        lcores: &[usize],
        engine: &[usize],
    ) -> Vec<String> {
        let mut lacks: Vec<String> = ports.iter().flat_map(|port| self.lacks_of(port)).collect();
        let physical: Vec<&PortSpec> = ports.iter().filter(|port| !port.is_virtual).collect();
        if !physical.is_empty() {
            let node = self.node_of(physical[0]);
            let needed =
                ports.iter().map(|port| port.memory(dpdk, lcores.len())).sum::<u64>() + 128 * MIB;
            lacks.extend(self.lack_of_huge_pages(needed, node));
        }
        let nodes: Vec<u32> = physical.iter().filter_map(|port| self.node_of(port)).collect();
        for (key, cpus) in [("dpdk.lcores", lcores), ("engine.cores", engine)] {
            let far = cpus.iter().find(|&&cpu| nodes.iter().all(|&node| !self.is_on(cpu, node)));
            if let (Some(cpu), Some(node)) = (far, nodes.first()) {
                let near = self
                    .read(&format!("devices/system/node/node{node}/cpulist"))
                    .unwrap_or_default();
                lacks.push(format!(
                    "CPU {cpu} of {key} is not on the ports' NUMA node {node}; choose among CPUs \
                     {near}, as `lscpu --extended` lists them"
                ));
            }
        }
        if self
            .read("kernel/mm/transparent_hugepage/enabled")
            .is_some_and(|modes| modes.contains("[never]"))
        {
            lacks.push(
                "transparent huge pages are off, which slows the CPU engine; run: \
                 echo madvise > /sys/kernel/mm/transparent_hugepage/enabled"
                    .into(),
            );
        }
        lacks
    }

    fn lacks_of(&self, port: &PortSpec) -> Vec<String> {
        let name = &port.name;
        let device = format!("bus/pci/devices/{}", port.name);
        if port.is_virtual {
            let missing = port
                .values("iface")
                .filter(|interface| !self.has(&format!("class/net/{interface}")));
            return missing
                .map(|interface| {
                    format!("port {name} has no interface {interface}; list them with: ip link")
                })
                .collect();
        } else if !self.has(&device) {
            return vec![format!(
                "port {name} is not a PCI device of this machine; list them with: dpdk-devbind.py --status-dev net"
            )];
        }
        let link = fs::read_link(self.sys.join(&device).join("driver")).unwrap_or_default();
        let driver = link.file_name().and_then(|name| name.to_str()).unwrap_or("no driver");
        let is_bound = DRIVERS.contains(&driver);
        let mut lacks = Vec::new();
        if !is_bound {
            lacks.push(format!("port {name} is bound to {driver}; run: modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {name}"));
        }
        if (!is_bound || driver == "vfio-pci") && !self.has(&format!("{device}/iommu_group")) {
            lacks.push(format!(
                "port {name} has no IOMMU; turn on VT-d or AMD-Vi in the firmware, then run: \
                 echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' \
                 > /etc/default/grub.d/iommu.cfg && update-grub && reboot"
            ));
        }
        lacks
    }

    fn lack_of_huge_pages(&self, needed: u64, node: Option<u32>) -> Option<String> {
        let folder = node.map_or("kernel/mm/hugepages".into(), |node| {
            format!("devices/system/node/node{node}/hugepages")
        });
        let pages = |kib: u64, which| {
            self.read(&format!("{folder}/hugepages-{kib}kB/{which}_hugepages"))?.parse::<u64>().ok()
        };
        let free: u64 = [2048, 1 << 20]
            .into_iter()
            .map(|kib| pages(kib, "free").unwrap_or(0) * (kib << 10))
            .sum();
        let total = pages(2048, "nr").unwrap_or(0) + needed.checked_sub(free + 1)? / (2 * MIB) + 1;
        Some(format!(
            "the ports need {} MiB of huge pages, and {} MiB are free; run: \
             echo {total} > /sys/{folder}/hugepages-2048kB/nr_hugepages",
            needed / MIB,
            free / MIB
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn each_lack_comes_with_its_command_and_goes_when_it_is_mended() {
        let sys = tempfile::tempdir().unwrap();
        let put = |path: &str, text: &str| {
            fs::create_dir_all(sys.path().join(path).parent().unwrap()).unwrap();
            fs::write(sys.path().join(path), text).unwrap();
        };
        let bind = |driver: &str| {
            let link = sys.path().join("bus/pci/devices/0000:3b:00.0/driver");
            let _ = fs::remove_file(&link);
            std::os::unix::fs::symlink(format!("../drivers/{driver}"), link).unwrap();
        };
        let config = Config::with(&["dpdk.ports=['3b:00.0']", "dpdk.mode=tap"]).unwrap().dpdk;
        let machine = Machine { sys: sys.path().into() };
        let ports = PortSpec::all(&config).unwrap();
        let lacks = |lcore| machine.lacks(&ports, &config, &[lcore], &[3]).join("\n");
        assert!(lacks(0).contains("not a PCI device of this machine"));

        put("bus/pci/devices/0000:3b:00.0/numa_node", "1\n");
        for file in ["cpu2", "cpu3", "cpulist"] {
            put(&format!("devices/system/node/node1/{file}"), "2-3\n");
        }
        bind("i40e");
        for mend in [
            "dpdk-devbind.py --bind=vfio-pci 0000:3b:00.0",
            "intel_iommu=on",
            "> /sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages",
            "choose among CPUs 2-3",
        ] {
            assert!(lacks(0).contains(mend), "{}", lacks(0));
        }
        assert_eq!(machine.near(&ports, &[0, 1, 2, 3]), [2, 3]);

        bind("vfio-pci");
        put("bus/pci/devices/0000:3b:00.0/iommu_group", "");
        put("devices/system/node/node1/hugepages/hugepages-1048576kB/free_hugepages", "1\n");
        assert_eq!(lacks(2), "");
    }
}
