//! What an entry of `dpdk.ports` stands for, and what it asks of EAL.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use dpdk::Interface;
use wire::capture::CaptureReader;
use wire::packet::LinkType;

use super::{Dpdk, Mode, bypass, pci_address, virtual_driver};

/// The slots in the ring of net_af_packet. That driver cannot chain, so in inline mode a slot must
/// hold a whole frame.
const JUMBO_SLOTS: &str = "blocksz=16384,framesz=16384";
const JUMBO_SLOT_COUNT: &str = "framecnt=1024";
/// A tap needs only the headers, and so has more slots in the same memory.
const TAP_RING: &str = "blocksz=16384,framesz=2048,framecnt=8192";

/// One entry of `dpdk.ports`, parsed.
pub struct PortSpec {
    /// The port's name in the log and the metrics.
    pub name: String,
    /// The whole entry, as EAL takes it: DPDK's name for the device, and then its arguments.
    pub(super) device: String,
    pub is_virtual: bool,
    /// Whether it is an interface on AF_XDP, with the kernel's bypass under it.
    pub(super) has_bypass: bool,
    /// `None` unless the port plays captures in a loop.
    pub(super) looped: Option<Looped>,
}

/// The size of the captures that a port plays in a loop.
#[derive(Clone, Copy, Default)]
pub(super) struct Looped {
    pub packets: u32,
    /// Bytes in the longest packet.
    pub longest: usize,
}

impl PortSpec {
    pub fn all(dpdk: &Dpdk) -> Result<Vec<Self>> {
        dpdk.ports.iter().map(|entry| Self::new(entry, dpdk)).collect()
    }

    fn new(entry: &str, dpdk: &Dpdk) -> Result<Self> {
        let (name, arguments) = entry.split_at(entry.find(',').unwrap_or(entry.len()));
        if let Some(name) = pci_address(name) {
            let device = format!("{name}{arguments}");
            return Ok(Self { name, device, is_virtual: false, has_bypass: false, looped: None });
        }
        // An interface, too, can have a name such as "eth_lan".
        let is_interface =
            virtual_driver(name).is_none() || arguments.is_empty() && Interface::find(name).is_ok();
        let device = match is_interface {
            _ if dpdk.bypass => {
                let (queues, program) = (bypass::queues_of(name), bypass::path_of_program()?);
                format!(
                    "net_af_xdp_{name},iface={name},queue_count={queues},xdp_prog={program}{arguments}"
                )
            }
            true => format!("net_af_packet_{name},iface={name}{arguments}"),
            false => entry.into(),
        };
        let mut spec = Self {
            name: name.into(),
            device,
            is_virtual: true,
            has_bypass: dpdk.bypass,
            looped: None,
        };
        if spec.is("af_packet") {
            spec.choose_ring(dpdk);
        }
        spec.survey_captures()?;
        Ok(spec)
    }

    /// Sizes the ring of net_af_packet, unless the entry does.
    fn choose_ring(&mut self, dpdk: &Dpdk) {
        let has = |key| self.values(key).next().is_some();
        let ring = if has("framesz") || has("blocksz") {
            return;
        } else if has("framecnt") {
            JUMBO_SLOTS.into()
        } else if dpdk.mode == Mode::Tap {
            TAP_RING.into()
        } else {
            format!("{JUMBO_SLOTS},{JUMBO_SLOT_COUNT}")
        };
        self.device = format!("{},{ring}", self.device);
    }

    /// Checks the captures that the port reads, and measures them if it loops them.
    fn survey_captures(&mut self) -> Result<()> {
        let loops = self.values("infinite_rx").any(|value| value == "1");
        let mut looped = Looped::default();
        for path in self.values("rx_pcap") {
            survey(path, loops, &mut looped)
                .with_context(|| format!("port {} cannot read {path}", self.name))?;
        }
        self.looped = loops.then_some(looped);
        Ok(())
    }

    /// Returns DPDK's name for the device, without its arguments.
    pub fn device_name(&self) -> &str {
        self.device.split(',').next().unwrap_or_default()
    }

