//! Whether DPDK's driver for each port is installed, with its firmware and its tools.

use std::fs;

use serde::Deserialize;

use super::Subject;
use super::pci::PciDevice;
use crate::source::ports::{PortSpec, virtual_driver};

/// Each driver's file describes the driver in JSON, after this mark. dpdk-pmdinfo.py reads it too.
const INFO_MARK: &[u8] = b"PMD_INFO_STRING=";
/// The wildcard in a driver's table of PCI IDs.
const ANY_ID: u32 = 0xFFFF;
const ICE_FIRMWARE: [&str; 2] =
    ["/lib/firmware/updates/intel/ice/ddp/ice.pkg", "/lib/firmware/intel/ice/ddp/ice.pkg"];

/// A DPDK driver, as the JSON in its library describes it.
#[derive(Deserialize)]
struct Driver {
    name: String,
    /// The devices that the driver supports: vendor, device, subsystem vendor and subsystem device.
    pci_ids: Vec<[u32; 4]>,
}

impl Driver {
    fn knows(&self, (vendor, device): (u32, u32)) -> bool {
        self.pci_ids.iter().any(|id| id[0] == vendor && [device, ANY_ID].contains(&id[1]))
    }
}

impl Subject<'_> {
    /// Returns the drivers, firmware and tools that the ports lack. Drivers are not checked if
    /// `dpdk.eal` loads its own with `-d`.
    pub(super) fn lacks_of_drivers(&self, ports: &[PortSpec]) -> Vec<String> {
        let has_own_drivers = self.resolved.ports.eal.iter().any(|word| word.starts_with("-d"));
        // A DPDK that is linked statically has no such folder.
        let can_tell = self.machine.has(dpdk::driver_folder()) && !has_own_drivers;
        let drivers =
            if can_tell && !ports.is_empty() { self.installed_drivers() } else { Vec::new() };
        let mut lacks = Vec::new();
        if ports.iter().any(|port| !port.is_virtual) && !self.machine.has("/etc/dpdk/interfaces") {
            lacks.push("the tools that bind NICs are missing; run: apt-get install -y dpdk".into());
        }
        if can_tell {
            lacks.extend(ports.iter().filter_map(|port| self.lack_of_driver(port, &drivers)));
        }
        lacks.dedup();
        lacks
    }

    fn lack_of_driver(&self, port: &PortSpec, drivers: &[Driver]) -> Option<String> {
        const INSTALL: &str = "run: apt-get install -y librte-meta-net";
        let name = &port.name;
        if let Some(wanted) = virtual_driver(port.device_name()) {
            let mut installed = drivers.iter().filter_map(|driver| virtual_driver(&driver.name));
            let has_driver = installed.any(|driver| wanted.starts_with(driver));
            let install = match wanted.starts_with("af_xdp") {
                true => "run: apt-get install -y '?name(^librte-net-af-xdp[0-9]+$)'",
                false => INSTALL,
            };
            return (!has_driver)
                .then(|| format!("no DPDK driver is installed for port {name}; {install}"));
        }
        let nic = PciDevice::at(self.machine, name);
        let id = nic.id().filter(|_| nic.is_nic())?;
        let Some(driver) = drivers.iter().find(|driver| driver.knows(id)) else {
            return Some(format!(
                "no installed DPDK driver knows port {name}, which is a {:04x}:{:04x}; {INSTALL}",
                id.0, id.1
            ));
        };
        let has_firmware = ICE_FIRMWARE.iter().any(|file| self.machine.has(file));
        (driver.name == "net_ice" && !has_firmware).then(|| {
            "an E810 does not start without its firmware file ice.pkg, which is in Debian's \
             non-free-firmware; run: apt-get install -y firmware-intel-misc || apt-get install -y \
             firmware-misc-nonfree"
                .into()
        })
    }

    /// Reads the description of each network driver out of the libraries in DPDK's driver folder.
    fn installed_drivers(&self) -> Vec<Driver> {
        let folder = dpdk::driver_folder();
        let mut files: Vec<_> = (self.machine.list(folder).iter())
            .filter(|name| name.starts_with("librte_net_"))
            .filter_map(|name| fs::canonicalize(self.machine.path(folder).join(name)).ok())
            .collect();
        files.dedup();
        let mut drivers = Vec::new();
        for bytes in files.iter().filter_map(|file| fs::read(file).ok()) {
            for string in bytes.split(|&byte| byte == 0) {
                let json = string.strip_prefix(INFO_MARK);
                drivers.extend(json.and_then(|json| serde_json::from_slice::<Driver>(json).ok()));
            }
        }
        drivers
    }
}
