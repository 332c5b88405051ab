//! The short way through the frames that make up nearly all traffic: IPv4 without options and IPv6,
//! behind Ethernet and up to two VLAN tags. Wherever it gives an answer, the general parser gives the same.
//!
//! The versions of IP, tagged and untagged frames, and TCP and UDP all come mixed at random, so a branch
//! on any of them would often go the wrong way. Nothing here has such a branch.

use std::hint::select_unpredictable as select;

use super::ip::{v4, v6};
use super::link::{ETHERNET_HEADER, VLAN_TAG};
use super::numbers::ether_type::{C_TAG, S_TAG};
use super::numbers::protocol::{TCP, UDP};
use super::transport::TCP_FLAGS_AT;
use super::{BURST, Headers, Transport, mark};

/// Where an Ethernet frame has its first EtherType, and how far each tag moves that.
const ETHER_TYPE: usize = ETHERNET_HEADER.type_at;
const TAG: usize = VLAN_TAG.length;
/// From an EtherType to the IP header that it announces.
const IP: usize = 2;
/// TCP and UDP both start with their two ports.
const PORTS: usize = 4;

/// How to recognise a version of IP.
#[repr(C, align(16))]
struct Version {
    /// What the four bytes from the EtherType on must be, in the bits of the mask.
    signature: [u8; 4],
    mask: [u8; 4],
    /// The least value that IPv4's total length may have. IPv6 has no such field, so any value passes.
    least_total_length: u16,
}

/// IPv4 with a header that has no options (RFC 791), and IPv6 (RFC 8200).
static VERSIONS: [Version; 2] = [
    Version {
        signature: [0x08, 0x00, 0x45, 0],
        mask: [0xFF, 0xFF, 0xFF, 0],
        least_total_length: v4::HEADER as u16,
    },
    Version {
        signature: [0x86, 0xDD, 0x60, 0],
        mask: [0xFF, 0xFF, 0xF0, 0],
        least_total_length: 0,
    },
];

/// A valid IP header of either version, in a usual frame.
pub struct UsualIp<'a> {
    pub is_v6: bool,
    /// The frame from the IP header on. It is at least as long as an IPv6 header: padding makes even the
    /// shortest IPv4 frame on a wire as long as that.
    bytes: &'a [u8],
}

impl<'a> UsualIp<'a> {
    /// Returns `None` for a frame that needs the general parser.
    #[inline(always)]
    pub fn find(frame: &'a [u8]) -> Option<Self> {
        let tags: &[u8; ETHER_TYPE + 2 * TAG] = frame.first_chunk()?;
        let outer = u16_at(tags, ETHER_TYPE);
        if let Some(ip) = Self::announced_at(frame, ETHER_TYPE + TAG * usize::from(outer == C_TAG))
        {
            return Some(ip);
        }
        // Where a link stacks its tags, it does so for nearly all frames, so this branch is foreseen.
        std::hint::cold_path();
        if outer != S_TAG && outer != C_TAG {
            return None;
        }
        let tags = 1 + usize::from(u16_at(tags, ETHER_TYPE + TAG) == C_TAG);
        Self::announced_at(frame, ETHER_TYPE + TAG * tags)
    }

    /// Returns the header that the EtherType at `type_at` announces, if it is one of [`VERSIONS`].
    #[inline(always)]
    fn announced_at(frame: &'a [u8], type_at: usize) -> Option<Self> {
        let typed: &[u8; IP + v6::HEADER] = frame.get(type_at..)?.first_chunk()?;
        // The top bit of the EtherType tells the two apart.
        let is_v6 = typed[0] >> 7 == 1;
        let version = &VERSIONS[usize::from(is_v6)];
        let found = word_at(typed, 0) & u32::from_le_bytes(version.mask);
        let is_valid = found == u32::from_le_bytes(version.signature)
            && u16_at(typed, IP + v4::TOTAL_LENGTH) >= version.least_total_length;
        is_valid.then(|| Self { is_v6, bytes: &frame[type_at + IP..] })
    }

    /// Copies the bytes at which each version has its addresses. One of the two copies has no meaning.
    #[inline(always)]
    pub fn copy_addresses(&self, headers: &mut Headers, place: usize) {
        headers.v4_addresses[place] = *bytes_at(self.bytes, v4::SOURCE);
        headers.v6_addresses[place] = *bytes_at(self.bytes, v6::SOURCE);
    }
}

/// The bytes of a packet from which its [`Transport`] follows, as little-endian words.
///
/// Decoding them takes more instructions than fetching them does, so a burst's are decoded together,
/// with SIMD instructions.
#[derive(Clone, Copy)]
pub struct RawTransport {
    /// Bytes 2 to 5 of the IP header: IPv4's total length, and then IPv6's payload length.
    lengths: u32,
    /// Bytes 6 to 9: IPv4's fragment field, time to live and protocol, or first IPv6's next header.
    protocols: u32,
    /// The length of the IP header, which tells its version.
    header: u32,
    /// How many bytes of the packet the frame holds.
    captured: u32,
    /// The bytes at which TCP has its ports and its flags, or the frame's last bytes if it is too short.
    ports: u32,
    flags: u32,
}

impl RawTransport {
    #[inline(always)]
    pub fn of(ip: &UsualIp) -> Self {
        let bytes = ip.bytes;
        let header = select(ip.is_v6, v6::HEADER, v4::HEADER);
        Self {
            lengths: word_at(bytes, v4::TOTAL_LENGTH),
            protocols: word_at(bytes, v4::FLAGS_AND_OFFSET),
            header: header as u32,
            captured: bytes.len() as u32,
            ports: word_at(bytes, header.min(bytes.len() - PORTS)),
            flags: bytes[(header + TCP_FLAGS_AT).min(bytes.len() - 1)].into(),
        }
    }

