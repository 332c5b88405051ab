//! The short way through the frames that make up nearly all traffic: IPv4 and IPv6 behind Ethernet and
//! up to two VLAN tags. Wherever it gives an answer, [`Parser::parse`](super::Parser::parse) gives the same.

use super::ip::{v4, v6};
use super::link::{ETHERNET_HEADER, VLAN_TAG};
use super::numbers::ether_type::{C_TAG, S_TAG};
use super::numbers::protocol::{TCP, UDP};
use super::transport::TCP_FLAGS_AT;
use super::tunnel_signs::TunnelSigns;
use super::{Transport, mark};

/// Where an Ethernet frame has its first EtherType, and how far each tag moves that.
const ETHER_TYPE: usize = ETHERNET_HEADER.type_at;
const TAG: usize = VLAN_TAG.length;
/// From an EtherType to the IP header that it announces.
const IP: usize = 2;
/// TCP and UDP both start with their two ports.
const PORTS: usize = 4;

/// An IP header of either version. It offers the addresses as both, so that the caller can copy
/// both and keep one, where a branch on the version would go the wrong way at random.
pub struct EitherIp<'a> {
    pub is_v6: bool,
    /// The source and the destination, as they are on the wire.
    pub v4_addresses: &'a [u8; 8],
    pub v6_addresses: &'a [u8; 32],
    pub transport: Transport,
}

/// The `N` bytes at an offset that is known to lie within `bytes`.
#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> &[u8; N] {
    bytes[offset..].first_chunk().expect("the offset is within a header of fixed size")
}

#[inline(always)]
fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes(*bytes_at(bytes, offset))
}

/// All that differs between the versions of IP. To look it up takes no branch, where an `if` on the
/// version would go the wrong way at random.
#[repr(C, align(16))]
struct Version {
    /// What the four bytes from the EtherType on must be, in the bits of the mask.
    signature: [u8; 4],
    mask: [u8; 4],
    /// Of the field that marks an IPv4 fragment. They are in the order of the wire.
    fragment_bits: [u8; 2],
    header: u8,
    protocol_at: u8,
    length_at: u8,
    /// How much of the header the stated length includes.
    header_in_length: u8,
    header_beside_length: u8,
}

/// Version 4 with a header that has no options (RFC 791).
const PLAIN_IPV4: Version = Version {
    signature: [0x08, 0x00, 0x45, 0],
    mask: [0xFF, 0xFF, 0xFF, 0],
    fragment_bits: (v4::MORE_FRAGMENTS | v4::FRAGMENT_OFFSET_BITS).to_be_bytes(),
    header: v4::HEADER as u8,
    protocol_at: v4::PROTOCOL as u8,
    length_at: v4::TOTAL_LENGTH as u8,
    header_in_length: v4::HEADER as u8,
    header_beside_length: 0,
};
/// RFC 8200.
const ANY_IPV6: Version = Version {
    signature: [0x86, 0xDD, 0x60, 0],
    mask: [0xFF, 0xFF, 0xF0, 0],
    fragment_bits: [0; 2],
    header: v6::HEADER as u8,
    protocol_at: v6::NEXT_HEADER as u8,
    length_at: v6::PAYLOAD_LENGTH as u8,
    header_in_length: 0,
    header_beside_length: v6::HEADER as u8,
};
static VERSIONS: [Version; 2] = [PLAIN_IPV4, ANY_IPV6];

impl Version {
    #[inline(always)]
    fn matches(&self, typed: &[u8]) -> bool {
        let found = u32::from_ne_bytes(*bytes_at(typed, 0));
        found & u32::from_ne_bytes(self.mask) == u32::from_ne_bytes(self.signature)
    }

    /// IPv6 has no such field, and any value passes.
    #[inline(always)]
    fn has_valid_length(&self, typed: &[u8]) -> bool {
        u16_at(typed, IP + v4::TOTAL_LENGTH) >= self.header_in_length.into()
    }
}

/// All that differs between the protocols behind IP.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct Protocol {
    /// How many bytes are read behind the ports. For all but TCP and UDP, more than any packet has.
    behind_ports: u16,
    /// The bits of the last of those bytes that are marks, and the marks that all its packets have.
    flags: u8,
    marks: u8,
}

