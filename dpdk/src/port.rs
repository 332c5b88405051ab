//! Ethernet ports: finding one, starting it, reading its losses, closing it.

use std::cell::Cell;
use std::ffi::{CString, c_int};
use std::marker::PhantomData;
use std::ptr;

use dpdk_sys as sys;

use crate::{Eal, Error, RxQueue, TxQueue};

/// Bytes that an mbuf keeps free before its data.
pub const HEADROOM: u16 = sys::SHIM_HEADROOM;
/// The Ethernet header, two VLAN tags and the checksum.
pub const FRAME_OVERHEAD: u32 = 26;
const MEMPOOL_CACHE: u32 = 256;

/// How to start a [`Device`].
#[derive(Clone, Copy, Debug)]
pub struct PortSetup {
    /// Receive queues; more than one turns RSS on.
    pub rx_queues: u16,
    /// Transmit queues.
    pub tx_queues: u16,
    /// Descriptors in each queue, as far as the device allows.
    pub descriptors: u16,
    /// The largest payload to accept, as far as the device allows.
    pub mtu: u16,
    /// Size of the port's mbuf pool.
    pub mbufs: u32,
    /// Bytes of a frame that one mbuf holds. Longer frames are chained.
    pub data_room: u16,
    /// Whether it may be given chained frames to send, which rules out many drivers' vector path.
    pub sends_chains: bool,
    /// Whether only the CPU ever touches its mbufs. They then go on transparent huge pages,
    /// which EAL without huge pages of its own does not use.
    pub is_software: bool,
}

/// A port that DPDK has probed. Dropping it closes the port.
pub struct Device<'eal> {
    id: u16,
    name: String,
    info: sys::rte_eth_dev_info,
    _eal: PhantomData<&'eal Eal>,
}

/// Which ports a [`Device`] stands for, so that none has two owners.
static CLAIMED: std::sync::Mutex<Vec<u16>> = std::sync::Mutex::new(Vec::new());

impl<'eal> Device<'eal> {
    /// Claims the port with this PCI address or virtual device name.
    pub fn find(_eal: &'eal Eal, name: &str) -> Result<Self, Error> {
        let refuse = |cause| Error::new(format!("open port {name}"), cause);
        let c_name = CString::new(name).map_err(|_| refuse("its name contains a NUL"))?;
        let mut id = 0;
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: EAL has started, and the pointers are valid for the calls.
        let found = unsafe {
            sys::rte_eth_dev_get_port_by_name(c_name.as_ptr(), &mut id) == 0
                && sys::rte_eth_dev_info_get(id, &mut info) == 0
        };
        if !found {
            return Err(refuse("DPDK found no such device, or its driver refused it"));
        }
        let mut claimed = CLAIMED.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if claimed.contains(&id) {
            return Err(refuse("it is open already"));
        }
        claimed.push(id);
        Ok(Self { id, name: name.into(), info, _eal: PhantomData })
    }

    /// The most receive queues that it can have.
    pub fn max_rx_queues(&self) -> u16 {
        self.info.max_rx_queues
    }

    /// The most transmit queues that it can have.
    pub fn max_tx_queues(&self) -> u16 {
        self.info.max_tx_queues
    }

