//! The bypass during one `vate run`: taking the frames from the kernel, and giving them back.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use dpdk::{Eal, Interface, Setting};

use super::iproute::{Link, Rule, detach_program, main_name};
use super::{Pair, lack_for_xdp, set_up, warning_of_earlier_rules};
use crate::stats::Counter;
use crate::support::threads;
use crate::support::throttle::Throttle;

/// How long the lcores get for the frames that are in the sockets when the kernel takes over.
const TIME_TO_DRAIN: Duration = Duration::from_millis(50);
const BETWEEN_COUNTS: Duration = Duration::from_secs(1);

pub struct Bypass {
    pub pairs: Vec<Pair>,
    /// A second vate would take our XDP program away.
    _locks: Vec<UnixDatagram>,
}

/// Takes the lock that a vate holds while it runs on the interface with a bypass. The lock is a name among this
/// network namespace's abstract sockets.
pub(super) fn lock(name: &str) -> Result<UnixDatagram> {
    let address = SocketAddr::from_abstract_name(format!("vate/port/{}", main_name(name)))?;
    UnixDatagram::bind_addr(&address).with_context(|| format!("another vate runs on {name}"))
}

impl Bypass {
    /// Has the kernel join the pairs. This comes first in a run, so that no failure keeps the link down.
    pub fn begin(pairs: Vec<Pair>) -> Result<Self> {
        let locks = pairs.as_flattened().iter().map(|name| lock(name)).collect::<Result<_>>()?;
        if set_up(&pairs)? {
            log::info!("the kernel now joins the interfaces whenever vate does not");
        }
        Ok(Self { pairs, _locks: locks })
    }

    /// Makes an interface ready for its sockets.
    pub fn make_way(name: &str) -> Result<()> {
        if let Some(lack) = lack_for_xdp(name)? {
            bail!("{lack}");
        }
        ensure!(
            !Interface::find(name)?.is(Setting::VlanStripping),
            "the interface {name} cannot stop stripping VLAN tags, so on AF_XDP frames would lose them; do without dpdk.bypass"
        );
        if let Some(warning) = warning_of_earlier_rules(name) {
            log::warn!("{warning}");
        }
        // The unit's sandbox hides the program's name, so there it may also be another's.
        if Link::read(name)?.program().is_some() {
            log::warn!("removing the XDP program on {name}, such as a vate that was killed leaves");
            detach_program(name)?;
        }
        Ok(())
    }
}

/// The time in which the lcores, and not the kernel, have the frames. Dropping this gives the frames back.
/// The lcores must forward from before it is made until after it is dropped, so that none is lost.
pub struct TakenOver<'eal> {
    eal: &'eal Eal,
    /// The threads that count end when this is gone.
    counting: Option<Arc<()>>,
}

impl<'eal> TakenOver<'eal> {
    /// `ports` has each interface's name, and the counter for the frames that take its bypass all the same.
    pub fn begin(eal: &'eal Eal, ports: Vec<(String, Arc<Counter>)>) -> Result<Self> {
        eal.switch_xdp(true)?;
        let counting = Arc::new(());
        for (name, counter) in ports {
            let goes_on = Arc::downgrade(&counting);
            // The control thread must not wait for `tc`.
            threads::spawn("bypass", move || count(&name, &counter, &goes_on))?;
        }
        Ok(Self { eal, counting: Some(counting) })
    }
}

impl Drop for TakenOver<'_> {
    fn drop(&mut self) {
        self.counting = None;
        if let Err(error) = self.eal.switch_xdp(false) {
            log::warn!("{error}");
        }
        std::thread::sleep(TIME_TO_DRAIN);
    }
}

fn count(name: &str, counter: &Counter, goes_on: &Weak<()>) {
    let read = || Some(Rule::on(name).ok()??.frames);
    let mut before = read();
    let mut warning = Throttle::default();
    loop {
        std::thread::sleep(BETWEEN_COUNTS);
        let now = read();
        if goes_on.strong_count() == 0 {
            return;
        }
        let more = now.zip(before).map_or(0, |(now, before)| now.saturating_sub(before));
        if more > 0 && warning.is_due() {
            log::warn!(
                "frames of port {name} take the kernel's bypass, where nothing counts or limits them; if its queues have changed, restart vate"
            );
        }
        counter.add(more);
        before = now;
    }
}