static PROTOCOLS: [Protocol; 256] = {
    let mut all = [Protocol { behind_ports: u16::MAX, flags: 0, marks: 0 }; 256];
    all[UDP as usize] = Protocol { behind_ports: 0, flags: 0, marks: mark::HAS_PORTS };
    all[TCP as usize] = Protocol {
        behind_ports: (TCP_FLAGS_AT + 1 - PORTS) as u16,
        flags: mark::FLAGS,
        marks: mark::HAS_PORTS | mark::HAS_FLAGS,
    };
    all
};

/// Reads a usual frame, or returns `None` for one that needs the general parser. If the transport is
/// wanted, a usual frame has TCP or UDP, and is no fragment.
#[inline(always)]
pub fn parse_usual<'a, const WANTS_TRANSPORT: bool>(
    frame: &'a [u8],
    tunnel_signs: Option<&TunnelSigns>,
) -> Option<EitherIp<'a>> {
    let tags: &[u8; ETHER_TYPE + 2 * TAG] = frame.first_chunk()?;
    let outer = u16_at(tags, ETHER_TYPE);
    // Tagged and untagged frames come mixed, so that takes no branch. Where a link stacks its tags,
    // it does so for nearly all frames.
    let mut type_at = ETHER_TYPE + TAG * usize::from(outer == C_TAG);
    let (typed, number) = match ip_at(frame, type_at) {
        Some(found) => found,
        None => {
            std::hint::cold_path();
            if outer != S_TAG && outer != C_TAG {
                return None;
            }
            type_at = ETHER_TYPE + TAG * (1 + usize::from(u16_at(tags, ETHER_TYPE + TAG) == C_TAG));
            ip_at(frame, type_at)?
        }
    };
    let version = &VERSIONS[number];
    if let Some(signs) = tunnel_signs {
        let ports: &[u8; PORTS] =
            frame.get(type_at + IP + usize::from(version.header)..)?.first_chunk()?;
        let protocol = typed[IP + usize::from(version.protocol_at) % 32];
        if signs.are_in(protocol, [u16_at(ports, 0), u16_at(ports, 2)]) {
            return None;
        }
    }
    let transport = match WANTS_TRANSPORT {
        true => tcp_or_udp(&frame[type_at + IP..], version)?,
        false => version.has_valid_length(typed).then(Transport::default)?,
    };
    Some(EitherIp {
        is_v6: number == 1,
        v4_addresses: bytes_at(typed, IP + v4::SOURCE),
        v6_addresses: bytes_at(typed, IP + v6::SOURCE),
        transport,
    })
}

/// If the EtherType at this offset announces one of [`VERSIONS`]: the bytes from there on, and which it is.
#[inline(always)]
fn ip_at(frame: &[u8], type_at: usize) -> Option<(&[u8; IP + v6::HEADER], usize)> {
    // Padding makes even the shortest IPv4 frame on a wire as long as this.
    let typed: &[u8; IP + v6::HEADER] = frame.get(type_at..)?.first_chunk()?;
    // The top bit of the EtherType tells the two apart.
    let number = usize::from(typed[0] >> 7);
    VERSIONS[number].matches(typed).then_some((typed, number))
}

/// What is right behind an IP header, of which there are at least [`v6::HEADER`] bytes.
#[inline(always)]
fn tcp_or_udp(ip: &[u8], version: &Version) -> Option<Transport> {
    let header: &[u8; v6::HEADER] = ip.first_chunk()?;
    // The remainder changes nothing, and spares a check of the bounds.
    let within = |offset: u8| usize::from(offset) % 32;
    let number = header[within(version.protocol_at)];
    let protocol = &PROTOCOLS[usize::from(number)];
    let stated_length = u16_at(header, within(version.length_at));
    // A length that wraps round is less than the header's, and so is refused below.
    let length = stated_length.wrapping_add(version.header_beside_length.into());
    let fragment = u16::from_ne_bytes(*bytes_at(header, v4::FLAGS_AND_OFFSET));

    let start = usize::from(version.header);
    let end = start + PORTS + usize::from(protocol.behind_ports);
    if end > length.into() || fragment & u16::from_ne_bytes(version.fragment_bits) != 0 {
        return None;
    }
    let bytes = ip.get(start..end)?;
    Some(Transport {
        ports: [u16_at(bytes, 0), u16_at(bytes, 2)],
        length,
        protocol: number,
        marks: bytes.last()? & protocol.flags | protocol.marks,
    })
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
