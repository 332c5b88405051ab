//! The `[dpdk]` table, and the names that ports can have.

use serde::{Deserialize, Serialize};

use crate::values::{choice, table};

table! {
    /// The ports of `vate run`.
    Dpdk {
        mode: Mode = Mode::Inline,
        /// PCI addresses, or DPDK's strings for virtual devices.
        ports: Vec<String> = Vec::new(),
        /// CPUs that poll the ports. Unset, chosen from those that the process may use.
        lcores: Vec<usize> = Vec::new(),
        /// Receive queues of each port; 0 is enough to give every lcore one.
        queues: u16 = 0,
        /// Descriptors in each queue.
        descriptors: u16 = 4096,
        /// The largest payload to accept, as far as the port allows.
        mtu: u16 = 9216,
        /// Further EAL arguments.
        eal: Vec<String> = Vec::new(),
    }
}

choice!(Mode { Inline = "inline", Tap = "tap" });

/// What follows the prefix of a virtual device's name: its driver first.
pub fn virtual_driver(port: &str) -> Option<&str> {
    port.strip_prefix("net_").or_else(|| port.strip_prefix("eth_"))
}

/// A PCI address as DPDK and sysfs spell it, if `name` is one. The domain may be left out.
pub fn pci_address(name: &str) -> Option<String> {
    let (rest, function) = name.split_once('.')?;
    let fields = rest.split(':').chain([function]).map(|field| u32::from_str_radix(field, 16).ok());
    let (domain, bus, device, function) = match fields.collect::<Option<Vec<_>>>()?[..] {
        [bus, device, function] => (0, bus, device, function),
        [domain, bus, device, function] => (domain, bus, device, function),
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"))
}
