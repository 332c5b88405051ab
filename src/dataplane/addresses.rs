//! The addresses of a burst's frames, as the meter found them. So a limiter need not parse them again.

use std::net::IpAddr;

use wire::packet::{EitherIp, Packet};

use super::chunk::Family;

/// The most frames in a burst. Each has a bit in a `u32`.
pub const MOST_FRAMES: usize = u32::BITS as usize;

/// Is shown each frame that a meter takes, in order.
pub trait FrameObserver {
    /// Untagged frames in a row, by their addresses.
    fn see_ipv4(&mut self, _: &[[u8; 8]]) {}
    fn see_usual(&mut self, _: &EitherIp) {}
    /// `None` for a frame that is skipped.
    fn see_any(&mut self, _: Option<Packet>) {}
}

/// No observer, at no cost.
impl FrameObserver for () {}

/// A source and a destination for each frame, as they are on the wire.
#[derive(Default)]
pub struct Addresses {
    pub v4: [[u8; 8]; MOST_FRAMES],
    pub v6: [[u8; 32]; MOST_FRAMES],
    /// A bit for each frame that is IPv6, and for each that is not IP. A frame's entry in the other
    /// family's array has no meaning.
    is_v6: u32,
    is_skipped: u32,
    count: usize,
    /// How many are untagged IPv4, as far as the meter has told.
    untagged_ipv4: usize,
}

impl Addresses {
    #[inline(always)]
    pub fn clear(&mut self) {
        self.is_v6 = 0;
        self.is_skipped = 0;
        self.count = 0;
        self.untagged_ipv4 = 0;
    }

    #[inline(always)]
    pub fn are_all_untagged_ipv4(&self) -> bool {
        self.untagged_ipv4 == self.count
    }

    /// A bit for each frame of a family.
    #[inline(always)]
    pub fn of_family(&self, is_v6: bool) -> u32 {
        let all = u32::MAX.unbounded_shr(MOST_FRAMES.saturating_sub(self.count) as u32);
        if is_v6 { self.is_v6 } else { all & !self.is_v6 & !self.is_skipped }
    }

    #[inline(always)]
    pub fn v4_ends(&self, place: usize) -> [u32; 2] {
        bytemuck::cast::<_, [[u8; 4]; 2]>(self.v4[place]).map(u32::from_be_bytes)
    }

    #[inline(always)]
    pub fn v6_ends(&self, place: usize) -> [u128; 2] {
        bytemuck::cast::<_, [[u8; 16]; 2]>(self.v6[place]).map(u128::from_be_bytes)
    }

    /// Of a frame that is IP.
    pub fn ends(&self, place: usize) -> [IpAddr; 2] {
        match self.is_v6 >> place & 1 {
            0 => self.v4_ends(place).map(|address| IpAddr::V4(address.into())),
            _ => self.v6_ends(place).map(|address| IpAddr::V6(address.into())),
        }
    }

    #[inline(always)]
    fn next_place(&mut self) -> usize {
        self.count += 1;
        (self.count - 1) % MOST_FRAMES
    }
}

impl FrameObserver for Addresses {
    #[inline(always)]
    fn see_ipv4(&mut self, addresses: &[[u8; 8]]) {
        match addresses.as_array() {
            // A copy of a known size needs no call.
            Some(whole_burst) => self.v4 = *whole_burst,
            None => self.v4[self.count..][..addresses.len()].copy_from_slice(addresses),
        }
        self.count += addresses.len();
        self.untagged_ipv4 += addresses.len();
    }

    #[inline(always)]
    fn see_usual(&mut self, ip: &EitherIp) {
        let place = self.next_place();
        self.v4[place] = *ip.v4_addresses;
        self.v6[place] = *ip.v6_addresses;
        self.is_v6 |= u32::from(ip.is_v6) << place;
    }

    fn see_any(&mut self, packet: Option<Packet>) {
        let place = self.next_place();
        match packet {
            Some(Packet::V4(header)) => {
                self.v4[place] = u32::to_wire(header.source, header.destination)
            }
            Some(Packet::V6(header)) => {
                self.v6[place] = u128::to_wire(header.source, header.destination);
                self.is_v6 |= 1 << place;
            }
            None => self.is_skipped |= 1 << place,
        }
    }
}
