//! One port, whether it is a NIC of DPDK's or an interface of the kernel's.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::Result;
use dpdk::{Interface, Link, Losses, Pool, PoolSetup, Setting};

use super::bypass::{self, Bypass};
use super::{Dpdk, Mode, PortSpec};
use crate::stats::{Counter, PortCounters};
use crate::support::words::plural;

/// A configured port, with its counters.
pub struct Port<'eal> {
    pub dpdk: dpdk::Port<'eal>,
    /// The kernel's interface, if the port is on one. Such a driver knows neither the link nor the
    /// losses. This field is dropped after `dpdk`, and then undoes what the driver and vate have
    /// changed.
    pub interface: Option<RefCell<Interface>>,
    /// The whole entry by which DPDK makes the port.
    pub arguments: String,
    pub pool: PoolSetup,
    /// The frames that have taken the kernel's bypass in place of this port.
    pub bypassed: Arc<Counter>,
    pub is_virtual: bool,
    pub counters: Arc<PortCounters>,
}

impl Port<'_> {
    pub fn name(&self) -> &str {
        &self.counters.name
    }

    /// Prepares the NIC or the interface, and starts the port. A setting that cannot be made gives
    /// only a warning.
    pub fn start(&mut self, parameters: &Dpdk) -> Result<()> {
        if !self.is_virtual {
            warn_of(self.dpdk.insist_on_mtu());
            // Pause frames would slow the link down to what we can take, and hide the loss.
            warn_of(self.dpdk.turn_off_pause_frames());
        }
        if let Some(interface) = &mut self.interface {
            prepare(interface.get_mut(), parameters);
        }
        self.dpdk.start()?;
        if let Some(interface) = &mut self.interface {
            interface.get_mut().begin_counting();
            if !parameters.bypass {
                // net_af_packet listens on all interfaces for a moment, before it binds to its own.
                self.dpdk.discard_waiting()?;
            }
        }
        Ok(())
    }

    /// Returns whether the port's interface was deleted and made again, and is up.
    pub fn has_new_interface(&self) -> bool {
        let interface = self.interface.as_ref().map(RefCell::borrow);
        interface.is_some_and(|own| own.is_replaced() && own.is(Setting::Enabled))
    }

    /// Moves the port to the new interface of its name.
    pub fn reopen(&self, parameters: &Dpdk) -> Result<()> {
        let Some(mut interface) = self.interface.as_ref().map(RefCell::borrow_mut) else {
            return Ok(());
        };
        interface.forget_settings();
        if parameters.bypass {
            bypass::set_up(&parameters.pairs_of_interfaces().unwrap_or_default())?;
            Bypass::make_way(self.name())?;
            // net_af_xdp keeps the mbufs that were in its rings.
            self.dpdk.replace_pool(Pool::new(self.dpdk.device(), self.pool)?);
        }
        prepare(&mut interface, parameters);
        self.dpdk.reopen(&self.arguments)?;
        interface.begin_counting();
        Ok(())
    }

    /// Returns a line for the log that names the port's driver, queues, MTU and burst functions.
    pub fn describe(&self) -> String {
        let setup = self.dpdk.setup();
        let driver = self.dpdk.device().driver();
        let queues = plural(setup.rx_queues.into(), "receive queue");
        let mtu = match self.interface {
            Some(_) => "the interface's MTU".into(),
            None => format!("MTU {}", setup.mtu),
        };
        let functions = match (self.dpdk.receives_by(), self.dpdk.sends_by()) {
            (Some(rx), Some(tx)) => format!("burst functions {rx:?} to receive and {tx:?} to send"),
            (Some(rx), None) => format!("burst function {rx:?} to receive"),
            (None, _) => "burst functions not told by the driver".into(),
        };
        format!("driver {driver}, {queues} and {} to send, {mtu}, {functions}", setup.tx_queues)
    }

    /// Returns the state of the link. If the driver cannot tell, the link counts as up.
    pub fn link(&self) -> Link {
        match &self.interface {
            Some(interface) => interface.borrow().link(),
            None => self.dpdk.link().unwrap_or(Link { is_up: true, megabits: None }),
        }
    }

    pub fn set_link(&self, up: bool) -> Result<()> {
        match &self.interface {
            Some(interface) => Ok(interface.borrow_mut().set(Setting::Enabled, up)?),
            None => Ok(self.dpdk.set_link(up)?),
        }
    }

    /// Returns the driver's losses, plus the kernel's if the port is on an interface.
    pub fn losses(&self) -> Losses {
        let mut losses = self.dpdk.losses();
        if let Some(interface) = &self.interface {
            let of_kernel = interface.borrow_mut().losses();
            losses.missed += of_kernel.missed;
            losses.refused += of_kernel.refused;
        }
        losses.missed += self.bypassed.get();
        losses
    }
}

/// Finds the kernel's interface of a port, if it has one. Call this before DPDK starts, since on Linux 6.1
/// net_af_packet cannot open an interface that is down.
pub fn find_interface(spec: &PortSpec, parameters: &Dpdk) -> Result<Option<Interface>> {
    let Some(name) = spec.interface() else { return Ok(None) };
    let interface = Interface::find(name)?;
    if parameters.follows_link() {
        // A run that was killed may have left the interface down. It stays up after this run.
        warn_of(interface.set_for_good(Setting::Enabled, true));
    }
    Ok(Some(interface))
}

/// Makes the settings that a port needs on its interface.
fn prepare(interface: &mut Interface, parameters: &Dpdk) {
    interface.remember(Setting::Promiscuous);
    if parameters.mode == Mode::Inline {
        // A merged frame is too long to be sent on.
        warn_of(interface.set(Setting::Gro, false));
        warn_of(interface.set(Setting::Lro, false));
    }
}

fn warn_of(result: Result<(), dpdk::Error>) {
    if let Err(error) = result {
        log::warn!("{error}");
    }
}
