//! Pools of mbufs, the buffers that hold frames.

use std::ffi::{CString, c_int};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dpdk_sys as sys;

use crate::{Device, Eal, Error};

/// Bytes that an mbuf keeps free before its data.
pub const HEADROOM: u16 = sys::SHIM_HEADROOM;
/// Mbufs that each lcore keeps at hand.
const CACHE: u32 = 256;

/// What a [`Pool`] is to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolSetup {
    /// How many mbufs the pool has.
    pub mbufs: u32,
    /// Bytes of a frame that one mbuf holds. Longer frames are chained.
    pub data_room: u16,
    /// Whether only the CPU ever touches the mbufs. They then go on transparent huge pages, which
    /// EAL does not use when it has no huge pages of its own.
    pub is_software: bool,
}

/// A pool that no port uses yet. Dropping it frees it.
pub struct Pool<'eal> {
    raw: *mut sys::rte_mempool,
    pub(crate) data_room: u16,
    _eal: PhantomData<&'eal Eal>,
}

impl<'eal> Pool<'eal> {
    /// Allocates a pool for `device`. Unless `setup.is_software`, the pool lies on the device's
    /// NUMA node.
    pub fn new(device: &Device<'eal>, setup: PoolSetup) -> Result<Self, Error> {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        let name = format!("mbufs{}", POOLS.fetch_add(1, Relaxed));
        let name = CString::new(name).expect("no NUL in a number");
        let room = setup.data_room.saturating_add(HEADROOM);
        let node: c_int = device.node();
        // SAFETY: EAL has started, `name` is valid for the call, and DPDK checks the sizes.
        let raw = unsafe {
            if setup.is_software {
                sys::shim_pool_on_own_pages(name.as_ptr(), setup.mbufs, CACHE, room)
            } else {
                sys::rte_pktmbuf_pool_create(name.as_ptr(), setup.mbufs, CACHE, 0, room, node)
            }
        };
        if raw.is_null() {
            return Err(Error::last(format!("allocate {} mbufs for {}", setup.mbufs, device.name)));
        }
        Ok(Self { raw, data_room: setup.data_room, _eal: PhantomData })
    }

    /// Returns the raw pool, which then lives until EAL's cleanup. It cannot be freed with its
    /// port, since another port's queue may still hold its mbufs.
    pub(crate) fn leak(self) -> *mut sys::rte_mempool {
        std::mem::ManuallyDrop::new(self).raw
    }
}

impl Drop for Pool<'_> {
    fn drop(&mut self) {
        // SAFETY: the pool is ours, and nothing has taken an mbuf from it.
        unsafe { sys::rte_mempool_free(self.raw) };
    }
}
