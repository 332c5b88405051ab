//! A configured port: starting it, its link, and its losses.
//!
//! A port is not `Send`, so only the main lcore makes these calls. DPDK allows most of them while
//! other lcores use the queues, and for the others the port is paused.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use dpdk_sys as sys;

use crate::pause::Pauser;
use crate::{Device, Error, Pool, PortSetup, RxQueue, TxQueue};

/// On mlx5 `imissed` counts only full queues. What the NIC drops for congestion is in this counter.
const CONGESTION: &CStr = c"rx_phy_discard_packets";

/// More than any ring of the kernel's holds.
const MOST_BURSTS_TO_DRAIN: usize = 4096;

/// A port's own counts, since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses {
    /// Frames for which the port had no room.
    pub missed: u64,
    /// Frames that were damaged, or longer than the MTU.
    pub refused: u64,
    /// Mbufs that the driver wanted and did not get. These are not frames: some drivers count a
    /// whole batch at each poll.
    pub mbufs_lacking: u64,
    /// Frames that the port failed to send.
    pub send_errors: u64,
}

/// The state of a port's cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// Whether frames can pass.
    pub is_up: bool,
    /// The speed in megabits a second, if the link is up and the driver knows it.
    pub megabits: Option<u32>,
}

/// A configured device. Dropping the port stops and closes it.
pub struct Port<'eal> {
    device: Device<'eal>,
    setup: PortSetup,
    /// What it takes to configure the device again.
    config: sys::rte_eth_conf,
    pool: Cell<*mut sys::rte_mempool>,
    pauser: Pauser,
    is_started: bool,
    has_queues_to_give: Cell<bool>,
    /// Whether the queues stay away, since the link is held down or reopening has failed.
    is_paused: Cell<bool>,
    /// The number of [`CONGESTION`] among the driver's extended counters, if it has that one.
    congestion: Option<u64>,
}

type BurstModeCall = unsafe extern "C" fn(u16, u16, *mut sys::rte_eth_burst_mode) -> c_int;

impl<'eal> Port<'eal> {
    pub(crate) fn new(
        device: Device<'eal>,
        setup: PortSetup,
        config: sys::rte_eth_conf,
        pool: *mut sys::rte_mempool,
    ) -> Self {
        Self {
            config,
            pool: pool.into(),
            pauser: Pauser::new(device.id()),
            device,
            setup,
            is_started: false,
            has_queues_to_give: false.into(),
            is_paused: false.into(),
            congestion: None,
        }
    }

