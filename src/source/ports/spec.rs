//! What the entries of `dpdk.ports` ask of EAL: its arguments, and its memory.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use dpdk::{BURST, FRAME_OVERHEAD, HEADROOM, PortSetup};

use super::{Dpdk, Mode, pci_address, virtual_driver};
use crate::wire::capture::CaptureReader;
use crate::wire::packet::LinkType;

/// Holds a standard frame, and all the headers of a chained one.
const DATA_ROOM: u16 = 2048;
/// net_af_packet cannot chain, and stalls on a frame that is longer than its ring's slots.
const JUMBO_RING: &str = "blocksz=16384,framesz=16384,framecnt=1024";

pub struct PortSpec {
    pub name: String,
    /// The whole entry, as EAL takes it.
    device: String,
    pub is_virtual: bool,
    /// Of the captures that the port loops: their packets, and the longest.
    looped: Option<(u32, usize)>,
}

impl PortSpec {
    pub fn all(dpdk: &Dpdk) -> Result<Vec<Self>> {
        dpdk.ports.iter().map(|entry| Self::new(entry, dpdk)).collect()
    }

    fn new(entry: &str, dpdk: &Dpdk) -> Result<Self> {
        let (name, arguments) = entry.split_at(entry.find(',').unwrap_or(entry.len()));
        let pci = pci_address(name);
        let is_virtual = pci.is_none();
        let name = pci.unwrap_or_else(|| name.into());
        let mut spec =
            Self { device: format!("{name}{arguments}"), name, is_virtual, looped: None };
        if spec.is("af_packet")
            && spec.values("framesz").chain(spec.values("blocksz")).count() == 0
            && dpdk.mtu > 1500
        {
            let has_count = spec.values("framecnt").count() > 0;
            spec.device += ",";
            spec.device += if has_count { "blocksz=16384,framesz=16384" } else { JUMBO_RING };
        }
        let loops = spec.values("infinite_rx").any(|value| value == "1");
        let mut looped = (0, 0);
        for path in spec.values("rx_pcap") {
            let (packets, longest) = survey(path, loops)
                .with_context(|| format!("port {} cannot read {path}", spec.name))?;
            looped = (looped.0 + packets, looped.1.max(longest));
        }
        spec.looped = loops.then_some(looped);
        Ok(spec)
    }

    fn is(&self, driver: &str) -> bool {
        has_driver(&self.name, driver)
    }

    pub(super) fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.device
            .split(',')
            .filter_map(move |argument| argument.strip_prefix(key)?.strip_prefix('='))
    }

    /// What to look at when DPDK does not find it.
    pub fn hint(&self) -> String {
        match self.is_virtual {
            true => {
                format!("check the driver's name, arguments and permissions in {:?}", self.device)
            }
            false => format!(
                "port {} must exist and be bound to a DPDK driver; `vate check` says how",
                self.name
            ),
        }
    }

    pub fn rx_queues(&self, dpdk: &Dpdk, lcores: usize) -> u16 {
        // These make a queue for each input that they are given, and each must be polled.
        let inputs =
            ["rx_pcap", "rx_iface", "rx_iface_in"].iter().flat_map(|key| self.values(key)).count();
        let pairs = self.values("qpairs").find_map(|pairs| pairs.parse().ok());
        match dpdk.queues {
            _ if self.is("pcap") => inputs.max(1) as u16,
            _ if self.is("af_packet") => pairs.unwrap_or(1),
            0 if self.is_virtual => 1,
            0 => lcores.div_ceil(dpdk.ports.len()) as u16,
            queues => queues,
        }
    }

    pub fn setup(&self, dpdk: &Dpdk, rx_queues: u16, tx_queues: u16, lcores: usize) -> PortSetup {
        let ring_slot = self
            .values("framesz")
            .chain(self.values("size").filter(|_| self.is("null")))
            .find_map(|size| size.parse::<usize>().ok());
        let data_room = match (self.looped, ring_slot) {
            // A looping port cannot chain either, and needs an mbuf for each packet: so they fit.
            (Some((_, longest)), _) => longest.max(1).next_multiple_of(64),
            (_, Some(slot)) => slot.max(DATA_ROOM.into()),
            _ => DATA_ROOM.into(),
        };
        let data_room = data_room.min((u16::MAX - HEADROOM).into()) as u16;
        // A frame waits in this port's receive ring and in its partner's transmit ring; a virtual
        // port has no rings. Then come a burst of the longest chains, and each lcore's cache.
        let rings = if dpdk.mode == Mode::Inline { 2 } else { 1 };
        let waiting = if self.is("pcap") || self.is("af_packet") {
            0
        } else {
            rings * u32::from(dpdk.descriptors)
        };
        let burst = BURST as u32 * u32::from(u16::MAX.div_ceil(data_room.max(DATA_ROOM)));
        let mbufs = u32::from(rx_queues) * (waiting + burst) + 512 * (lcores as u32 + 1);
        let mbufs = mbufs + self.looped.map_or(0, |(packets, _)| packets);
        PortSetup {
            rx_queues,
            tx_queues,
            descriptors: dpdk.descriptors,
            mtu: dpdk.mtu,
            mbufs,
            data_room,
            is_software: is_software(dpdk),
            sends_chains: dpdk.ports.iter().any(|port| virtual_driver(port).is_some())
                || u32::from(dpdk.mtu) + FRAME_OVERHEAD > DATA_ROOM.into(),
        }
    }

    /// Bytes of its mbufs. Each has some overhead, and in EAL's memory none may cross a page.
    pub fn memory(&self, dpdk: &Dpdk, lcores: usize) -> u64 {
        let setup = self.setup(dpdk, self.rx_queues(dpdk, lcores), 0, lcores);
        let each = u64::from(setup.data_room) + 512;
        u64::from(setup.mbufs) * if setup.is_software { each } else { each.next_power_of_two() }
    }
}

