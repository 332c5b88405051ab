//! Packets that wait to be counted together. A burst is too few to pay for starting each loop.

use sketch::hash::Address;
use sketch::simd::{Simd, WIDTH};
use wire::packet::{BURST, End, Header, HeaderList, Transport};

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
    /// These have a meaning only if the frames were parsed to that depth.
    pub transports: [Transport; CHUNK],
    pub length: usize,
}

impl<A: Family> Default for Chunk<A> {
    fn default() -> Self {
        Self {
            tops: [[A::Top::default(); CHUNK]; 2],
            rests: [[A::Rest::default(); CHUNK]; 2],
            transports: [Transport::NONE; CHUNK],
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

    /// Adds one packet. The chunk must not be full.
    #[inline(always)]
    pub fn push(&mut self, header: Header<A>) {
        self.set_addresses(self.length, [header.source, header.destination]);
        self.transports[self.length] = header.transport;
        self.length += 1;
    }

    #[inline(always)]
    fn set_addresses(&mut self, place: usize, ends: [A; 2]) {
        for (end, address) in ends.into_iter().enumerate() {
            (self.tops[end][place], self.rests[end][place]) = address.split();
        }
    }

    /// Ends the adding of a burst, whose addresses are in place. Copying all of the list's transports,
    /// used or not, takes no branch.
    #[inline(always)]
    fn add_transports<const N: usize>(&mut self, list: &HeaderList<N>) {
        self.transports[self.length..][..BURST].copy_from_slice(&list.transports);
        self.length += list.length;
    }
}

impl Chunk<u32> {
    /// Adds a burst's IPv4 packets. The chunk must not be full.
    #[inline(always)]
    pub fn append(&mut self, simd: impl Simd, list: &HeaderList<8>) {
        let [sources, destinations] =
            self.tops.each_mut().map(|tops| &mut tops[self.length..][..BURST]);
        for (number, eight) in list.addresses.as_chunks::<WIDTH>().0.iter().enumerate() {
            let (source, destination) = simd.halves(&bytemuck::cast(*eight));
            source.swap_bytes().write(sources, number * WIDTH);
            destination.swap_bytes().write(destinations, number * WIDTH);
        }
        self.add_transports(list);
    }
}

impl Chunk<u128> {
    /// Adds a burst's IPv6 packets. The chunk must not be full.
    #[inline(always)]
    pub fn append(&mut self, list: &HeaderList<32>) {
        for (place, &addresses) in (self.length..).zip(&list.addresses[..list.length]) {
            let ends: [[u8; 16]; 2] = bytemuck::cast(addresses);
            self.set_addresses(place % CHUNK, ends.map(u128::from_be_bytes));
        }
        self.add_transports(list);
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
