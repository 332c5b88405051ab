//! A chunk's packets, sorted by which of their ends are inside.
//!
//! This is done once for all measures with the same match. Each then takes whole lists, and need not
//! look at a packet to know whether it counts.

use sketch::simd::{Simd, WIDTH};
use wire::packet::End;

use super::chunk::{CHUNK, Chunk, EitherChunk, Family};
use super::zones::PacketZones;

/// Room for a whole SIMD register behind the last packet.
const ROOM: usize = CHUNK + WIDTH;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound,
    /// Both ends are inside.
    Internal,
}

impl Direction {
    pub const ALL: [Self; 3] = [Self::Outbound, Self::Inbound, Self::Internal];

    /// Returns the value that its packets have in [`PacketZones`].
    pub fn zones(self) -> u32 {
        match self {
            Self::Outbound => 0b01,
            Self::Inbound => 0b10,
            Self::Internal => 0b11,
        }
    }

    pub fn is_inside(self, end: End) -> bool {
        self.zones() >> end as u32 & 1 == 1
    }
}

/// The packets of one direction.
#[repr(C, align(32))]
pub struct List {
    /// For IPv4, their addresses by [`End`], ready to be read with SIMD instructions.
    pub v4_addresses: [[u32; ROOM]; 2],
    /// Their places in the chunk. For IPv4 these are listed only on request.
    places: [u32; ROOM],
    pub length: usize,
}

impl List {
    #[inline(always)]
    pub fn places(&self) -> impl Iterator<Item = usize> {
        self.places[..self.length].iter().map(|&place| place as usize % CHUNK)
    }

    #[inline(always)]
    fn take_places(&mut self, simd: impl Simd, zones: &PacketZones, direction: Direction) {
        let mut length = 0;
        for first in (0..CHUNK).step_by(WIDTH) {
            let is_listed = simd.read(zones, first).equals(direction.zones());
            length = simd.numbered().add(first as u32).append(is_listed, &mut self.places, length);
        }
        self.length = length;
    }

    #[inline(always)]
    fn take_v4_addresses(
        &mut self,
        simd: impl Simd,
        chunk: &Chunk<u32>,
        zones: &PacketZones,
        direction: Direction,
    ) {
        let [sources, destinations] = &mut self.v4_addresses;
        let mut length = 0;
        for first in (0..CHUNK).step_by(WIDTH) {
            let is_listed = simd.read(zones, first).equals(direction.zones());
            simd.read(&chunk.tops[0], first).append(is_listed, sources, length);
            length = simd.read(&chunk.tops[1], first).append(is_listed, destinations, length);
        }
        self.length = length;
    }
}

pub struct Directions {
    lists: [List; 3],
}

impl Default for Directions {
    fn default() -> Self {
        let list = |_| List { length: 0, places: [0; ROOM], v4_addresses: [[0; ROOM]; 2] };
        Self { lists: Direction::ALL.map(list) }
    }
}

impl Directions {
    #[inline(always)]
    pub fn list(&self, direction: Direction) -> &List {
        &self.lists[direction as usize]
    }

    /// Sorts a chunk's packets by `zones`. A packet whose zones are no direction's is in no list.
    #[inline(always)]
    pub fn sort<A: Family>(
        &mut self,
        simd: impl Simd,
        chunk: &Chunk<A>,
        zones: &PacketZones,
        wants_v4_places: bool,
    ) {
        let mut unsorted = chunk.length.min(CHUNK);
        for (direction, list) in Direction::ALL.into_iter().zip(&mut self.lists) {
            list.length = 0;
            // On most links the first two directions take every packet.
            if unsorted == 0 {
                continue;
            }
            if let EitherChunk::V4(chunk) = A::of(chunk) {
                list.take_v4_addresses(simd, chunk, zones, direction);
            }
            if A::IS_V6 || wants_v4_places {
                list.take_places(simd, zones, direction);
            }
            unsorted -= list.length;
        }
    }
}
