//! The arguments with which DPDK's environment abstraction layer (EAL) starts.

use super::{Dpdk, Mbufs, PortSpec};

/// The MiB that EAL needs for itself when it has no huge pages.
const EAL_MIB: u64 = 64;
/// When mbufs lie outside EAL's memory, EAL still holds the rings that point to them. The rings
/// take at most the mbufs' size divided by this.
const RINGS_ONE_IN: u64 = 8;

/// Returns EAL's arguments for these ports. Lcore 0 is the control thread, on the CPU `control`,
/// and the further lcores are on the CPUs `lcores`. An option in `dpdk.eal` replaces the one that
/// would be chosen.
pub fn eal_arguments(
    specs: &[PortSpec],
    dpdk: &Dpdk,
    control: usize,
    lcores: &[usize],
) -> Vec<String> {
    let given = |options: &[&str]| {
        dpdk.eal.iter().any(|word| options.iter().any(|option| word.starts_with(option)))
    };
    let map: Vec<String> = [&control]
        .into_iter()
        .chain(lcores)
        .enumerate()
        .map(|(lcore, cpu)| format!("{lcore}@{cpu}"))
        .collect();
    let mut arguments = vec![
        format!("--lcores={}", map.join(",")),
        "--no-telemetry".into(),
        "--log-level=*:warning".into(),
    ];
    if specs.iter().all(|spec| spec.is_virtual) {
        arguments.extend(["--no-pci", "--no-shconf"].map(String::from));
        if !given(&["--in-memory", "--socket-mem", "--huge"]) {
            arguments.push("--no-huge".into());
        }
        if !given(&["-m", "--socket-mem"]) {
            let mbufs = Mbufs::new(specs, dpdk, lcores.len());
            let bytes =
                if mbufs.are_software() { mbufs.memory() / RINGS_ONE_IN } else { mbufs.memory() };
            arguments.extend(["-m".into(), (EAL_MIB + (bytes >> 20)).to_string()]);
        }
    } else if !given(&["--no-huge", "--file-prefix", "--legacy-mem"]) {
        arguments.push("--in-memory".into());
    }
    for spec in specs {
        // With any device allowed by name, EAL probes no other.
        let option = if spec.is_virtual { "--vdev" } else { "--allow" };
        arguments.push(format!("{option}={}", spec.device));
    }
    arguments.extend(dpdk.eal.iter().cloned());
    arguments
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn arguments(ports: &str) -> String {
        let config = Config::with(&[&format!("dpdk.ports={ports}")]).unwrap().dpdk;
        eal_arguments(&PortSpec::all(&config).unwrap(), &config, 0, &[4, 5]).join(" ")
    }

    #[test]
    fn only_the_pci_devices_named_are_allowed() {
        let arguments = arguments("['3B:00.0', '0000:3b:00.1,rxq_cqe_comp_en=0']");
        assert!(arguments.starts_with("--lcores=0@0,1@4,2@5 "));
        assert!(arguments.ends_with("--allow=0000:3b:00.0 --allow=0000:3b:00.1,rxq_cqe_comp_en=0"));
        assert!(!arguments.contains("--no-huge"));
    }

    #[test]
    fn virtual_ports_need_neither_pci_nor_huge_pages() {
        assert!(
            arguments("['net_null0', 'net_null1']").contains("--no-pci --no-shconf --no-huge -m ")
        );
    }

    #[test]
    fn an_interfaces_name_stands_for_af_packet_on_it() {
        let arguments = arguments("['lan0', 'wan0.7,qpairs=2']");
        assert!(arguments.contains("--vdev=net_af_packet_lan0,iface=lan0,blocksz="));
        assert!(arguments.contains("--vdev=net_af_packet_wan0.7,iface=wan0.7,qpairs=2,blocksz="));
    }

    #[test]
    fn rss_gives_every_lcore_a_queue() {
        let config = Config::with(&["dpdk.ports=['3b:00.0', '3b:00.1']"]).unwrap().dpdk;
        assert_eq!(PortSpec::all(&config).unwrap()[0].rx_queues(&config, 8), 4);
    }
}
