//! The short way through the frames that make up nearly all traffic: IPv4 without options and IPv6,
//! behind Ethernet and up to two VLAN tags. Wherever it gives an answer, the general parser gives the same.
//!
//! It has two steps. *Fetching* copies a few words from where a usual frame has its fields, and checks
//! nothing but the frame's length. *Decoding* checks those words, and works out what they say. A burst's
//! words are decoded together, in a loop that the compiler turns into SIMD instructions.
//!
//! The versions of IP, tagged and untagged frames, and TCP and UDP all come mixed at random, so a branch
//! on any of them would often go the wrong way. Neither step has such a branch.

use std::hint::select_unpredictable as select;

use super::detail::SEQUENCE_AT;
use super::ip::{v4, v6};
use super::link::{ETHERNET_HEADER, VLAN_TAG};
use super::numbers::ether_type::{C_TAG, S_TAG};
use super::numbers::protocol::{TCP, UDP};
use super::transport::TCP_FLAGS_AT;
use super::{BURST, Detail, Headers, mark};

/// Where an Ethernet frame has its first EtherType, and how far each tag moves that.
const ETHER_TYPE: usize = ETHERNET_HEADER.type_at;
const TAG: usize = VLAN_TAG.length;
/// From an EtherType to the IP header that it announces.
const IP: usize = 2;
/// TCP and UDP both start with their two ports.
const PORTS: usize = 4;

/// The place in a frame at which an IP header may be.
pub struct PossibleIp<'a> {
    /// An EtherType, and as many bytes as an IPv6 header has. Behind at most one tag, padding makes even
    /// the shortest IPv4 frame on a wire as long as that.
    typed: &'a [u8; IP + v6::HEADER],
    /// The frame from that EtherType on.
    rest: &'a [u8],
}

impl<'a> PossibleIp<'a> {
    /// Looks behind Ethernet, and behind one VLAN tag if there is one.
    #[inline(always)]
    pub fn in_usual_place(frame: &'a [u8]) -> Option<Self> {
        let untagged: &[u8; ETHER_TYPE + IP + v6::HEADER] = frame.first_chunk()?;
        let outer = u16::from_be_bytes(*bytes_at(untagged, ETHER_TYPE));
        Self::at(frame, ETHER_TYPE + TAG * usize::from(outer == C_TAG))
    }

    /// Looks behind a service tag, or behind two tags. Returns `None` if the frame has neither.
    #[inline(always)]
    pub fn behind_stacked_tags(frame: &'a [u8]) -> Option<Self> {
        let tags: &[u8; ETHER_TYPE + 2 * TAG] = frame.first_chunk()?;
        let tag = |number| u16::from_be_bytes(*bytes_at(tags, ETHER_TYPE + TAG * number));
        match (tag(0), tag(1)) {
            (S_TAG | C_TAG, C_TAG) => Self::at(frame, ETHER_TYPE + 2 * TAG),
            (S_TAG, _) => Self::at(frame, ETHER_TYPE + TAG),
            _ => None,
        }
    }

    #[inline(always)]
    fn at(frame: &'a [u8], type_at: usize) -> Option<Self> {
        let rest = frame.get(type_at..)?;
        Some(Self { typed: rest.first_chunk()?, rest })
    }

    /// Copies the bytes at which each version has its addresses, of which one copy has no meaning, and
    /// fetches the other words. Without `WITH_TRANSPORT`, only `start` and `lengths` are fetched.
    #[inline(always)]
    pub fn fetch<const WITH_TRANSPORT: bool>(
        &self,
        headers: &mut Headers,
        place: usize,
    ) -> Fetched {
        let Self { typed, rest } = *self;
        headers.v4_addresses[place] = *bytes_at(typed, IP + v4::SOURCE);
        headers.v6_addresses[place] = *bytes_at(typed, IP + v6::SOURCE);
        let start = word_at(typed, 0);
        let lengths = word_at(typed, IP + v4::TOTAL_LENGTH);
        if !WITH_TRANSPORT {
            return Fetched { start, lengths, ..Fetched::default() };
        }
        let transport = select(announces_v6(start), IP + v6::HEADER, IP + v4::HEADER);
        Fetched {
            start,
            lengths,
            protocols: word_at(typed, IP + v4::FLAGS_AND_OFFSET),
            captured: rest.len() as u32,
            ports: word_at(rest, transport.min(rest.len() - PORTS)),
            flags: rest[(transport + TCP_FLAGS_AT).min(rest.len() - 1)].into(),
        }
    }

