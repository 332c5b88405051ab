//! Whether DPDK can have each port: the device, the IOMMU and the kernel's driver.

use dpdk::{Interface, Setting};
use rustix::thread::CapabilitySet;

use super::pci::{PciDevice, routed_over};
use super::{Subject, processes};
use crate::source::ports::PortSpec;
use crate::support::words::quoted;

const VFIO: &str = "vfio-pci";
/// The UIO drivers, which give a device physical addresses, as vfio does without an IOMMU.
const UIO: [&str; 2] = ["igb_uio", "uio_pci_generic"];
/// Mellanox's PCI vendor ID. Its cards stay with the kernel's driver, and need neither vfio nor an
/// IOMMU.
const MELLANOX: u32 = 0x15B3;
const MELLANOX_DRIVER: &str = "mlx5_core";
/// The PCI vendor and device IDs of Intel's XL710 with two ports of 40 Gb/s.
const TWO_PORT_XL710: (u32, u32) = (0x8086, 0x1583);

/// The command that installs the drop-in which lets the unit use physical addresses.
const ALLOW_PHYSICAL_ADDRESSES: &str = "install -D -m 644 -t /etc/systemd/system/vate.service.d \
    /usr/share/doc/vate/conf/physical-addresses.conf && systemctl daemon-reload";

impl Subject<'_> {
    /// Returns what keeps DPDK from taking the ports, in the order in which to mend it.
    pub(super) fn lacks_of_nics(&self, ports: &[PortSpec]) -> Vec<String> {
        let mut lacks = Vec::new();
        let mut nics = Vec::new();
        for port in ports {
            if port.is_virtual {
                lacks.extend(self.lack_of_interface(port));
                continue;
            }
            let device = PciDevice::at(self.machine, &port.name);
            match unfit(&device) {
                Some(why) => lacks.push(format!("port {} {why}", port.name)),
                None => nics.push(device),
            }
        }
        advise_on_shared_card(&nics);

        // Binding depends on the IOMMU, so that comes first.
        let (mellanox, others): (Vec<_>, Vec<_>) = nics.into_iter().partition(is_mellanox);
        lacks.extend(others.iter().find_map(|nic| self.lack_of_iommu(nic)));
        for nic in mellanox.iter().filter(|nic| nic.driver().as_deref() != Some(MELLANOX_DRIVER)) {
            lacks.push(rebind(nic, MELLANOX_DRIVER, "which is not its own"));
        }
        for nic in &others {
            lacks.extend(self.lack_of_binding(nic));
            lacks.extend(self.holder_of(nic));
            for companion in nic.companions() {
                let is_port = ports.iter().any(|port| port.name == companion.address);
                if !is_port && !self.uses_uio(nic) {
                    lacks.extend(obstacle_in_group(nic, &companion));
                }
            }
        }
        // Ports that share a group share its obstacles too.
        let mut seen = std::collections::BTreeSet::new();
        lacks.retain(|lack| seen.insert(lack.clone()));
        lacks
    }

    /// Returns what keeps a kernel interface from serving as a port. Other virtual ports lack
    /// nothing.
    fn lack_of_interface(&self, port: &PortSpec) -> Option<String> {
        let name = port.interface()?;
        let interface = match Interface::find(name) {
            Ok(interface) => interface,
            Err(error) => return Some(error.to_string()),
        };
        let follows_link = self.resolved.ports.follows_link();
        let capabilities = rustix::thread::capabilities(None).map(|sets| sets.effective);
        if let Some(routed) = routed_over(self.machine, name).filter(|_| follows_link) {
            Some(format!(
                "port {name} carries this machine's own traffic, on {routed}, and dpdk.follow_link \
                 would take it down; name another port"
            ))
        } else if self.unit.is_none()
            && capabilities.is_ok_and(|own| !own.contains(CapabilitySet::NET_RAW))
        {
            Some(format!("port {name} needs root, or the capability CAP_NET_RAW"))
        } else if !interface.is(Setting::Enabled) && !follows_link && !self.resolved.ports.bypass {
            Some(format!("the interface {name} is down; run: ip link set dev {} up", quoted(name)))
        } else {
            None
        }
    }

    /// Returns false if the unit withholds CAP_SYS_ADMIN, which physical addresses need.
    fn may_use_physical_addresses(&self) -> bool {
        self.unit.as_ref().is_none_or(|unit| unit.has("CapabilityBoundingSet", "CAP_SYS_ADMIN"))
    }

    /// Returns whether the NIC is bound to a UIO driver, and the appliance may use it that way.
    fn uses_uio(&self, nic: &PciDevice) -> bool {
        let is_on_uio = nic.driver().is_some_and(|driver| UIO.contains(&driver.as_str()));
        is_on_uio && self.may_use_physical_addresses()
    }

    /// Returns a lack if the NIC has no IOMMU, unless it is set up to do without one and may use
    /// physical addresses.
    fn lack_of_iommu(&self, nic: &PciDevice) -> Option<String> {
        if nic.iommu_group().is_some() {
            return None;
        }
        let name = &nic.address;
        let unsafe_mode =
            self.machine.read("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode");
        let does_without = match nic.driver().as_deref() {
            Some(VFIO) => unsafe_mode.as_deref() == Some("Y"),
            Some(driver) => UIO.contains(&driver),
            None => false,
        };
        let is_asked_for =
            self.machine.read("/proc/cmdline").is_some_and(|line| line.contains("intel_iommu=on"));
        if does_without {
            (!self.may_use_physical_addresses()).then(|| {
                format!(
                    "port {name} has no IOMMU, so it needs physical addresses, which the unit \
                     forbids; run: {ALLOW_PHYSICAL_ADDRESSES}"
                )
            })
        } else if is_asked_for {
            Some(format!(
                "port {name} has no IOMMU, though the kernel asks for one; turn on VT-d or AMD-Vi \
                 in the firmware or the hypervisor, or see \"Without an IOMMU\" in docs/operating.md"
            ))
        } else {
            Some(format!(
                "port {name} has no IOMMU; turn on VT-d or AMD-Vi in the firmware, and check again \
                 after the reboot; run: mkdir -p /etc/default/grub.d && echo \
                 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' \
                 > /etc/default/grub.d/iommu.cfg && update-grub && reboot"
            ))
        }
    }

    /// Returns a lack if the NIC should be bound to vfio-pci and is not.
    fn lack_of_binding(&self, nic: &PciDevice) -> Option<String> {
        match nic.driver().as_deref() {
            Some(VFIO) => None,
            Some(driver) if UIO.contains(&driver) => {
                // Without an IOMMU there is nothing better to bind it to.
                let can_do_better = !self.uses_uio(nic) && nic.iommu_group().is_some();
                let why = "which needs physical addresses, and the unit forbids those";
                can_do_better.then(|| rebind(nic, VFIO, why))
            }
            _ => Some(rebind(nic, VFIO, "under which DPDK cannot use it")),
        }
    }

    /// Returns a lack if a process other than the running appliance holds the NIC's IOMMU group.
    /// vfio gives a group to one process at a time.
    fn holder_of(&self, nic: &PciDevice) -> Option<String> {
        let group = format!("/dev/vfio/{}", nic.iommu_group()?);
        let (process, program) = processes::holder_of(self.machine, &group)?;
        let is_ours = self.running.as_ref().is_some_and(|running| running.process == process);
        let name = &nic.address;
        (!is_ours).then(|| format!("port {name} is held by process {process}, {program}; end that"))
    }
}

