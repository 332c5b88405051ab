//! Finding an Ethernet device, and making a port of it.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int};
use std::marker::PhantomData;
use std::ptr;

use dpdk_sys as sys;

use crate::{Eal, Error, Pool, Port};

/// The bytes of a frame beside its payload: the Ethernet header, two VLAN tags and the checksum.
pub const FRAME_OVERHEAD: u32 = 26;
const STANDARD_MTU: u32 = 1500;
/// A number that no device has. DPDK refuses every call with it.
const CLOSED: u16 = u16::MAX;
const ENOTSUP: c_int = 95;

/// How to configure a [`Device`].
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
    /// Whether the port may be given chained frames to send, which rules out many drivers' SIMD
    /// path.
    pub sends_chains: bool,
}

/// A device that DPDK has probed. Dropping it closes it.
pub struct Device<'eal> {
    /// DPDK's number for the device, or [`CLOSED`].
    id: Cell<u16>,
    pub(crate) name: String,
    info: sys::rte_eth_dev_info,
    _eal: PhantomData<&'eal Eal>,
}

/// The ports that a [`Device`] has claimed, so that none has two owners.
static CLAIMED: std::sync::Mutex<Vec<u16>> = std::sync::Mutex::new(Vec::new());

impl<'eal> Device<'eal> {
    /// Claims the device with this PCI address or virtual device name.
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
        Ok(Self { id: id.into(), name: name.into(), info, _eal: PhantomData })
    }

    pub(crate) fn id(&self) -> u16 {
        self.id.get()
    }

    /// Closes a virtual device, and has its driver make it anew from `arguments`, which start with its
    /// name. After a failure it stays closed.
    ///
    /// # Safety
    /// No queue of the device may be in use.
    pub(crate) unsafe fn probe_again(&self, arguments: &str) -> Result<(), Error> {
        let c_string = |text: &str| {
            CString::new(text).map_err(|_| Error::new("open a port", "its name contains a NUL"))
        };
        let (name, arguments) = (c_string(&self.name)?, c_string(arguments)?);
        let mut id = self.id.replace(CLOSED);
        // SAFETY: nothing uses the device, and the pointers are valid for the calls.
        unsafe {
            if id != CLOSED {
                sys::rte_eth_dev_stop(id);
                sys::rte_eth_dev_close(id);
                sys::rte_eal_hotplug_remove(c"vdev".as_ptr(), name.as_ptr());
            }
            self.check("open", sys::rte_dev_probe(arguments.as_ptr()))?;
            self.check("find", sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id))?;
        }
        self.id.set(id);
        Ok(())
    }

    /// Returns the name of the device's driver, such as `net_i40e`.
    pub fn driver(&self) -> String {
        // SAFETY: DPDK has set this to the name in the driver, which stays loaded.
        unsafe { CStr::from_ptr(self.info.driver_name) }.to_string_lossy().into()
    }

    /// Returns the most receive queues that the device can have.
    pub fn max_rx_queues(&self) -> u16 {
        self.info.max_rx_queues
    }

    /// Returns the most transmit queues that the device can have.
    pub fn max_tx_queues(&self) -> u16 {
        self.info.max_tx_queues
    }

    /// Returns the device's NUMA node, or −1 if that is unknown. DPDK takes −1 as SOCKET_ID_ANY, so
    /// the result can be passed on either way.
    pub(crate) fn node(&self) -> c_int {
        // SAFETY: takes any port number.
        unsafe { sys::rte_eth_dev_socket_id(self.id()) }
    }

    /// Sets the device up to receive into `pool`, with no offload that would change a frame.
    pub fn configure(self, setup: PortSetup, pool: Pool<'eal>) -> Result<Port<'eal>, Error> {
        let config = self.config(setup, pool.data_room.into());
        let pool = pool.leak();
        self.apply(&config, setup, pool)?;
        let setup = PortSetup { mtu: config.rxmode.mtu as u16, ..setup };
        Ok(Port::new(self, setup, config, pool))
    }

    /// Configures the device, which must be stopped, and sets its queues up.
    pub(crate) fn apply(
        &self,
        config: &sys::rte_eth_conf,
        setup: PortSetup,
        pool: *mut sys::rte_mempool,
    ) -> Result<(), Error> {
        // SAFETY: the device is ours and stopped; `config` is valid for the call.
        self.check("configure", unsafe {
            sys::rte_eth_dev_configure(self.id(), setup.rx_queues, setup.tx_queues, config)
        })?;
        self.set_up_queues(setup, pool)
    }

    /// Returns DPDK's configuration for `setup`, cut down to what the device can do with mbufs of
    /// `data_room` bytes.
    fn config(&self, setup: PortSetup, data_room: u32) -> sys::rte_eth_conf {
        let info = &self.info;
        let mut config = sys::rte_eth_conf::default();
        let scatter = info.rx_offload_capa & sys::SHIM_RX_SCATTER;
        let longest_frame = if scatter == 0 { data_room } else { u32::MAX };
        let longest_payload = longest_frame.min(info.max_rx_pktlen).saturating_sub(FRAME_OVERHEAD);
        config.rxmode.mtu =
            u32::from(setup.mtu.min(info.max_mtu)).min(longest_payload.max(STANDARD_MTU));
        if config.rxmode.mtu + FRAME_OVERHEAD > data_room {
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

    fn set_up_queues(&self, setup: PortSetup, pool: *mut sys::rte_mempool) -> Result<(), Error> {
        let id = self.id();
        let mut rx = setup.descriptors;
        let mut tx = setup.descriptors;
        // SAFETY: the port is configured, and the pointers are valid for the call.
        self.check("size the queues of", unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx)
        })?;
        let node = self.node() as u32;
        for queue in 0..setup.rx_queues {
            // SAFETY: the port is stopped, the pool outlives it, and null means the defaults.
            self.check("set up a receive queue of", unsafe {
                sys::rte_eth_rx_queue_setup(id, queue, rx, node, ptr::null(), pool)
            })?;
        }
        for queue in 0..setup.tx_queues {
            // SAFETY: the port is stopped, and null means the defaults.
            self.check("set up a transmit queue of", unsafe {
                sys::rte_eth_tx_queue_setup(id, queue, tx, node, ptr::null())
            })?;
        }
        Ok(())
    }

    /// Turns a negative `code` into an error that names `action` and the port.
    pub(crate) fn check(&self, action: &str, code: c_int) -> Result<(), Error> {
        if code < 0 {
            return Err(Error::from_code(format!("{action} port {}", self.name), code));
        }
        Ok(())
    }

    /// Does what [`Self::check`] does, but accepts ENOTSUP. This is for a call that a driver lacks
    /// when it has no need of it.
    pub(crate) fn check_if_supported(&self, action: &str, code: c_int) -> Result<(), Error> {
        if code == -ENOTSUP { Ok(()) } else { self.check(action, code) }
    }
}

impl Drop for Device<'_> {
    fn drop(&mut self) {
        // SAFETY: the port is ours and stopped: a `Port` stops it before its device drops.
        unsafe { sys::rte_eth_dev_close(self.id()) };
    }
}