    /// Returns the two words of a [`Transport`](super::Transport) that has only what shows a tunnel: the
    /// protocol, and the bytes at which UDP has its ports. That takes far less work than a whole one.
    #[inline(always)]
    pub fn signs_of_tunnel(&self) -> [u32; 2] {
        let Self { typed, rest } = *self;
        let is_v6 = announces_v6(word_at(typed, 0));
        let protocol = select(is_v6, typed[IP + v6::NEXT_HEADER], typed[IP + v4::PROTOCOL]);
        let transport = select(is_v6, IP + v6::HEADER, IP + v4::HEADER);
        let ports = word_at(rest, transport.min(rest.len() - PORTS));
        [ports.swap_bytes().rotate_left(16), u32::from(protocol) << 16]
    }

    /// Returns the bytes at which TCP has its sequence number, or the frame's last if it is too short.
    #[inline(always)]
    pub fn detail(&self) -> Detail {
        let is_v6 = announces_v6(word_at(self.typed, 0));
        let sequence = select(is_v6, IP + v6::HEADER, IP + v4::HEADER) + SEQUENCE_AT;
        Detail(word_at(self.rest, sequence.min(self.rest.len() - size_of::<u32>())).swap_bytes())
    }
}

/// Returns the addresses of IPv4 without options, right behind Ethernet.
#[inline(always)]
pub fn untagged_ipv4(frame: &[u8]) -> Option<&[u8; 8]> {
    let typed = &frame.first_chunk::<{ ETHER_TYPE + IP + v4::HEADER }>()?[ETHER_TYPE..];
    is_plain_ipv4(word_at(typed, 0), word_at(typed, IP + v4::TOTAL_LENGTH))
        .then(|| bytes_at(typed, IP + v4::SOURCE))
}

/// Returns what [`PossibleIp::signs_of_tunnel`] does, for a frame that has [`untagged_ipv4`].
#[inline(always)]
pub fn signs_in_untagged_ipv4(frame: &[u8]) -> Option<[u32; 2]> {
    let ip = &frame.first_chunk::<{ ETHER_TYPE + IP + v4::HEADER + PORTS }>()?[ETHER_TYPE + IP..];
    let ports = word_at(ip, v4::HEADER);
    Some([ports.swap_bytes().rotate_left(16), u32::from(ip[v4::PROTOCOL]) << 16])
}

/// Returns whether `start` and `lengths` of [`Fetched`] are those of IPv4 with no options and a valid length (RFC 791).
#[inline(always)]
fn is_plain_ipv4(start: u32, lengths: u32) -> bool {
    const PLAIN_IPV4: u32 = u32::from_le_bytes([0x08, 0x00, 0x45, 0]);
    (start & 0xFF_FFFF == PLAIN_IPV4) & (lengths.swap_bytes() >> 16 >= v4::HEADER as u32)
}

/// Tells IPv6's EtherType from IPv4's by its top bit.
#[inline(always)]
fn announces_v6(start: u32) -> bool {
    start & 0x80 != 0
}

/// What has been fetched from one frame. Each word has its first byte lowest.
#[derive(Clone, Copy, Default)]
pub struct Fetched {
    /// The EtherType, and the first two bytes of the IP header.
    start: u32,
    /// Bytes 2 to 5 of the IP header: IPv4's total length, and then IPv6's payload length.
    lengths: u32,
    /// Bytes 6 to 9: IPv4's fragment field, time to live and protocol. The first is IPv6's next header.
    protocols: u32,
    /// How many bytes the frame has from the EtherType on.
    captured: u32,
    /// The bytes at which TCP has its ports and its flags, or the frame's last bytes if it is too short.
    ports: u32,
    flags: u32,
}