    /// Returns the device that the port was made of.
    pub fn device(&self) -> &Device<'eal> {
        &self.device
    }

    /// Returns the port's setup, with the MTU that the device allowed.
    pub fn setup(&self) -> PortSetup {
        self.setup
    }

    /// Sets the MTU again, since before DPDK 22.11.6 and 23.11.2 mlx5 takes it only from this call.
    /// Use this only on NICs: on a virtual port it could change an interface of the kernel.
    pub fn insist_on_mtu(&mut self) -> Result<(), Error> {
        // SAFETY: the port is ours and configured, and no queue is in use.
        let code = unsafe { sys::rte_eth_dev_set_mtu(self.device.id(), self.setup.mtu) };
        self.device.check_if_supported("set the MTU of", code)
    }

    /// Has the NIC neither send nor heed pause frames.
    pub fn turn_off_pause_frames(&mut self) -> Result<(), Error> {
        // SAFETY: the port is ours and configured.
        let code = unsafe { sys::shim_pause_frames_off(self.device.id()) };
        self.device.check_if_supported("turn off pause frames on", code)
    }

    /// Starts the port in promiscuous mode.
    pub fn start(&mut self) -> Result<(), Error> {
        let id = self.device.id();
        // SAFETY: the port is configured and every queue is set up.
        self.device.check("start", unsafe { sys::rte_eth_dev_start(id) })?;
        self.is_started = true;
        self.has_queues_to_give.set(true);
        let mut number = 0;
        // SAFETY: the port is started, and the pointers are valid for the call.
        let code =
            unsafe { sys::rte_eth_xstats_get_id_by_name(id, CONGESTION.as_ptr(), &mut number) };
        self.congestion = (code == 0).then_some(number);
        self.receive_all()
    }

    fn receive_all(&self) -> Result<(), Error> {
        // SAFETY: the port is ours.
        let code = unsafe { sys::rte_eth_promiscuous_enable(self.device.id()) };
        // A driver that has no address filter has no such mode either.
        self.device.check_if_supported("turn on promiscuous mode for", code)
    }

    /// Frees the frames that have arrived so far. Fails if an lcore does not let go of the port.
    pub fn discard_waiting(&self) -> Result<(), Error> {
        self.pause()?;
        self.drain();
        self.resume();
        Ok(())
    }

    /// The port must be started and paused.
    fn drain(&self) {
        let own = Pauser::new(self.device.id());
        for queue in 0..self.setup.rx_queues {
            let mut queue = RxQueue::new(own.permit(), queue);
            // Under a flood the queue is never empty.
            let _ = (0..MOST_BURSTS_TO_DRAIN).find(|_| queue.receive().is_empty());
        }
    }

    /// Has [`Self::reopen`] use another pool, for a driver that keeps its mbufs when it is closed.
    pub fn replace_pool(&self, pool: Pool<'eal>) {
        self.pool.set(pool.leak());
    }

    /// Makes a virtual port anew from `arguments`, and discards what it has received meanwhile. The
    /// lcores keep their queues. After a failure those carry nothing, until a later call succeeds.
    pub fn reopen(&self, arguments: &str) -> Result<(), Error> {
        self.pause()?;
        // SAFETY: every queue has let go.
        unsafe { self.device.probe_again(arguments) }?;
        self.device.apply(&self.config, self.setup, self.pool.get())?;
        // SAFETY: the port is configured and every queue is set up.
        self.device.check("start", unsafe { sys::rte_eth_dev_start(self.device.id()) })?;
        self.receive_all()?;
        self.drain();
        self.resume();
        Ok(())
    }

    /// Has every queue let go of the port. If one does not, they all go on as before.
    fn pause(&self) -> Result<(), Error> {
        if self.is_paused.get() || self.pauser.pause() {
            self.is_paused.set(true);
            return Ok(());
        }
        self.resume();
        Err(Error::new(
            format!("pause port {}", self.device.name),
            "an lcore does not let go of it",
        ))
    }

    fn resume(&self) {
        self.is_paused.set(false);
        self.pauser.resume(self.device.id());
    }

    /// Returns the receive and the transmit queues on the first call after the start, and no queues
    /// on any other call. A queue must have one owner, since DPDK's burst functions take no lock.
    pub fn take_queues(&self) -> (Vec<RxQueue<'_>>, Vec<TxQueue<'_>>) {
        if !self.has_queues_to_give.replace(false) {
            return (Vec::new(), Vec::new());
        }
        let rx = (0..self.setup.rx_queues).map(|queue| RxQueue::new(self.pauser.permit(), queue));
        let tx = (0..self.setup.tx_queues).map(|queue| TxQueue::new(self.pauser.permit(), queue));
        (rx.collect(), tx.collect())
    }

    /// Returns the name of the function that the driver has chosen to receive with, or `None` if
    /// the driver does not tell.
    pub fn receives_by(&self) -> Option<String> {
        self.burst_mode(sys::rte_eth_rx_burst_mode_get)
    }

    /// Returns the name of the function that the driver has chosen to send with, or `None` if the
    /// driver does not tell.
    pub fn sends_by(&self) -> Option<String> {
        self.burst_mode(sys::rte_eth_tx_burst_mode_get)
    }

    fn burst_mode(&self, call: BurstModeCall) -> Option<String> {
        let mut mode = sys::rte_eth_burst_mode::default();
        // SAFETY: DPDK checks that queue 0 exists, and `mode` is valid for the call.
        let code = unsafe { call(self.device.id(), 0, &mut mode) };
        let bytes = mode.info.map(|byte| byte as u8);
        let name = CStr::from_bytes_until_nul(&bytes).ok().filter(|_| code == 0)?;
        Some(name.to_string_lossy().into())
    }

    /// Returns the state of the link, without waiting for a link that is coming up.
    pub fn link(&self) -> Result<Link, Error> {
        let mut link = sys::shim_link::default();
        // SAFETY: the port is ours, and `link` is valid for the call.
        let code = unsafe { sys::shim_link_get(self.device.id(), &mut link) };
        self.device.check("read the link of", code)?;
        let megabits = Some(link.megabits).filter(|&megabits| link.is_up && megabits > 0);
        Ok(Link { is_up: link.is_up, megabits })
    }

    /// Takes the link down as the neighbour sees it, or lets it come up again. Some drivers, such as
    /// sfc, stop the adapter for that. So the lcores stay away for as long as the link is held down.
    pub fn set_link(&self, up: bool) -> Result<(), Error> {
        let id = self.device.id();
        self.pause()?;
        let result = if up {
            // SAFETY: the port is ours, and no queue is in use.
            self.device.check("bring up", unsafe { sys::rte_eth_dev_set_link_up(id) })
        } else {
            // SAFETY: the port is ours, and no queue is in use.
            self.device.check("take down", unsafe { sys::rte_eth_dev_set_link_down(id) })
        };
        if up || result.is_err() {
            self.resume();
        }
        result
    }

    /// Returns the port's counts of losses. They are all zero if the driver has no counters.
    pub fn losses(&self) -> Losses {
        let id = self.device.id();
        // net_af_xdp writes counters for every queue, though DPDK has room for only 16.
        let mut with_room = [sys::rte_eth_stats::default(); 16];
        let mut congested = 0;
        // SAFETY: the port is ours, and the pointers are valid for the calls. One that fails leaves
        // zeros.
        unsafe {
            sys::rte_eth_stats_get(id, with_room.as_mut_ptr());
            if let Some(number) = self.congestion {
                sys::rte_eth_xstats_get_by_id(id, &number, &mut congested, 1);
            }
        }
        let [stats, ..] = with_room;
        Losses {
            missed: stats.imissed + congested,
            refused: stats.ierrors,
            mbufs_lacking: stats.rx_nombuf,
            send_errors: stats.oerrors,
        }
    }
}

impl Drop for Port<'_> {
    fn drop(&mut self) {
        if self.is_started {
            // SAFETY: the queues borrow `self`, so nothing polls the port any more.
            unsafe { sys::rte_eth_dev_stop(self.device.id()) };
        }
    }
}
