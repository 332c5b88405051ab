//! Configures the ports, and shares their queues out among the lcores.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use dpdk::{Device, Eal, Interface, Pool, PoolSetup, PortSetup, RxQueue, TxQueue};
use indicatif::HumanBytes;

use super::mbufs::{SMALL_ROOM, XDP_RING};
use super::parameters::partner_of;
use super::port::Port;
use super::{Dpdk, Mbufs, Mode};
use crate::stats::{PortCounters, Stats, Traffic};

/// Drivers that start only with a power of two of receive queues.
const WANT_POWER_OF_TWO: [&str; 1] = ["net_vmxnet3"];
/// The bytes of huge pages that must be left beside the mbufs, for the drivers' rings and tables.
const SPARE_BYTES: u32 = 32 << 20;

/// Receive queues of one port, and the queue of its partner by which their frames leave.
pub struct Route<'port> {
    pub rx: Vec<RxQueue<'port>>,
    /// The partner's transmit queue, or `None` on a tap.
    pub tx: Option<TxQueue<'port>>,
    pub traffic: Arc<crossbeam_utils::CachePadded<Traffic>>,
}

/// Ports that DPDK has found, and that receive nothing yet.
pub struct Probed<'a> {
    devices: Vec<Device<'a>>,
    rx_queues: Vec<u16>,
    mbufs: Mbufs<'a>,
}

impl<'a> Probed<'a> {
    /// Finds each port's device, and settles how many receive queues it gets.
    pub fn new(eal: &'a Eal, mbufs: Mbufs<'a>) -> Result<Self> {
        let mut probed = Self { devices: Vec::new(), rx_queues: Vec::new(), mbufs };
        for spec in mbufs.specs {
            let device = Device::find(eal, spec.device_name()).with_context(|| spec.hint())?;
            let wanted = spec.rx_queues(mbufs.dpdk, mbufs.lcores);
            let queues = possible_queues(wanted, device.max_rx_queues(), &device.driver());
            if queues < wanted && mbufs.dpdk.queues > 0 {
                let name = &spec.name;
                log::warn!("port {name} cannot have {wanted} receive queues, so it has {queues}");
            }
            probed.devices.push(device);
            probed.rx_queues.push(queues);
        }
        Ok(probed)
    }

    fn is_inline(&self) -> bool {
        self.mbufs.dpdk.mode == Mode::Inline
    }

    /// Returns how many transmit queues `port` gets. In inline mode that is one for each receive
    /// queue of its partner, as far as the device allows.
    fn tx_queues(&self, port: usize) -> u16 {
        // Some drivers will not start without a transmit queue, even on a tap.
        let senders = if self.is_inline() { self.rx_queues[partner_of(port)] } else { 1 };
        senders.max(1).min(self.devices[port].max_tx_queues())
    }

    /// Returns the number of [`Route`]s, which is the most lcores that can have work.
    pub fn routes(&self) -> usize {
        (0..self.devices.len()).map(|port| usize::from(self.routes_from(port))).sum()
    }

    /// Returns the number of routes that receive from `port`. A transmit queue can have only one
    /// sender, so if the partner has too few of them, several receive queues share a route.
    fn routes_from(&self, port: usize) -> u16 {
        let rx = self.rx_queues[port];
        if self.is_inline() { rx.min(self.tx_queues(partner_of(port)).max(1)) } else { rx }
    }