impl Fetched {
    #[inline(always)]
    pub fn is_v6(self) -> bool {
        announces_v6(self.start)
    }

    /// Returns whether the frame has plain IPv4, or IPv6 (RFC 8200).
    #[inline(always)]
    pub fn is_usual_ip(self) -> bool {
        const ANY_IPV6: u32 = u32::from_le_bytes([0x86, 0xDD, 0x60, 0]);
        is_plain_ipv4(self.start, self.lengths) | (self.start & 0xF0_FFFF == ANY_IPV6)
    }

    /// Returns the two words of [`Transport::from_words`](super::Transport::from_words), and whether they
    /// are valid. They are if TCP or UDP lies right behind the IP header, and the packet is no fragment.
    #[inline(always)]
    pub fn transport(self) -> ([u32; 2], bool) {
        const FRAGMENT_BITS: u16 = (v4::MORE_FRAGMENTS | v4::FRAGMENT_OFFSET_BITS).swap_bytes();
        let is_v6 = self.is_v6();
        let header = select(is_v6, v6::HEADER as u32, v4::HEADER as u32);
        let lengths = self.lengths.swap_bytes();
        let length = select(is_v6, (lengths & 0xFFFF) + header, lengths >> 16);
        let protocol = select(is_v6, self.protocols & 0xFF, self.protocols >> 24);
        let is_fragment = !is_v6 & (self.protocols & u32::from(FRAGMENT_BITS) != 0);

        let is_tcp = protocol == TCP.into();
        let needed = header + select(is_tcp, TCP_FLAGS_AT as u32 + 1, PORTS as u32);
        let fits = (needed <= length) & (needed + IP as u32 <= self.captured) & (length >> 16 == 0);
        let is_transport_valid = (is_tcp | (protocol == UDP.into())) & !is_fragment & fits;

        let tcp_marks = self.flags & u32::from(mark::FLAGS) | u32::from(mark::HAS_FLAGS);
        let marks = select(is_tcp, tcp_marks, 0) | u32::from(mark::HAS_PORTS);
        let ports = self.ports.swap_bytes().rotate_left(16);
        ([ports, length & 0xFFFF | protocol << 16 | marks << 24], is_transport_valid)
    }
}

/// What has been [`Fetched`] from each frame of a burst, field by field.
#[derive(Default)]
#[repr(align(32))]
pub struct FetchedBurst {
    start: [u32; BURST],
    lengths: [u32; BURST],
    protocols: [u32; BURST],
    captured: [u32; BURST],
    ports: [u32; BURST],
    flags: [u32; BURST],
}

impl FetchedBurst {
    #[inline(always)]
    pub fn set<const WITH_TRANSPORT: bool>(&mut self, place: usize, fetched: Fetched) {
        self.start[place] = fetched.start;
        self.lengths[place] = fetched.lengths;
        if WITH_TRANSPORT {
            self.protocols[place] = fetched.protocols;
            self.captured[place] = fetched.captured;
            self.ports[place] = fetched.ports;
            self.flags[place] = fetched.flags;
        }
    }

    #[inline(always)]
    pub fn get(&self, place: usize) -> Fetched {
        Fetched {
            start: self.start[place],
            lengths: self.lengths[place],
            protocols: self.protocols[place],
            captured: self.captured[place],
            ports: self.ports[place],
            flags: self.flags[place],
        }
    }
}

/// Returns the `N` bytes at an offset that is known to lie within `bytes`.
#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> &[u8; N] {
    bytes[offset..].first_chunk().expect("the offset is within a header of fixed size")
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
            assert!(usual_frames().iter().all(|frame| parser.check_fast_path(frame) == 3));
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
