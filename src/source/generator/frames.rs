//! A frame for each generated pair.

use std::ops::{Deref, Range};

use wire::packet::LinkType;

use super::TrafficPair;
use crate::dataplane::{Extent, Meter};

/// The length of Ethernet's shortest frame: 64 bytes, less its checksum.
const FRAME: usize = 60;
pub(super) const MAC_ADDRESSES: [u8; 12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];

/// Which kinds of frame are generated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mix {
    /// Every frame is untagged IPv4.
    Ipv4,
    /// A third of the frames are IPv4, a third IPv4 with a VLAN tag, and a third IPv6. The pair's
    /// peer decides which, so every host has an address in each family.
    Thirds,
}

/// A frame of up to 64 bytes.
pub struct GeneratedFrame {
    bytes: [u8; 64],
    length: usize,
}

impl GeneratedFrame {
    /// Joins the parts, which must have no more than 64 bytes together.
    #[inline(always)]
    fn of(parts: &[&[u8]]) -> Self {
        let mut frame = Self { bytes: [0; 64], length: 0 };
        for part in parts {
            frame.bytes[frame.length..][..part.len()].copy_from_slice(part);
            frame.length += part.len();
        }
        frame
    }
}

impl Deref for GeneratedFrame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl TrafficPair {
    /// Has a meter count the pair's IPv4 frame, with no burst around it.
    pub fn count_in(self, meter: &mut Meter) {
        let packet = meter.parser().parse(LinkType::ETHERNET, &self.frame());
        let packet = packet.expect("a generated frame is valid");
        meter.take_header(packet, || Extent::of_packet(packet, 1), None);
    }

    /// Returns the pair's frame, of the kind that `mix` picks for its peer.
    pub fn frame_in(self, mix: Mix) -> GeneratedFrame {
        const VLAN_7: [u8; 4] = [0x81, 0x00, 0, 7];
        match (mix, self.peer % 3) {
            (Mix::Ipv4, _) | (Mix::Thirds, 0) => GeneratedFrame::of(&[&self.frame()]),
            (Mix::Thirds, 1) => GeneratedFrame::of(&[&MAC_ADDRESSES, &VLAN_7, &self.frame()[12..]]),
            (Mix::Thirds, _) => self.ipv6_frame(),
        }
    }

    /// Returns a frame with an empty UDP datagram to port 443. Hosts are in 2001:db8::/32 and peers
    /// in 3fff::/20.
    fn ipv6_frame(self) -> GeneratedFrame {
        const UDP: u8 = 17;
        const UDP_HEADER: u8 = 8;
        const ADDRESSES_AND_UDP: Range<usize> = 22..62;
        const UDP_CHECKSUM: Range<usize> = 60..62;
        let host = 0x2001_0DB8 << 96 | u128::from(self.host << 8) << 64 | 1;
        let peer = 0x3FFF << 112 | u128::from(self.peer) << 64 | 1;
        let ends = if self.is_inbound { [peer, host] } else { [host, peer] };
        let mut frame = GeneratedFrame::of(&[
            &MAC_ADDRESSES,
            // The EtherType, the version, the payload length, the next header and the hop limit.
            &[0x86, 0xDD, 0x60, 0, 0, 0, 0, UDP_HEADER, UDP, 64],
            ends.map(u128::to_be_bytes).as_flattened(),
            self.ports().as_flattened(),
            &[0, UDP_HEADER, 0, 0],
        ]);
        // The pseudo-header is the addresses, the protocol and the length. A checksum of 0 is sent
        // as all ones (RFC 8200, section 8.1).
        let sum = checksum(&frame[ADDRESSES_AND_UDP], u32::from(UDP + UDP_HEADER));
        frame.bytes[UDP_CHECKSUM].copy_from_slice(&if sum == [0; 2] { [0xFF; 2] } else { sum });
        frame
    }

    /// Returns an IPv4 frame with a TCP SYN to port 443, padded to the least length of a frame.
    pub fn frame(self) -> [u8; FRAME] {
        const TCP: u8 = 6;
        const TCP_HEADER: u8 = 20;
        const IP: Range<usize> = 14..34;
        const IP_CHECKSUM: Range<usize> = 24..26;
        /// TCP's checksum covers the addresses too, and then the protocol and the length.
        const ADDRESSES_AND_TCP: Range<usize> = 26..54;
        const TCP_CHECKSUM: Range<usize> = 50..52;
        let ends = if self.is_inbound { [self.peer, self.host] } else { [self.host, self.peer] };
        let unpadded = GeneratedFrame::of(&[
            &MAC_ADDRESSES,
            &[0x08, 0x00],
            // Version and header length, total length 40, don't fragment, and a time to live of 64.
            &[0x45, 0, 0, 40, 0, 0, 0x40, 0, 64, TCP, 0, 0],
            ends.map(u32::to_be_bytes).as_flattened(),
            self.ports().as_flattened(),
            // No sequence numbers; the header length, SYN, and the largest window.
            &[0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0x02, 0xFF, 0xFF],
        ]);
        let mut frame =
            *unpadded.bytes.first_chunk().expect("a frame has room for the least length");
        let of_ip = checksum(&frame[IP], 0);
        let of_tcp = checksum(&frame[ADDRESSES_AND_TCP], u32::from(TCP + TCP_HEADER));
        frame[IP_CHECKSUM].copy_from_slice(&of_ip);
        frame[TCP_CHECKSUM].copy_from_slice(&of_tcp);
        frame
    }

    /// Returns the source and destination ports, big-endian: a high port that depends on the peer,
    /// and 443.
    pub(super) fn ports(self) -> [[u8; 2]; 2] {
        [self.peer as u16 | 0x8000, 443].map(u16::to_be_bytes)
    }
}

/// Returns the Internet checksum (RFC 1071) of an even number of bytes. `start` is added to the
/// sum, for the fields of a pseudo-header that are not among the bytes.
pub(super) fn checksum(bytes: &[u8], start: u32) -> [u8; 2] {
    let words = bytes.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let fold = |sum: u32| (sum & 0xFFFF) + (sum >> 16);
    (!fold(fold(start + words.sum::<u32>())) as u16).to_be_bytes()
}
