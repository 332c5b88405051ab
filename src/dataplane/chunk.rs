//! Packets that wait to be counted together. A burst is too few to pay for starting each loop.

use sketch::hash::Address;
use sketch::simd::{Simd, WIDTH, set_bits};
use wire::packet::{BURST, Depth, End, Header, Headers, Transport};

/// The most packets in a chunk: a power of two.
pub const CHUNK: usize = 256;

/// An address family, as a chunk holds it. An address is split into a *top*, which says its zone
/// unless a prefix is longer than that, and a *rest*. IPv4 is all top, and IPv6 is split in halves.
pub trait Family: Address {
    type Top: Copy + Default;
    type Rest: Copy + Default;

    fn split(self) -> (Self::Top, Self::Rest);
    fn join(top: Self::Top, rest: Self::Rest) -> Self;
    /// Lets code that is written for both families take a way of its own for each.
    fn of(chunk: &Chunk<Self>) -> EitherChunk<'_>;
}

pub enum EitherChunk<'a> {
    V4(&'a Chunk<u32>),
    V6(&'a Chunk<u128>),
}

/// Packets of one family, field by field. The arrays come first, so that each starts on a cache line.
#[repr(C, align(64))]
pub struct Chunk<A: Family> {
    /// The two parts of the addresses, by [`End`].
    pub tops: [[A::Top; CHUNK]; 2],
    rests: [[A::Rest; CHUNK]; 2],
    /// The two words of [`Transport::from_words`]. They have a meaning only if some measure wants them.
    pub transports: [[u32; CHUNK]; 2],
    pub length: usize,
}

impl<A: Family> Default for Chunk<A> {
    fn default() -> Self {
        Self {
            tops: [[A::Top::default(); CHUNK]; 2],
            rests: [[A::Rest::default(); CHUNK]; 2],
            transports: [[0; CHUNK]; 2],
            length: 0,
        }
    }
}

impl<A: Family> Chunk<A> {
    /// Returns whether a further burst might not fit.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.length > CHUNK - BURST
    }

    #[inline(always)]
    pub fn address(&self, end: End, place: usize) -> A {
        A::join(self.tops[end as usize][place], self.rests[end as usize][place])
    }

    #[inline(always)]
    pub fn transport(&self, place: usize) -> Transport {
        Transport::from_words([self.transports[0][place], self.transports[1][place]])
    }

    /// Adds one packet. The chunk must have room for it.
    #[inline(always)]
    pub fn push(&mut self, header: Header<A>) {
        let place = self.length % CHUNK;
        (self.tops[0][place], self.rests[0][place]) = header.source.split();
        (self.tops[1][place], self.rests[1][place]) = header.destination.split();
        [self.transports[0][place], self.transports[1][place]] = bytemuck::cast(header.transport);
        self.length = place + 1;
    }
}

impl Chunk<u32> {
    /// Adds a burst's IPv4 packets, eight at a time, with their transports if `depth` has those. The
    /// chunk must not be full.
    #[inline(always)]
    pub fn append(&mut self, simd: impl Simd, headers: &Headers, depth: Depth) {
        let frames = headers.v4_frames();
        let addresses = headers.v4_addresses.as_chunks::<WIDTH>().0;
        let mut length = self.length;
        for (number, is_v4) in frames.to_le_bytes().into_iter().enumerate() {
            let (sources, destinations) = simd.halves(&bytemuck::cast(addresses[number]));
            sources.swap_bytes().pack(is_v4).write(&mut self.tops[0], length);
            destinations.swap_bytes().pack(is_v4).write(&mut self.tops[1], length);
            if depth >= Depth::Transport {
                for (from, to) in headers.transports.iter().zip(&mut self.transports) {
                    simd.read(from, number * WIDTH).pack(is_v4).write(to, length);
                }
            }
            length += is_v4.count_ones() as usize;
        }
        self.length = length;
    }
}

impl Chunk<u128> {
    /// Adds a burst's IPv6 packets. The chunk must not be full.
    #[inline(always)]
    pub fn append(&mut self, headers: &Headers) {
        for place in set_bits(headers.v6_frames()) {
            self.push(headers.v6_header(place));
        }
    }
}

impl Family for u32 {
    type Top = u32;
    type Rest = ();

    #[inline(always)]
    fn split(self) -> (u32, ()) {
        (self, ())
    }

    #[inline(always)]
    fn join(top: u32, (): ()) -> u32 {
        top
    }

    #[inline(always)]
    fn of(chunk: &Chunk<u32>) -> EitherChunk<'_> {
        EitherChunk::V4(chunk)
    }
}

impl Family for u128 {
    type Top = u64;
    type Rest = u64;

    #[inline(always)]
    fn split(self) -> (u64, u64) {
        ((self >> 64) as u64, self as u64)
    }

    #[inline(always)]
    fn join(top: u64, rest: u64) -> u128 {
        u128::from(top) << 64 | u128::from(rest)
    }

    #[inline(always)]
    fn of(chunk: &Chunk<u128>) -> EitherChunk<'_> {
        EitherChunk::V6(chunk)
    }
}
