//! Starts the ports, and shares their queues out among the lcores.

use std::sync::Arc;

use anyhow::{Context, Result};
use dpdk::{Device, Eal, Port, PortSetup, RxQueue, TxQueue};

use super::{Dpdk, Mode, PortSpec};
use crate::channel::BatchSender;
use crate::loss::Loss;
use crate::stats::{Counter, PortCounters, Stats, Traffic};

/// Receive queues of one port, and the queue of its partner by which their frames leave.
pub struct Route<'port> {
    pub rx: Vec<RxQueue<'port>>,
    /// `None` on a tap.
    pub tx: Option<TxQueue<'port>>,
    pub traffic: Arc<crossbeam_utils::CachePadded<Traffic>>,
}

/// Ports that DPDK has found, and that receive nothing yet.
pub struct Probed<'eal> {
    ports: Vec<ProbedPort<'eal>>,
    mode: Mode,
}

struct ProbedPort<'eal> {
    name: String,
    device: Device<'eal>,
    setup: PortSetup,
}

/// Inline, the first port forwards to the second, the third to the fourth, and each back again.
fn partner_of(port: usize) -> usize {
    port ^ 1
}

impl<'eal> Probed<'eal> {
    pub fn new(eal: &'eal Eal, specs: &[PortSpec], dpdk: &Dpdk, lcores: usize) -> Result<Self> {
        let find = |spec: &PortSpec| Device::find(eal, &spec.name).with_context(|| spec.hint());
        let devices = specs.iter().map(find).collect::<Result<Vec<_>>>()?;
        let rx_queues = |port: usize| {
            let most = devices[port].max_rx_queues();
            let spec = &specs[port];
            let wanted = spec.rx_queues(dpdk, lcores);
            if wanted > most && dpdk.queues > 0 {
                log::warn!(
                    "port {} has {most} receive queues, so dpdk.queues = {wanted} is cut",
                    spec.name
                );
            }
            wanted.min(most)
        };
        let rx: Vec<u16> = (0..specs.len()).map(rx_queues).collect();
        let setups = devices.into_iter().zip(specs).enumerate().map(|(port, (device, spec))| {
            // Some drivers will not start without a transmit queue, even on a tap.
            let senders = if dpdk.mode == Mode::Inline { rx[partner_of(port)] } else { 1 };
            let tx_queues = senders.max(1).min(device.max_tx_queues());
            let setup = spec.setup(dpdk, rx[port], tx_queues, lcores);
            ProbedPort { name: spec.name.clone(), device, setup }
        });
        Ok(Self { ports: setups.collect(), mode: dpdk.mode })
    }

    /// How many lcores can have work.
    pub fn routes(&self) -> usize {
        (0..self.ports.len()).map(|port| usize::from(self.routes_from(port))).sum()
    }

    /// A transmit queue has one sender, so a partner with few of them makes receive queues share.
    fn routes_from(&self, port: usize) -> u16 {
        let rx = self.ports[port].setup.rx_queues;
        if self.mode == Mode::Tap {
            rx
        } else {
            rx.min(self.ports[partner_of(port)].setup.tx_queues.max(1))
        }
    }

    pub fn start(self, stats: &Stats) -> Result<Ports<'eal>> {
        let routes: Vec<u16> = (0..self.ports.len()).map(|port| self.routes_from(port)).collect();
        let mut ports = Vec::new();
        for (ProbedPort { name, device, setup }, routes) in self.ports.into_iter().zip(routes) {
            let can_send = self.mode == Mode::Tap || setup.tx_queues > 0;
            anyhow::ensure!(
                can_send,
                r#"port {name} cannot send; give it an output, or set dpdk.mode = "tap""#
            );
            let lcores = (0..routes).map(|_| Arc::default()).collect();
            let counters = Arc::new(PortCounters { name, lcores, missed: Counter::default() });
            stats.add_port(counters.clone());
            ports.push((device.start(setup)?, counters));
        }
        Ok(Ports { ports, mode: self.mode })
    }
}

/// Started ports. Dropping them closes them.
pub struct Ports<'eal> {
    ports: Vec<(Port<'eal>, Arc<PortCounters>)>,
    mode: Mode,
}

impl Ports<'_> {
    /// The routes of each lcore.
    pub fn share_out(&self, lcores: usize) -> Vec<Vec<Route<'_>>> {
        let (rx, mut tx): (Vec<_>, Vec<_>) =
            self.ports.iter().map(|(port, _)| port.take_queues()).unzip();
        let mut all = Vec::new();
        for (port, ((_, counters), queues)) in self.ports.iter().zip(rx).enumerate() {
            let mut exit = || (self.mode == Mode::Inline).then(|| tx[partner_of(port)].remove(0));
            let route = |traffic| Route { rx: Vec::new(), tx: exit(), traffic };
            let mut routes: Vec<Route> = counters.lcores.iter().cloned().map(route).collect();
            for (index, queue) in queues.into_iter().enumerate() {
                routes[index % counters.lcores.len()].rx.push(queue);
            }
            all.extend(routes);
        }
        let mut shares: Vec<Vec<Route>> = (0..lcores).map(|_| Vec::new()).collect();
        all.into_iter().enumerate().for_each(|(index, route)| shares[index % lcores].push(route));
        shares
    }
}

/// Tells the worker what the NICs lost, through a channel that carries no batches.
pub struct LossWatch {
    pub sender: BatchSender,
    /// Frames of all ports, at the last look.
    missed: u64,
    received: u64,
    has_warned: bool,
}

impl LossWatch {
    pub fn new(sender: BatchSender) -> Self {
        Self { sender, missed: 0, received: 0, has_warned: false }
    }

    /// Charges the losses since the last look to the slice being filled.
    pub fn look(&mut self, ports: &Ports) {
        let mut missed = 0;
        let mut received = 0;
        for (port, counters) in &ports.ports {
            // A driver without counters knows of no loss.
            let losses = port.losses().unwrap_or_default();
            counters.missed.set(losses.missed.max(counters.missed.get()));
            if losses.refused > 0 && !std::mem::replace(&mut self.has_warned, true) {
                log::warn!(
                    "port {} refuses frames as damaged or too long; check the cable, and dpdk.mtu",
                    counters.name
                );
            }
            missed += counters.missed.get();
            received += counters.lcores.iter().map(|traffic| traffic.received.get()).sum::<u64>();
        }
        self.sender.note_loss(Loss::of(missed - self.missed, received - self.received));
        self.missed = missed;
        self.received = received;
    }
}
