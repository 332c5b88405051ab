//! What parsing leaves of a burst of frames. Every later step reads only this, and never a frame.

use std::net::IpAddr;

use super::{Detail, End, FirstBytes, Header, Packet, Transport};

/// The most frames in a burst. A frame's number in its burst is its *place*, and a set of frames is a
/// `u32` with a bit for each place.
pub const BURST: usize = u32::BITS as usize;

/// The headers of one burst, field by field so that SIMD instructions can read them. Each array has an
/// entry for each place. A frame's entry among the addresses of the other family has no meaning.
#[repr(C, align(64))]
pub struct Headers {
    /// The source and the destination of each IPv4 packet, as they are on the wire.
    pub v4_addresses: [[u8; 8]; BURST],
    /// The source and the destination of each IPv6 packet, as they are on the wire.
    pub v6_addresses: [[u8; 32]; BURST],
    /// The two words of [`Transport::from_words`]. They are filled in from
    /// [`Depth::Transport`](super::Depth::Transport) on.
    pub transports: [[u32; BURST]; 2],
    /// These are filled in from [`Depth::Detail`](super::Depth::Detail) on.
    pub details: [Detail; BURST],
    /// The start of each IP packet. Only a parse to [`Depth::FirstBytes`](super::Depth::FirstBytes) fills it in.
    pub first_bytes: [FirstBytes; BURST],
    /// For the frames `in_tunnel`, the source and the destination of the outermost IP header.
    pub(super) outer_ends: [[IpAddr; 2]; BURST],
    /// How many frames have been parsed.
    pub(super) frames: usize,
    /// The frames that are IPv6, those that have no IP header to count, and those whose header was
    /// found inside a listed tunnel.
    pub(super) v6: u32,
    pub(super) skipped: u32,
    pub(super) in_tunnel: u32,
}

impl Headers {
    /// Returns an empty burst.
    pub fn new() -> Box<Self> {
        Box::new(Self {
            v4_addresses: [[0; _]; _],
            v6_addresses: [[0; _]; _],
            transports: [[0; _]; _],
            details: [Detail::default(); _],
            first_bytes: [FirstBytes::NONE; _],
            outer_ends: [[IpAddr::from([0; 4]); 2]; _],
            frames: 0,
            v6: 0,
            skipped: 0,
            in_tunnel: 0,
        })
    }

    /// Makes way for the next burst.
    #[inline(always)]
    pub fn clear(&mut self) {
        self.frames = 0;
        self.v6 = 0;
        self.skipped = 0;
        self.in_tunnel = 0;
    }

    /// Returns whether it has [`BURST`] frames, and so no room for more.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.frames >= BURST
    }

    /// Returns the set of all its frames.
    #[inline(always)]
    pub(super) fn all_frames(&self) -> u32 {
        !u32::MAX.unbounded_shl(self.frames as u32)
    }

    /// Returns the set of the frames that were not skipped.
    #[inline(always)]
    pub fn ip_frames(&self) -> u32 {
        self.all_frames() & !self.skipped
    }

    /// Returns the set of the frames that count as IPv4.
    #[inline(always)]
    pub fn v4_frames(&self) -> u32 {
        self.ip_frames() & !self.v6
    }

    /// Returns the set of the frames that count as IPv6.
    #[inline(always)]
    pub fn v6_frames(&self) -> u32 {
        self.v6
    }

    /// Returns the transport of a frame that was not skipped. Here and in the methods below, a transport
    /// has no meaning if the burst was parsed only to [`Depth::Addresses`](super::Depth::Addresses).
    #[inline(always)]
    pub fn transport(&self, place: usize) -> Transport {
        Transport::from_words([self.transports[0][place], self.transports[1][place]])
    }

    /// Returns the header of a frame that is IPv4.
    #[inline(always)]
    pub fn v4_header(&self, place: usize) -> Header<u32> {
        let ends: [[u8; 4]; 2] = bytemuck::cast(self.v4_addresses[place]);
        let [source, destination] = ends.map(u32::from_be_bytes);
        Header { source, destination, transport: self.transport(place) }
    }

    /// Returns the header of a frame that is IPv6.
    #[inline(always)]
    pub fn v6_header(&self, place: usize) -> Header<u128> {
        let ends: [[u8; 16]; 2] = bytemuck::cast(self.v6_addresses[place]);
        let [source, destination] = ends.map(u128::from_be_bytes);
        Header { source, destination, transport: self.transport(place) }
    }

    /// Returns the packet of a frame that was not skipped.
    #[inline(always)]
    pub fn packet(&self, place: usize) -> Packet {
        match self.v6 >> place & 1 {
            0 => Packet::V4(self.v4_header(place)),
            _ => Packet::V6(self.v6_header(place)),
        }
    }

    /// Returns one address of a frame that was not skipped, as a number.
    #[inline(always)]
    pub fn address(&self, end: End, place: usize) -> u128 {
        match self.v6 >> place & 1 {
            0 => u32::from_be_bytes(self.v4_addresses[place].as_chunks().0[end as usize]).into(),
            _ => u128::from_be_bytes(self.v6_addresses[place].as_chunks().0[end as usize]),
        }
    }

    /// Returns every packet in order, with the place of its frame.
    pub fn packets(&self) -> impl Iterator<Item = (usize, Packet)> {
        let places = (0..self.frames).filter(|place| self.skipped >> place & 1 == 0);
        places.map(|place| (place, self.packet(place)))
    }

    /// Returns the outermost source and destination of a frame, if it is in a listed tunnel.
    pub fn outer_ends(&self, place: usize) -> Option<[IpAddr; 2]> {
        (self.in_tunnel >> place & 1 == 1).then(|| self.outer_ends[place])
    }

    /// Sets a frame's transport, from the two words of [`Transport::from_words`].
    #[inline(always)]
    pub(super) fn set_transport(&mut self, place: usize, words: [u32; 2]) {
        [self.transports[0][place], self.transports[1][place]] = words;
    }

    /// Sets the packet of a frame, or `None` for one that is skipped, in place of what it had.
    pub(super) fn set(&mut self, place: usize, packet: Option<Packet>) {
        self.v6 &= !(1 << place);
        match packet {
            Some(Packet::V4(Header { source, destination, transport })) => {
                self.v4_addresses[place] =
                    bytemuck::cast([source, destination].map(u32::to_be_bytes));
                self.set_transport(place, bytemuck::cast(transport));
            }
            Some(Packet::V6(Header { source, destination, transport })) => {
                self.v6_addresses[place] =
                    bytemuck::cast([source, destination].map(u128::to_be_bytes));
                self.set_transport(place, bytemuck::cast(transport));
                self.v6 |= 1 << place;
            }
            None => self.skipped |= 1 << place,
        }
    }
}
