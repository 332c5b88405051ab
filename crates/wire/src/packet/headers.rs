//! What parsing leaves of a burst of frames. Every later step reads only this, and never a frame.

use std::net::IpAddr;

use super::{FirstBytes, Header, Packet, Transport};

/// The most frames in a burst. Each has a bit in a `u32`, by its *place* in the burst.
pub const BURST: usize = u32::BITS as usize;

/// The headers of one burst, sorted by family so that each list can be read with SIMD instructions.
/// A frame that was skipped is in neither list.
pub struct Headers {
    /// The IPv4 packets.
    pub v4: HeaderList<8>,
    /// The IPv6 packets.
    pub v6: HeaderList<32>,
    /// How many frames have been parsed, the skipped ones included.
    pub(super) frames: usize,
    /// A bit for each frame whose listed header was found inside a tunnel.
    pub(super) in_tunnel: u32,
    /// By place, the source and the destination of the outermost IP header of those frames.
    pub(super) outer_ends: [[IpAddr; 2]; BURST],
    /// By place, the start of each IP packet. Only [`Depth::Whole`](super::Depth::Whole) fills it in.
    pub first_bytes: [FirstBytes; BURST],
}

/// The packets of one family, in the order of their frames. `N` is the size of two addresses.
#[repr(C, align(64))]
pub struct HeaderList<const N: usize> {
    /// Each packet's source and destination, as they are on the wire.
    pub addresses: [[u8; N]; BURST],
    /// Each packet's transport header. It has no meaning after a parse of only the addresses.
    pub transports: [Transport; BURST],
    /// The place of each packet's frame in the burst. It has a meaning where the transport has.
    pub places: [u8; BURST],
    /// How many entries of the arrays are in use.
    pub length: usize,
}

impl Headers {
    /// Returns an empty burst.
    pub fn new() -> Box<Self> {
        Box::new(Self {
            v4: HeaderList::EMPTY,
            v6: HeaderList::EMPTY,
            frames: 0,
            in_tunnel: 0,
            outer_ends: [[IpAddr::from([0; 4]); 2]; BURST],
            first_bytes: [FirstBytes::NONE; BURST],
        })
    }

    /// Makes way for the next burst.
    #[inline(always)]
    pub fn clear(&mut self) {
        self.v4.length = 0;
        self.v6.length = 0;
        self.frames = 0;
        self.in_tunnel = 0;
    }

    /// Returns whether it has [`BURST`] frames, and so no room for more.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.frames >= BURST
    }

    /// Returns the outermost source and destination of the frame at `place`, if it is in a listed
    /// tunnel.
    pub fn outer_ends(&self, place: usize) -> Option<[IpAddr; 2]> {
        (self.in_tunnel >> place & 1 == 1).then(|| self.outer_ends[place])
    }

    /// Returns every packet with the place of its frame, IPv4 first.
    pub fn packets(&self) -> impl Iterator<Item = (usize, Packet)> {
        let v4 = (0..self.v4.length).map(|index| (self.v4.place(index), self.v4.packet(index)));
        let v6 = (0..self.v6.length).map(|index| (self.v6.place(index), self.v6.packet(index)));
        v4.chain(v6)
    }

    /// Adds the next frame's packet, or `None` for a frame that is skipped.
    pub(super) fn push(&mut self, packet: Option<Packet>) {
        match packet {
            Some(Packet::V4(header)) => {
                let addresses = [header.source, header.destination].map(u32::to_be_bytes);
                self.v4.push(bytemuck::cast(addresses), header.transport, self.frames);
            }
            Some(Packet::V6(header)) => {
                let addresses = [header.source, header.destination].map(u128::to_be_bytes);
                self.v6.push(bytemuck::cast(addresses), header.transport, self.frames);
            }
            None => {}
        }
        self.frames += 1;
    }
}

impl<const N: usize> HeaderList<N> {
    const EMPTY: Self = Self {
        addresses: [[0; N]; BURST],
        transports: [Transport::NONE; BURST],
        places: [0; BURST],
        length: 0,
    };

    /// Returns the place in the burst of the packet at `index`.
    #[inline(always)]
    pub fn place(&self, index: usize) -> usize {
        self.places[index].into()
    }

    fn push(&mut self, addresses: [u8; N], transport: Transport, place: usize) {
        self.addresses[self.length] = addresses;
        self.transports[self.length] = transport;
        self.places[self.length] = place as u8;
        self.length += 1;
    }
}

impl HeaderList<8> {
    /// Returns the packet at `index`.
    #[inline(always)]
    pub fn packet(&self, index: usize) -> Packet {
        let ends: [[u8; 4]; 2] = bytemuck::cast(self.addresses[index]);
        let [source, destination] = ends.map(u32::from_be_bytes);
        Packet::V4(Header { source, destination, transport: self.transports[index] })
    }
}

impl HeaderList<32> {
    /// Returns the packet at `index`.
    #[inline(always)]
    pub fn packet(&self, index: usize) -> Packet {
        let ends: [[u8; 16]; 2] = bytemuck::cast(self.addresses[index]);
        let [source, destination] = ends.map(u128::from_be_bytes);
        Packet::V6(Header { source, destination, transport: self.transports[index] })
    }
}