    /// Returns whether this is a virtual port of `driver`, such as `"pcap"`.
    pub(super) fn is(&self, driver: &str) -> bool {
        virtual_driver(self.device_name()).is_some_and(|rest| rest.starts_with(driver))
    }

    /// Returns the value of each `key=value` among the device's arguments.
    pub(super) fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        values_in(&self.device, key)
    }

    /// Returns the files that an entry of `dpdk.ports` reads.
    pub fn captures_in(entry: &str) -> impl Iterator<Item = &Path> {
        values_in(entry, "rx_pcap").map(Path::new)
    }

    /// Returns the name of the kernel's interface, if this is a port of net_af_packet or has a bypass.
    pub fn interface(&self) -> Option<&str> {
        self.values("iface").next().filter(|_| self.is("af_packet") || self.has_bypass)
    }

    /// Returns the kernel's interfaces of which this port gets a copy of each frame.
    pub(super) fn listens_on(&self) -> impl Iterator<Item = &str> {
        let copies = self.is("af_packet") || self.is("pcap");
        let names =
            ["iface", "rx_iface", "rx_iface_in"].into_iter().flat_map(|key| self.values(key));
        names.filter(move |_| copies)
    }

    /// Returns advice for the user, for when DPDK does not find the device.
    pub fn hint(&self) -> String {
        let name = &self.name;
        if self.has_bypass {
            format!("port {name} needs DPDK's driver net_af_xdp; `vate check` says how")
        } else if self.interface().is_some() {
            format!(
                "port {name} needs root, or the capabilities CAP_NET_RAW and CAP_NET_ADMIN, and its interface must be up"
            )
        } else if self.is_virtual {
            format!("check the driver's name, arguments and permissions in {:?}", self.device)
        } else {
            format!("port {name} must exist and be bound to a DPDK driver; `vate check` says how")
        }
    }

    /// Returns how many receive queues to ask the port for, when `lcores` lcores share the ports.
    pub fn rx_queues(&self, dpdk: &Dpdk, lcores: usize) -> u16 {
        // net_pcap makes a queue for each input that it is given, and net_af_packet one for each of
        // its `qpairs`. Every such queue must be polled.
        let inputs =
            ["rx_pcap", "rx_iface", "rx_iface_in"].iter().flat_map(|key| self.values(key)).count();
        let pairs = self.values("qpairs").find_map(|pairs| pairs.parse().ok());
        match dpdk.queues {
            _ if self.is("pcap") => inputs.max(1) as u16,
            _ if self.is("af_packet") => pairs.unwrap_or(1),
            _ if self.has_bypass => {
                self.values("queue_count").find_map(|own| own.parse().ok()).unwrap_or(1)
            }
            0 if self.is_virtual => 1,
            0 => lcores.div_ceil(dpdk.ports.len()) as u16,
            queues => queues,
        }
    }
}

fn values_in<'a>(entry: &'a str, key: &str) -> impl Iterator<Item = &'a str> {
    entry.split(',').filter_map(move |argument| argument.strip_prefix(key)?.strip_prefix('='))
}

/// Checks that the capture at `path` is Ethernet, since net_pcap takes any link type for Ethernet.
/// If `whole` is true, reads every packet and adds it to `looped`, since net_pcap needs an mbuf for
/// each packet that it loops. Otherwise reads only the first packet.
fn survey(path: &str, whole: bool, looped: &mut Looped) -> Result<()> {
    let mut link = LinkType::ETHERNET;
    // A pipe can be read only once.
    if std::fs::metadata(path)?.is_file() {
        let mut reader = CaptureReader::new(Box::new(File::open(path)?))?;
        // Damage ends the capture for net_pcap too.
        let _ = reader.read(|frame| {
            looped.packets += 1;
            looped.longest = looped.longest.max(frame.bytes.len());
            link = frame.link;
            whole && link == LinkType::ETHERNET
        });
    }
    ensure!(
        link == LinkType::ETHERNET,
        "its link type is {}, and a port takes Ethernet; `vate replay` reads others",
        link.0
    );
    Ok(())
}
