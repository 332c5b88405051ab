//! The `[dpdk]` table, and the names that ports can have.

use serde::{Deserialize, Serialize};

use crate::support::values::{choice, table};

table! {
    /// The ports of `vate run`.
    Dpdk {
        mode: Mode = Mode::Inline,
        /// PCI addresses, the kernel's interfaces, or DPDK's strings for virtual devices.
        ports: Vec<String> = Vec::new(),
        /// CPUs that poll the ports. Unset, chosen from those that the process may use.
        lcores: Vec<usize> = Vec::new(),
        /// Receive queues of each port; 0 is enough to give every lcore one.
        queues: u16 = 0,
        /// Descriptors in each queue.
        descriptors: u16 = 4096,
        /// The largest payload to accept, as far as the port allows.
        mtu: u16 = 9216,
        /// Inline: while a port's link is down, its partner's is taken down too.
        follow_link: bool = false,
        /// Further EAL arguments.
        eal: Vec<String> = Vec::new(),
    }
}

choice!(Mode { Inline = "inline", Tap = "tap" });

impl Dpdk {
    /// A tap's ports have no partners.
    pub fn follows_link(&self) -> bool {
        self.follow_link && self.mode == Mode::Inline
    }
}

/// Inline, the first port forwards to the second, the third to the fourth, and each back again.
pub fn partner_of(port: usize) -> usize {
    port ^ 1
}

/// What follows the prefix of a virtual device's name: its driver first.
pub fn virtual_driver(port: &str) -> Option<&str> {
    port.strip_prefix("net_").or_else(|| port.strip_prefix("eth_"))
}

/// Whether the kernel would allow this name for an interface.
pub fn is_interface_name(name: &str) -> bool {
    /// IFNAMSIZ, less the NUL.
    const LONGEST: usize = 15;
    let is_allowed = |c: char| !c.is_whitespace() && !c.is_control() && !"/:=".contains(c);
    (1..=LONGEST).contains(&name.len()) && name.chars().all(is_allowed)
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