    /// Starts it in promiscuous mode, with no offload that would change a frame.
    pub fn start(self, setup: PortSetup) -> Result<Port<'eal>, Error> {
        let id = self.id;
        let config = self.config(setup);
        // SAFETY: the port is ours and stopped; `config` is valid for the call.
        self.check("configure", unsafe {
            sys::rte_eth_dev_configure(id, setup.rx_queues, setup.tx_queues, &config)
        })?;
        self.set_up_queues(setup)?;
        // SAFETY: the port is configured and every queue is set up.
        self.check("start", unsafe { sys::rte_eth_dev_start(id) })?;
        let port = Port { device: self, setup, queues_taken: Cell::new(false) };
        // SAFETY: the port is ours.
        match unsafe { sys::rte_eth_promiscuous_enable(id) } {
            // A driver that has no address filter has no such mode either.
            code if code == -ENOTSUP => {}
            code => port.device.check("turn on promiscuous mode for", code)?,
        }
        Ok(port)
    }

    fn config(&self, setup: PortSetup) -> sys::rte_eth_conf {
        let info = &self.info;
        let mut config = sys::rte_eth_conf::default();
        let scatter = info.rx_offload_capa & sys::SHIM_RX_SCATTER;
        let longest = if scatter == 0 { u32::from(setup.data_room) } else { u32::MAX };
        let longest = longest.min(info.max_rx_pktlen).saturating_sub(FRAME_OVERHEAD);
        config.rxmode.mtu = u32::from(setup.mtu.min(info.max_mtu)).min(longest.max(1500));
        if config.rxmode.mtu + FRAME_OVERHEAD > u32::from(setup.data_room) {
            config.rxmode.offloads = scatter;
        }
        if setup.sends_chains {
            config.txmode.offloads = info.tx_offload_capa & sys::SHIM_TX_MULTI_SEGS;
        }
        // A hash that the port lacks is refused; the key stays the driver's, whatever its length.
        let flows = info.flow_type_rss_offloads & sys::SHIM_RSS_FLOWS;
        if setup.rx_queues > 1 && flows != 0 {
            config.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            config.rx_adv_conf.rss_conf.rss_hf = flows;
        }
        config
    }

    fn set_up_queues(&self, setup: PortSetup) -> Result<(), Error> {
        let id = self.id;
        let mut rx = setup.descriptors;
        let mut tx = setup.descriptors;
        // SAFETY: the port is configured, and the pointers are valid for the call.
        self.check("size the queues of", unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx)
        })?;
        // SAFETY: takes any port number. The −1 of an unknown node is also SOCKET_ID_ANY.
        let node = unsafe { sys::rte_eth_dev_socket_id(id) };
        let name = CString::new(format!("mbufs{id}")).expect("no NUL in a number");
        let room = setup.data_room.saturating_add(HEADROOM);
        // The pool lives until EAL's cleanup: another port's queue may still hold its mbufs.
        // SAFETY: `name` is valid for the call, and DPDK checks the sizes.
        let pool = unsafe {
            match setup.is_software {
                true => {
                    sys::shim_pool_on_own_pages(name.as_ptr(), setup.mbufs, MEMPOOL_CACHE, room)
                }
                false => sys::rte_pktmbuf_pool_create(
                    name.as_ptr(),
                    setup.mbufs,
                    MEMPOOL_CACHE,
                    0,
                    room,
                    node,
                ),
            }
        };
        if pool.is_null() {
            return Err(Error::last(format!("allocate {} mbufs for {}", setup.mbufs, self.name)));
        }
        for queue in 0..setup.rx_queues {
            // SAFETY: the port is stopped, the pool outlives it, and null means the defaults.
            self.check("set up a receive queue of", unsafe {
                sys::rte_eth_rx_queue_setup(id, queue, rx, node as u32, ptr::null(), pool)
            })?;
        }
        for queue in 0..setup.tx_queues {
            // SAFETY: the port is stopped, and null means the defaults.
            self.check("set up a transmit queue of", unsafe {
                sys::rte_eth_tx_queue_setup(id, queue, tx, node as u32, ptr::null())
            })?;
        }
        Ok(())
    }

    fn check(&self, action: &str, code: c_int) -> Result<(), Error> {
        if code < 0 {
            return Err(Error::from_code(format!("{action} port {}", self.name), code));
        }
        Ok(())
    }
}

const ENOTSUP: c_int = 95;

impl Drop for Device<'_> {
    fn drop(&mut self) {
        // SAFETY: the port is ours and stopped: a `Port` stops it before its device drops.
        unsafe { sys::rte_eth_dev_close(self.id) };
    }
}

/// A port's own counts, since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses {
    /// For want of a descriptor or of an mbuf.
    pub missed: u64,
    /// As damaged, or longer than the MTU.
    pub refused: u64,
}

/// A started port. Dropping it stops and closes it.
pub struct Port<'eal> {
    device: Device<'eal>,
    setup: PortSetup,
    queues_taken: Cell<bool>,
}

impl Port<'_> {
    /// Its queues, the first time; after that, none. A queue has one owner, since DPDK's burst
    /// functions take no lock.
    pub fn take_queues(&self) -> (Vec<RxQueue<'_>>, Vec<TxQueue<'_>>) {
        if self.queues_taken.replace(true) {
            return (Vec::new(), Vec::new());
        }
        let id = self.device.id;
        let rx = (0..self.setup.rx_queues).map(|queue| RxQueue::new(id, queue));
        let tx = (0..self.setup.tx_queues).map(|queue| TxQueue::new(id, queue));
        (rx.collect(), tx.collect())
    }

    /// Frames that never reached a queue.
    pub fn losses(&self) -> Result<Losses, Error> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is started, and only the main lcore reads its statistics.
        let code = unsafe { sys::rte_eth_stats_get(self.device.id, &mut stats) };
        self.device.check("read the counters of", code)?;
        Ok(Losses { missed: stats.imissed + stats.rx_nombuf, refused: stats.ierrors })
    }
}

impl Drop for Port<'_> {
    fn drop(&mut self) {
        // SAFETY: the queues borrow `self`, so nothing polls the port any more.
        unsafe { sys::rte_eth_dev_stop(self.device.id) };
    }
}
