//! Packets that wait to be measured together.

use sketch::hash::Address;
use sketch::simd::{Simd, WIDTH};
use wire::packet::{End, Header, Transport};

/// Packets in a full chunk: a power of two.
pub const CHUNK: usize = 256;

/// An address family, as a chunk holds it.
pub trait Family: Address {
    /// A source and a destination, as they are on the wire.
    type Wire: Copy + Default;
    /// An address's first bits, which say its zone unless a prefix is longer: all of IPv4, and half of IPv6.
    type Top: Copy + Default;

    fn to_wire(source: Self, destination: Self) -> Self::Wire;
    /// Of a decoded chunk's packet.
    fn address(chunk: &Chunk<Self>, end: End, place: usize) -> Self;
    /// Fills in a chunk's tops from the addresses on the wire.
    fn decode(simd: impl Simd, chunk: &mut Chunk<Self>) -> Decoded<'_>;
    fn as_v4(chunk: &Chunk<Self>) -> Option<&Chunk<u32>>;
}

/// A chunk whose tops are filled in.
pub enum Decoded<'a> {
    V4(&'a mut Chunk<u32>),
    V6(&'a mut Chunk<u128>),
}

/// Packets of one family. The arrays come first, so that each starts on a cache line.
#[repr(C, align(64))]
pub struct Chunk<A: Family> {
    pub wire: [A::Wire; CHUNK],
    /// Filled in only if some measure wants ports or has a match.
    pub transport: [Transport; CHUNK],
    /// `Zones::locate` fills in these two: the tops of the addresses by end, and each packet's source's
    /// zone with its destination's one bit higher.
    pub tops: [[A::Top; CHUNK]; 2],
    pub zones: [u32; CHUNK],
    pub length: usize,
}

impl<A: Family> Default for Chunk<A> {
    fn default() -> Self {
        Self {
            wire: [A::Wire::default(); CHUNK],
            transport: [Transport::default(); CHUNK],
            length: 0,
            tops: [[A::Top::default(); CHUNK]; 2],
            zones: [0; CHUNK],
        }
    }
}

impl<A: Family> Chunk<A> {
    /// The chunk must not be full.
    pub fn push(&mut self, header: Header<A>) {
        self.wire[self.length] = A::to_wire(header.source, header.destination);
        self.transport[self.length] = header.transport;
        self.length += 1;
    }
}

impl Family for u32 {
    type Wire = [u8; 8];
    type Top = u32;

    fn to_wire(source: u32, destination: u32) -> [u8; 8] {
        bytemuck::cast([source.to_be_bytes(), destination.to_be_bytes()])
    }

    #[inline(always)]
    fn address(chunk: &Chunk<u32>, end: End, place: usize) -> u32 {
        chunk.tops[end as usize][place]
    }

    #[inline(always)]
    fn decode(simd: impl Simd, chunk: &mut Chunk<u32>) -> Decoded<'_> {
        let groups = chunk.wire.as_chunks::<WIDTH>().0;
        for (index, group) in groups.iter().enumerate().take(chunk.length.div_ceil(WIDTH)) {
            let (source, destination) = simd.halves(&bytemuck::cast(*group));
            source.swap_bytes().write(&mut chunk.tops[0], index * WIDTH);
            destination.swap_bytes().write(&mut chunk.tops[1], index * WIDTH);
        }
        Decoded::V4(chunk)
    }

    #[inline(always)]
    fn as_v4(chunk: &Chunk<u32>) -> Option<&Chunk<u32>> {
        Some(chunk)
    }
}

impl Family for u128 {
    type Wire = [u8; 32];
    type Top = u64;

    fn to_wire(source: u128, destination: u128) -> [u8; 32] {
        bytemuck::cast([source.to_be_bytes(), destination.to_be_bytes()])
    }

    #[inline(always)]
    fn address(chunk: &Chunk<u128>, end: End, place: usize) -> u128 {
        u128::from_be_bytes(chunk.wire[place].as_chunks().0[end as usize])
    }

    #[inline(always)]
    fn decode(_: impl Simd, chunk: &mut Chunk<u128>) -> Decoded<'_> {
        for packet in 0..chunk.length.min(CHUNK) {
            let [source, _, destination, _]: [[u8; 8]; 4] = bytemuck::cast(chunk.wire[packet]);
            chunk.tops[0][packet] = u64::from_be_bytes(source);
            chunk.tops[1][packet] = u64::from_be_bytes(destination);
        }
        Decoded::V6(chunk)
    }

    #[inline(always)]
    fn as_v4(_: &Chunk<u128>) -> Option<&Chunk<u32>> {
        None
    }
}