    /// Allocates a pool for each port. The mbufs hold whole frames if the huge pages allow, and
    /// otherwise jumbo frames are chained.
    fn allocate(&mut self) -> Result<Vec<Pool<'a>>> {
        let whole = self.mbufs;
        let chained = whole.chained();
        if whole.memory() != chained.memory() {
            if let Ok(pools) = self.allocate_with_spare() {
                return Ok(pools);
            }
            log::warn!(
                "the huge pages cannot hold {} of mbufs for whole frames, so jumbo frames are \
                 chained, which takes most NICs off their fast path; `vate check` says how to add \
                 pages, or lower dpdk.mtu",
                HumanBytes(whole.memory())
            );
            self.mbufs = chained;
        }
        self.allocate_pools().context("`vate check` says what this machine lacks")
    }

    fn allocate_pools(&self) -> Result<Vec<Pool<'a>>> {
        let allocate = |port: usize| {
            let setup = self.mbufs.pool(&self.mbufs.specs[port], self.rx_queues[port]);
            Ok(Pool::new(&self.devices[port], setup)?)
        };
        (0..self.devices.len()).map(allocate).collect()
    }

    /// Allocates a pool for each port, but fails unless [`SPARE_BYTES`] are then left.
    fn allocate_with_spare(&self) -> Result<Vec<Pool<'a>>> {
        let pools = self.allocate_pools()?;
        // This pool only tests for the spare memory, and is freed at once.
        let mbufs = SPARE_BYTES / u32::from(SMALL_ROOM);
        Pool::new(
            &self.devices[0],
            PoolSetup { mbufs, data_room: SMALL_ROOM, is_software: false },
        )?;
        Ok(pools)
    }

    fn setup(&self, port: usize) -> PortSetup {
        let Mbufs { specs, dpdk, .. } = self.mbufs;
        PortSetup {
            rx_queues: self.rx_queues[port],
            tx_queues: self.tx_queues(port),
            descriptors: if specs[port].has_bypass { XDP_RING } else { dpdk.descriptors },
            mtu: dpdk.mtu,
            sends_chains: self.is_inline() && self.mbufs.are_chained_on(&specs[partner_of(port)]),
        }
    }

    /// Allocates the mbufs and configures every port. `interfaces` has an entry for each port: the
    /// kernel's interface under it, if any.
    pub fn configure(
        mut self,
        interfaces: Vec<Option<Interface>>,
        stats: &Stats,
    ) -> Result<Ports<'a>> {
        let pools = self.allocate()?;
        let numbers = 0..self.devices.len();
        let setups: Vec<PortSetup> = numbers.clone().map(|port| self.setup(port)).collect();
        let routes: Vec<u16> = numbers.map(|port| self.routes_from(port)).collect();
        let mbufs @ Mbufs { specs, dpdk, .. } = self.mbufs;

        let mut ports = Vec::new();
        let parts = self.devices.into_iter().zip(pools).zip(interfaces);
        for (port, ((device, pool), interface)) in parts.enumerate() {
            let name = &specs[port].name;
            ensure!(
                dpdk.mode == Mode::Tap || setups[port].tx_queues > 0,
                r#"port {name} cannot send; give it an output, or set dpdk.mode = "tap""#
            );
            let counters = Arc::new(PortCounters::new(name, routes[port].into()));
            stats.add_port(counters.clone());
            ports.push(Port {
                dpdk: device.configure(setups[port], pool)?,
                interface: interface.map(RefCell::new),
                arguments: specs[port].device.clone(),
                is_virtual: specs[port].is_virtual,
                pool: mbufs.pool(&specs[port], setups[port].rx_queues),
                bypassed: Arc::default(),
                counters,
            });
        }
        Ok(Ports { all: ports, parameters: dpdk })
    }
}

/// Returns how many of the `wanted` receive queues a port can start with, given its device's limit
/// `most` and its driver.
fn possible_queues(wanted: u16, most: u16, driver: &str) -> u16 {
    let queues = wanted.min(most);
    match queues.checked_ilog2() {
        Some(bits) if WANT_POWER_OF_TWO.contains(&driver) => 1 << bits,
        _ => queues,
    }
}

/// Configured ports. Dropping them closes them.
pub struct Ports<'a> {
    pub all: Vec<Port<'a>>,
    parameters: &'a Dpdk,
}

impl Ports<'_> {
    pub fn start(&mut self) -> Result<()> {
        for port in &mut self.all {
            port.start(self.parameters)?;
            log::info!("port {}: {}", port.name(), port.describe());
        }
        Ok(())
    }

    /// Deals the started ports' queues out to `lcores` lcores in turn, and returns each lcore's
    /// routes. The queues can be taken only once.
    pub fn share_out(&self, lcores: usize) -> Vec<Vec<Route<'_>>> {
        let is_inline = self.parameters.mode == Mode::Inline;
        let (rx, mut tx): (Vec<_>, Vec<_>) =
            self.all.iter().map(|port| port.dpdk.take_queues()).unzip();
        let mut all = Vec::new();
        for (number, (port, queues)) in self.all.iter().zip(rx).enumerate() {
            let traffic = &port.counters.lcores;
            let mut exit = || is_inline.then(|| tx[partner_of(number)].remove(0));
            let route = |traffic| Route { rx: Vec::new(), tx: exit(), traffic };
            let mut routes: Vec<Route> = traffic.iter().cloned().map(route).collect();
            for (index, queue) in queues.into_iter().enumerate() {
                routes[index % traffic.len()].rx.push(queue);
            }
            all.extend(routes);
        }
        let mut shares: Vec<Vec<Route>> = (0..lcores).map(|_| Vec::new()).collect();
        all.into_iter().enumerate().for_each(|(index, route)| shares[index % lcores].push(route));
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_gets_as_many_queues_as_its_driver_can_start_with() {
        assert_eq!(possible_queues(3, 16, "net_vmxnet3"), 2);
        assert_eq!(possible_queues(3, 16, "net_i40e"), 3);
        assert_eq!(possible_queues(3, 1, "net_e1000_em"), 1);
    }
}
