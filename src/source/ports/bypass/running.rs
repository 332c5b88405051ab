//! The bypass during one `vate run`: taking the frames from the kernel, and giving them back.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::iproute::{Link, Rule, detach_program};
use super::{Pair, lack_for_xdp, set_up};
use crate::stats::Counter;
use crate::support::threads;
use crate::support::throttle::Throttle;

/// How long the lcores get for the frames that are in the sockets when the kernel takes over.
const TIME_TO_DRAIN: Duration = Duration::from_millis(50);
const BETWEEN_COUNTS: Duration = Duration::from_millis(500);

pub struct Bypass {
    pub pairs: Vec<Pair>,
    /// A second vate would take our XDP program away.
    _locks: Vec<UnixDatagram>,
}

/// Takes the lock that a vate holds while it runs on the interface with a bypass. The lock is a name among this
/// network namespace's abstract sockets.
pub(super) fn lock(name: &str) -> Result<UnixDatagram> {
    let address = SocketAddr::from_abstract_name(format!("vate/port/{name}"))?;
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
        // The unit's sandbox hides the program's name, so there it may also be another's.
        if Link::read(name)?.program().is_some() {
            log::warn!("removing the XDP program on {name}, such as a vate that was killed leaves");
            detach_program(name)?;
        }
        Ok(())
    }

    /// Gives the frames back to the kernel. The lcores must still forward, so that none is lost.
    pub fn hand_back(&self) {
        for name in self.pairs.as_flattened() {
            if let Err(error) = detach_program(name) {
                log::warn!("{error:#}");
            }
        }
        std::thread::sleep(TIME_TO_DRAIN);
    }
}

/// The frames that have passed a port's socket by, since that was opened.
pub struct BypassedFrames(Arc<Counter>);

impl BypassedFrames {
    /// Starts a thread that counts until this is dropped. The control thread must not wait for `tc`.
    pub fn count_on(name: &str) -> Result<Self> {
        let counter = Arc::<Counter>::default();
        let (name, own) = (name.to_string(), Arc::downgrade(&counter));
        threads::spawn("bypass", move || count(&name, &own))?;
        Ok(Self(counter))
    }

    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

fn count(name: &str, counter: &Weak<Counter>) {
    let mut before = None;
    let mut warning = Throttle::default();
    while let Some(counter) = counter.upgrade() {
        let now = Rule::on(name).ok().flatten().map(|rule| rule.frames);
        let more =
            now.zip(before).map_or(0, |(now, before): (u64, u64)| now.saturating_sub(before));
        if more > 0 && warning.is_due() {
            log::warn!(
                "frames of port {name} take the kernel's bypass, where nothing counts or limits them; if its queues have changed, restart vate"
            );
        }
        counter.add(more);
        before = now;
        drop(counter);
        std::thread::sleep(BETWEEN_COUNTS);
    }
}
