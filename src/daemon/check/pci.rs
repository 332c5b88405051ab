//! One PCI device, as sysfs describes it.

use crate::daemon::Machine;

/// Base classes, from the PCI Code and ID Assignment Specification.
const NETWORK_CONTROLLER: u32 = 0x02;
const BRIDGE: u32 = 0x06;

pub struct PciDevice<'a> {
    machine: &'a Machine,
    pub address: String,
}

impl<'a> PciDevice<'a> {
    pub fn at(machine: &'a Machine, address: &str) -> Self {
        Self { machine, address: address.into() }
    }

    fn path(&self, name: &str) -> String {
        format!("/sys/bus/pci/devices/{}/{name}", self.address)
    }

    /// Reads the device's sysfs attribute `name` as a hexadecimal number.
    fn number(&self, name: &str) -> Option<u32> {
        u32::from_str_radix(self.machine.read(&self.path(name))?.strip_prefix("0x")?, 16).ok()
    }

    pub fn exists(&self) -> bool {
        self.machine.has(&self.path(""))
    }

    /// Returns the vendor ID and the device ID.
    pub fn id(&self) -> Option<(u32, u32)> {
        self.number("vendor").zip(self.number("device"))
    }

    fn base_class(&self) -> Option<u32> {
        Some(self.number("class")? >> 16)
    }

    pub fn is_nic(&self) -> bool {
        self.base_class() == Some(NETWORK_CONTROLLER)
    }

    pub fn is_bridge(&self) -> bool {
        self.base_class() == Some(BRIDGE)
    }

    /// Returns the name of the kernel driver that the device is bound to, if any.
    pub fn driver(&self) -> Option<String> {
        self.machine.link_target(&self.path("driver"))
    }

    /// Returns the number of the device's IOMMU group, or `None` without an IOMMU. The group that
    /// vfio makes up in its no-IOMMU mode does not count.
    pub fn iommu_group(&self) -> Option<String> {
        let name = self.machine.read(&self.path("iommu_group/name"));
        let is_real = name.as_deref() != Some("vfio-noiommu");
        self.machine.link_target(&self.path("iommu_group")).filter(|_| is_real)
    }

    /// Returns the other devices in this device's IOMMU group.
    pub fn companions(&self) -> Vec<Self> {
        let all = self.machine.list(&self.path("iommu_group/devices"));
        let others = all.iter().filter(|address| **address != self.address);
        others.map(|address| Self::at(self.machine, address)).collect()
    }

    /// Returns an interface that carries the machine's own traffic over this device, if there is
    /// one.
    pub fn way_in(&self) -> Option<String> {
        let mut interfaces = self.machine.list(&self.path("net"));
        // A virtio NIC has a device of the virtio bus in between.
        for child in self.machine.list(&self.path("")).iter().filter(|c| c.starts_with("virtio")) {
            interfaces.extend(self.machine.list(&self.path(&format!("{child}/net"))));
        }
        interfaces.iter().find_map(|interface| routed_over(self.machine, interface))
    }
}

/// Returns the interface through which the machine's own traffic uses `interface`, or `None` if it
/// is idle.
///
/// That is a bond, bridge, VLAN or VRF above it, or else `interface` itself if it has a route. An
/// interface above may have its routes in another table, so it is always taken to be in use.
pub fn routed_over(machine: &Machine, interface: &str) -> Option<String> {
    let entries = machine.list(&format!("/sys/class/net/{interface}"));
    let upper = entries.iter().find_map(|entry| entry.strip_prefix("upper_"));
    upper.or(has_route(machine, interface).then_some(interface)).map(String::from)
}

fn has_route(machine: &Machine, interface: &str) -> bool {
    let v4 = machine.read("/proc/net/route").unwrap_or_default();
    let v6 = machine.read("/proc/net/ipv6_route").unwrap_or_default();
    // Every interface that is up has routes for link-local and multicast addresses.
    let mut wider = v6.lines().filter(|line| !line.starts_with("fe80") && !line.starts_with("ff"));
    v4.lines().any(|line| line.split_whitespace().next() == Some(interface))
        || wider.any(|line| line.split_whitespace().last() == Some(interface))
}