    /// Returns the transport, and whether that is whole and right. It is if TCP or UDP lies right behind
    /// the IP header, and the packet is no fragment. Otherwise only the protocol and the ports are of use,
    /// as signs of a tunnel.
    #[inline(always)]
    pub fn decode(self) -> (Transport, bool) {
        const FRAGMENT_BITS: u16 = (v4::MORE_FRAGMENTS | v4::FRAGMENT_OFFSET_BITS).swap_bytes();
        let is_v6 = self.header == v6::HEADER as u32;
        let lengths = self.lengths.swap_bytes();
        let length = select(is_v6, (lengths & 0xFFFF) + v6::HEADER as u32, lengths >> 16);
        let protocol = select(is_v6, self.protocols & 0xFF, self.protocols >> 24);
        let is_fragment = !is_v6 & (self.protocols & u32::from(FRAGMENT_BITS) != 0);

        let is_tcp = protocol == TCP.into();
        let needed = self.header + select(is_tcp, TCP_FLAGS_AT as u32 + 1, PORTS as u32);
        let fits = (needed <= length.min(self.captured)) & (length <= u16::MAX.into());
        let is_whole = (is_tcp | (protocol == UDP.into())) & !is_fragment & fits;

        let tcp_marks = self.flags & u32::from(mark::FLAGS) | u32::from(mark::HAS_FLAGS);
        let marks = select(is_tcp, tcp_marks, 0) | u32::from(mark::HAS_PORTS);
        let ports = self.ports.swap_bytes().rotate_left(16);
        (Transport::from_words([ports, length & 0xFFFF | protocol << 16 | marks << 24]), is_whole)
    }
}

/// The [`RawTransport`]s of a burst, field by field.
#[derive(Default)]
#[repr(align(32))]
pub struct RawTransports {
    lengths: [u32; BURST],
    protocols: [u32; BURST],
    header: [u32; BURST],
    captured: [u32; BURST],
    ports: [u32; BURST],
    flags: [u32; BURST],
}

impl RawTransports {
    #[inline(always)]
    pub fn set(&mut self, place: usize, raw: RawTransport) {
        self.lengths[place] = raw.lengths;
        self.protocols[place] = raw.protocols;
        self.header[place] = raw.header;
        self.captured[place] = raw.captured;
        self.ports[place] = raw.ports;
        self.flags[place] = raw.flags;
    }

    /// Fills in every place of `transports`, and returns a bit for each that is not whole.
    #[inline(always)]
    pub fn decode(&self, transports: &mut [Transport; BURST]) -> u32 {
        let mut not_whole = 0;
        for (place, room) in transports.iter_mut().enumerate() {
            let raw = RawTransport {
                lengths: self.lengths[place],
                protocols: self.protocols[place],
                header: self.header[place],
                captured: self.captured[place],
                ports: self.ports[place],
                flags: self.flags[place],
            };
            let (transport, is_whole) = raw.decode();
            *bytemuck::cast_mut::<_, u64>(room) = bytemuck::cast(transport);
            not_whole |= u32::from(!is_whole) << place;
        }
        not_whole
    }
}

/// Returns the `N` bytes at an offset that is known to lie within `bytes`.
#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> &[u8; N] {
    bytes[offset..].first_chunk().expect("the offset is within a header of fixed size")
}

/// Returns the number that the wire has at `offset`.
#[inline(always)]
fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes(*bytes_at(bytes, offset))
}

/// Returns the four bytes at `offset`, the first of them lowest.
#[inline(always)]
fn word_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(*bytes_at(bytes, offset))
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};
    use proptest::prelude::*;

    use crate::packet::{Parser, Tunnel, TunnelKind};

    /// UDP or TCP in both versions, behind no, one and two tags.
    fn usual_frames() -> Vec<Vec<u8>> {
        let vlan = VlanId::try_new(7).unwrap();
        let mut frames = Vec::new();
        for tags in 0..3 {
            for is_v6 in [false, true] {
                let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
                macro_rules! ip {
                    ($link:expr) => {
                        match is_v6 {
                            true => $link.ipv6([1; 16], [2; 16], 64),
                            false => $link.ipv4([1, 2, 3, 4], [5, 6, 7, 8], 64),
                        }
                    };
                }
                let packet = match tags {
                    0 => ip!(link),
                    1 => ip!(link.single_vlan(vlan)),
                    _ => ip!(link.double_vlan(vlan, vlan)),
                };
                let frame = frames.push_mut(Vec::new());
                match tags {
                    1 => packet.tcp(1024, 80, 1, 1).syn().psh().write(frame, &[0; 6]).unwrap(),
                    _ => packet.udp(1024, 53).write(frame, &[0; 18]).unwrap(),
                }
            }
        }
        frames
    }

    fn with_and_without_tunnels() -> [Parser; 2] {
        [Parser::new(&[]), Parser::new(&TunnelKind::ALL.map(Tunnel::usual))]
    }

    #[test]
    fn tagged_frames_and_ipv6_take_the_fast_path_whether_or_not_tunnels_are_listed() {
        for parser in with_and_without_tunnels() {
            assert!(usual_frames().iter().all(|frame| parser.check_fast_path(frame) == 2));
        }
    }

    proptest! {
        #![proptest_config(properties::seeded(100_000))]

        #[test]
        fn on_a_damaged_frame_the_fast_path_agrees_with_the_parser(
            frame in properties::damaged(usual_frames()),
        ) {
            for parser in with_and_without_tunnels() {
                parser.check_fast_path(&frame);
            }
        }
    }
}