fn has_driver(port: &str, driver: &str) -> bool {
    virtual_driver(port).is_some_and(|rest| rest.starts_with(driver))
}

/// Whether every port is of a driver that copies frames with the CPU.
fn is_software(dpdk: &Dpdk) -> bool {
    dpdk.ports
        .iter()
        .all(|port| ["pcap", "null", "af_packet"].iter().any(|driver| has_driver(port, driver)))
}

/// net_pcap takes any link type for Ethernet, and needs an mbuf for each packet that it loops.
fn survey(path: &str, whole: bool) -> Result<(u32, usize)> {
    let mut packets = 0;
    let mut longest = 0;
    let mut link = LinkType::ETHERNET;
    // A pipe can be read only once.
    if std::fs::metadata(path)?.is_file() {
        let mut reader = CaptureReader::new(Box::new(File::open(path)?))?;
        // Damage ends the capture for net_pcap too.
        let _ = reader.read(|frame| {
            packets += 1;
            longest = longest.max(frame.bytes.len());
            link = frame.link;
            whole && link == LinkType::ETHERNET
        });
    }
    ensure!(
        link == LinkType::ETHERNET,
        "its link type is {}, and a port takes Ethernet; `vate replay` reads others",
        link.0
    );
    Ok((packets, longest))
}

/// Lcore 0 is the control thread. An option in `dpdk.eal` replaces the one that would be chosen.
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
            let bytes: u64 = specs.iter().map(|spec| spec.memory(dpdk, lcores.len())).sum();
            // Even for mbufs that lie elsewhere, EAL holds the rings that point to them.
            let bytes = if is_software(dpdk) { bytes / 8 } else { bytes };
            arguments.extend(["-m".into(), (64 + (bytes >> 20)).to_string()]);
        }
    } else if !given(&["--no-huge", "--file-prefix", "--legacy-mem"]) {
        arguments.push("--in-memory".into());
    }
    for spec in specs {
        // With any device allowed by name, EAL probes no other.
        arguments.push(format!(
            "{}={}",
            if spec.is_virtual { "--vdev" } else { "--allow" },
            spec.device
        ));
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
    fn rss_gives_every_lcore_a_queue() {
        let config = Config::with(&["dpdk.ports=['3b:00.0', '3b:00.1']"]).unwrap().dpdk;
        assert_eq!(PortSpec::all(&config).unwrap()[0].rx_queues(&config, 8), 4);
    }
}