fn is_mellanox(nic: &PciDevice) -> bool {
    nic.id().is_some_and(|(vendor, _)| vendor == MELLANOX)
}

/// Returns why the device must not be taken from the kernel, worded to follow the port's name.
/// Returns `None` for an idle NIC.
fn unfit(device: &PciDevice) -> Option<String> {
    const LIST: &str = "`dpdk-devbind.py --status-dev net` lists the NICs";
    if !device.exists() {
        Some(format!("is not a PCI device of this machine; {LIST}"))
    } else if !device.is_nic() {
        Some(format!("is not a NIC; {LIST}"))
    } else {
        let interface = device.way_in()?;
        Some(format!(
            "carries this machine's own traffic, on {interface}, and may be your way in; name \
             another port, or take it out of use"
        ))
    }
}

/// Returns a lack if the driver of `other`, a device in the NIC's IOMMU group, keeps vfio from
/// taking the group. vfio takes a group only whole.
fn obstacle_in_group(nic: &PciDevice, other: &PciDevice) -> Option<String> {
    let driver = other.driver().filter(|driver| ![VFIO, "pci-stub"].contains(&driver.as_str()))?;
    if other.is_bridge() {
        return None;
    }
    let lack = format!(
        "the ports' IOMMU group {} also has {}, which is bound to {driver}",
        nic.iommu_group()?,
        other.address
    );
    Some(match unfit(other) {
        Some(_) => format!("{lack} and must stay so; move the card to another slot"),
        None => format!("{lack} and is an idle NIC; run: {}", bind_command(other, VFIO)),
    })
}

/// Words the lack that the NIC is not bound to the `wanted` driver. `why` says what is wrong with
/// its present driver.
fn rebind(nic: &PciDevice, wanted: &str, why: &str) -> String {
    let state = nic.driver().map_or("no driver".into(), |driver| format!("{driver}, {why}"));
    format!("port {} is bound to {state}; run: {}", nic.address, bind_command(nic, wanted))
}

/// Returns the command that binds the NIC to `driver` now, and through dpdk.service at every boot.
fn bind_command(nic: &PciDevice, driver: &str) -> String {
    let address = &nic.address;
    format!(
        "sed -i '/^pci {address} /d' /etc/dpdk/interfaces && echo 'pci {address} {driver}' >> \
         /etc/dpdk/interfaces && modprobe {driver} && dpdk-devbind.py --bind={driver} {address}"
    )
}

/// Warns if both ports of one XL710 are used. This is advice and not a lack, because the card is
/// enough for a link that is not full both ways.
fn advise_on_shared_card(nics: &[PciDevice]) {
    let card_of = |nic: &PciDevice| nic.address.split('.').next().map(String::from);
    let mut cards: Vec<_> =
        nics.iter().filter(|nic| nic.id() == Some(TWO_PORT_XL710)).filter_map(card_of).collect();
    cards.sort();
    for pair in cards.windows(2).filter(|pair| pair[0] == pair[1]) {
        log::warn!(
            "the XL710 at {} cannot feed two ports of 40 Gb/s through its one PCIe slot; for line \
             rate use one port on each of two cards",
            pair[0]
        );
    }
}
