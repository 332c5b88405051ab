//! The data path: queues, and the bursts of frames that pass between them.

use std::marker::PhantomData;
use std::{ptr, slice};

use dpdk_sys as sys;

use crate::pause::Permit;

/// The most frames in a burst. Drivers that use SIMD want at least 32, and more spill from the L1 cache.
pub const BURST: usize = 32;

/// A receive queue, with room for one burst.
pub struct RxQueue<'port> {
    permit: Permit,
    queue: u16,
    mbufs: [*mut sys::rte_mbuf; BURST],
    heads: [sys::shim_head; BURST],
    _port: PhantomData<&'port ()>,
}

// SAFETY: any one thread may poll a queue. The pointers are read only through a `Burst`, which
// borrows the queue.
unsafe impl Send for RxQueue<'_> {}

impl RxQueue<'_> {
    pub(crate) fn new(permit: Permit, queue: u16) -> Self {
        let mbufs = [ptr::null_mut(); BURST];
        let heads = [sys::shim_head::default(); BURST];
        Self { permit, queue, mbufs, heads, _port: PhantomData }
    }

    /// Returns the frames that have arrived, which may be none.
    #[inline]
    pub fn receive(&mut self) -> Burst<'_> {
        let Some(port) = self.permit.port() else { return Burst { mbufs: &mut [], heads: &[] } };
        let mbufs = self.mbufs.as_mut_ptr();
        let heads = self.heads.as_mut_ptr();
        // SAFETY: the port is started, the queue is ours alone, and both arrays hold BURST.
        let count = unsafe { sys::shim_receive(port, self.queue, mbufs, heads, BURST as u16) };
        let count = usize::from(count);
        Burst { mbufs: &mut self.mbufs[..count], heads: &self.heads[..count] }
    }
}

/// Frames that were received together. Dropping it frees them.
pub struct Burst<'queue> {
    mbufs: &'queue mut [*mut sys::rte_mbuf],
    heads: &'queue [sys::shim_head],
}

impl Burst<'_> {
    /// How many frames it holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.mbufs.len()
    }

    /// Whether nothing had arrived.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.mbufs.is_empty()
    }

    /// Returns each frame's first segment: all of the frame, or the headers and more of a chained one.
    #[inline]
    pub fn frames(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        // SAFETY: each head describes the data of an mbuf that this burst owns.
        self.heads.iter().map(|head| unsafe { slice::from_raw_parts(head.data, head.length) })
    }

    /// Frees the frames whose bits are set. The others keep their order, and can then only be sent.
    #[inline]
    pub fn discard(&mut self, places: u32) {
        let mbufs = std::mem::take(&mut self.mbufs);
        let mut discarded = [ptr::null_mut(); BURST];
        let mut gone = 0;
        let mut unvisited = places;
        // With no bit left the place is 32, which is beyond any burst.
        while let Some(&mbuf) = mbufs.get(unvisited.trailing_zeros() as usize) {
            discarded[gone] = mbuf;
            gone += 1;
            unvisited &= unvisited - 1;
        }
        drop(Burst { mbufs: &mut discarded[..gone], heads: &[] });

        // Without a branch, which would go the wrong way at random.
        let first = places.trailing_zeros() as usize;
        let mut kept = first.min(mbufs.len());
        for place in first..mbufs.len() {
            mbufs[kept] = mbufs[place];
            kept += (!places >> place & 1) as usize;
        }
        self.mbufs = &mut mbufs[..kept];
        self.heads = &[];
    }
}

impl Drop for Burst<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_empty() {
            // SAFETY: the burst owns these mbufs, with their chains.
            unsafe { sys::rte_pktmbuf_free_bulk(self.mbufs.as_mut_ptr(), self.len() as u32) };
        }
    }
}

/// A transmit queue.
pub struct TxQueue<'port> {
    permit: Permit,
    queue: u16,
    _port: PhantomData<&'port ()>,
}

impl TxQueue<'_> {
    pub(crate) fn new(permit: Permit, queue: u16) -> Self {
        Self { permit, queue, _port: PhantomData }
    }

    /// Lets go of the port if it is being paused. A pause waits for this, so call it often while there
    /// is nothing to send.
    #[inline]
    pub fn heed_pause(&mut self) {
        self.permit.port();
    }

    /// Sends as many frames as the queue has room for, frees the rest, and says how many went.
    #[inline]
    pub fn send(&mut self, mut burst: Burst<'_>) -> usize {
        let Some(port) = self.permit.port() else { return 0 };
        let mbufs = std::mem::take(&mut burst.mbufs);
        let count = mbufs.len() as u16;
        // SAFETY: the port is started and the queue is ours alone. The driver takes over the
        // mbufs that it accepts, and the burst keeps only the others.
        let sent = unsafe { sys::shim_send(port, self.queue, mbufs.as_mut_ptr(), count) };
        burst.mbufs = &mut mbufs[usize::from(sent)..];
        usize::from(sent)
    }
}
