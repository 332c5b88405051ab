//! The `[dpdk]` table, and the names that ports can have.

use serde::{Deserialize, Serialize};

use crate::support::values::{choice, table};

table! {
    /// The ports of `vate run`.
    Dpdk {
        mode: Mode = Mode::Inline,
        /// PCI addresses, the kernel's interfaces, or DPDK's strings for virtual devices.
        ports: Vec<String> = Vec::new(),
        /// CPUs that poll the ports. If this is empty, they are chosen from those that the process
        /// may use.
        lcores: Vec<usize> = Vec::new(),
        /// Receive queues of each port. 0 asks for enough to give every lcore one.
        queues: u16 = 0,
        /// Descriptors in each queue.
        descriptors: u16 = 4096,
        /// The largest payload to accept, as far as the port allows.
        mtu: u16 = 9216,
        /// Whether, in inline mode, a port's link is taken down while its partner's is down.
        follow_link: bool = false,
        /// Whether the ports run on AF_XDP, and the kernel joins them whenever vate does not.
        bypass: bool = false,
        /// Further EAL arguments.
        eal: Vec<String> = Vec::new(),
    }
}

choice!(Mode { Inline = "inline", Tap = "tap" });

impl Dpdk {
    /// Returns the pairs of interfaces. Returns `None` on a tap, or if any port is not an interface.
    pub fn pairs_of_interfaces(&self) -> Option<Vec<[String; 2]>> {
        let names: Vec<String> =
            self.ports.iter().filter_map(|port| port.split(',').next()).map(String::from).collect();
        let is_interface = |name: &String| is_interface_name(name) && !name.starts_with("net_");
        (self.mode == Mode::Inline && names.iter().all(is_interface))
            .then(|| names.as_chunks().0.into())
    }

    /// Returns whether ports follow their partners' links. A tap's ports never do, since they have
    /// no partners.
    pub fn follows_link(&self) -> bool {
        self.follow_link && self.mode == Mode::Inline
    }
}

/// Returns the port that `port` forwards to in inline mode. Ports 0 and 1 are partners, ports 2 and
/// 3 are partners, and so on.
pub fn partner_of(port: usize) -> usize {
    port ^ 1
}

/// Returns a virtual device's name without its `net_` or `eth_` prefix, which leaves the driver's
/// name at the start. Returns `None` if `port` has neither prefix.
pub fn virtual_driver(port: &str) -> Option<&str> {
    port.strip_prefix("net_").or_else(|| port.strip_prefix("eth_"))
}

/// Returns whether the kernel would allow this name for an interface.
pub fn is_interface_name(name: &str) -> bool {
    /// IFNAMSIZ, less the NUL.
    const LONGEST: usize = 15;
    let is_allowed = |c: char| !c.is_whitespace() && !c.is_control() && !"/:=".contains(c);
    (1..=LONGEST).contains(&name.len()) && name.chars().all(is_allowed)
}

/// Returns `name` as DPDK and sysfs spell a PCI address, or `None` if it is not one. `name` may
/// leave out the domain.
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
