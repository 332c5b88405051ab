//! How many mbufs the ports need, and how large.

use dpdk::{BURST, FRAME_OVERHEAD, HEADROOM, PoolSetup};

use super::{Dpdk, Mode, PortSpec};

/// The bytes of data in a small mbuf: enough for a standard frame, and for all the headers of a
/// chained one.
pub const SMALL_ROOM: u16 = 2048;
/// The room for a whole frame is rounded up to a multiple of this. ixgbe takes the size of a buffer
/// in whole KiB, and Intel's other drivers in smaller steps.
const ROOM_STEP: u32 = 1024;
/// The bytes that an mbuf takes beside its data: its own fields, its headroom, and the pool's
/// header and padding.
const OVERHEAD: u64 = 512;
/// Mbufs that can be in one lcore's cache, or on their way to it.
const CACHED: u32 = 512;

/// The room with which an mbuf fills one page, as AF_XDP wants it.
const ROOM_IN_A_PAGE: usize = 3776;
/// The size of each of net_af_xdp's rings.
pub const XDP_RING: u16 = 2048;

/// How a NIC holds a jumbo frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JumboFrames {
    /// The frame lies in one mbuf, which keeps drivers on their SIMD paths.
    Whole,
    /// The frame lies in a chain of small mbufs. At the default MTU that takes a quarter of the
    /// memory.
    Chained,
}

/// Works out the sizes of the mbuf pools, from the ports and the number of lcores that share them.
#[derive(Clone, Copy)]
pub struct Mbufs<'a> {
    pub specs: &'a [PortSpec],
    pub dpdk: &'a Dpdk,
    pub lcores: usize,
    pub jumbo_frames: JumboFrames,
}

impl<'a> Mbufs<'a> {
    pub fn new(specs: &'a [PortSpec], dpdk: &'a Dpdk, lcores: usize) -> Self {
        Self { specs, dpdk, lcores, jumbo_frames: JumboFrames::Whole }
    }

    pub fn chained(self) -> Self {
        Self { jumbo_frames: JumboFrames::Chained, ..self }
    }

    /// Returns whether every port has a driver that needs no physical addresses.
    pub fn are_software(&self) -> bool {
        let copies = |spec: &PortSpec| ["pcap", "null", "af_packet"].iter().any(|d| spec.is(d));
        self.specs.iter().all(|spec| copies(spec) || spec.has_bypass)
    }

    fn longest_frame(&self) -> u32 {
        u32::from(self.dpdk.mtu) + FRAME_OVERHEAD
    }

    /// Returns how many bytes of a frame each of the port's mbufs holds.
    fn data_room(&self, spec: &PortSpec) -> u16 {
        let sizes = spec.values("framesz").chain(spec.values("size").filter(|_| spec.is("null")));
        let ring_slot = sizes.filter_map(|size| size.parse::<usize>().ok()).next();
        let room = if let Some(looped) = spec.looped {
            // A looping port cannot chain, and needs an mbuf for each packet. So its mbufs are just
            // large enough for the longest packet.
            looped.longest.max(1).next_multiple_of(64)
        } else if spec.has_bypass {
            ROOM_IN_A_PAGE
        } else if let Some(slot) = ring_slot {
            slot.max(SMALL_ROOM.into())
        } else if !spec.is_virtual && self.jumbo_frames == JumboFrames::Whole {
            self.longest_frame().next_multiple_of(ROOM_STEP) as usize
        } else {
            SMALL_ROOM.into()
        };
        room.min((u16::MAX - HEADROOM).into()) as u16
    }

    /// Returns whether a port may deliver a frame as a chain. Virtual ports heed no MTU.
    pub fn are_chained_on(&self, spec: &PortSpec) -> bool {
        let is_too_long = self.longest_frame() > self.data_room(spec).into();
        !spec.has_bypass && (spec.is_virtual && !spec.is("af_packet") || is_too_long)
    }

    /// Returns the number and the size of the mbufs that a port with `rx_queues` receive queues
    /// needs.
    pub fn pool(&self, spec: &PortSpec, rx_queues: u16) -> PoolSetup {
        let data_room = self.data_room(spec);
        // A frame waits in this port's receive ring and in its partner's transmit ring. Then come a
        // burst of the longest chains, and each lcore's cache.
        let rings = match self.dpdk.mode {
            _ if spec.is("pcap") || spec.is("af_packet") => 0,
            Mode::Inline => 2,
            Mode::Tap => 1,
        };
        let in_rings = match spec.has_bypass {
            // A queue has rings for empty mbufs, for frames to send, and for those that are sent.
            true => 3 * u32::from(XDP_RING),
            false => rings * u32::from(self.dpdk.descriptors),
        };
        let in_burst = BURST as u32 * u32::from(u16::MAX.div_ceil(data_room.max(SMALL_ROOM)));
        let mbufs = u32::from(rx_queues) * (in_rings + in_burst)
            + CACHED * (self.lcores as u32 + 1)
            + spec.looped.map_or(0, |looped| looped.packets);
        PoolSetup { mbufs, data_room, is_software: self.are_software() }
    }

    /// Returns the bytes that one port's mbufs take.
    pub fn memory_of(&self, spec: &PortSpec) -> u64 {
        let pool = self.pool(spec, spec.rx_queues(self.dpdk, self.lcores));
        let each = u64::from(pool.data_room) + OVERHEAD;
        // In EAL's memory no mbuf may cross a page, and virtual ports alone have small pages.
        let has_small_pages = !pool.is_software && self.specs.iter().all(|spec| spec.is_virtual);
        u64::from(pool.mbufs) * if has_small_pages { each.next_power_of_two() } else { each }
    }

    /// Returns the bytes that all the ports' mbufs take.
    pub fn memory(&self) -> u64 {
        self.specs.iter().map(|spec| self.memory_of(spec)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_nic_chains_only_jumbo_frames_and_only_when_it_must() {
        for (mtu, whole_room, may_chain) in [(9216, 10240, true), (1500, 2048, false)] {
            let settings = ["dpdk.ports=['3b:00.0', '3b:00.1']", &format!("dpdk.mtu={mtu}")];
            let dpdk = Config::with(&settings).unwrap().dpdk;
            let specs = PortSpec::all(&dpdk).unwrap();
            let mbufs = Mbufs::new(&specs, &dpdk, 2);
            assert_eq!(mbufs.pool(&specs[0], 1).data_room, whole_room);
            assert!(!mbufs.are_chained_on(&specs[0]));
            assert_eq!(mbufs.chained().pool(&specs[0], 1).data_room, 2048);
            assert_eq!(mbufs.chained().are_chained_on(&specs[0]), may_chain);
        }
    }
}
