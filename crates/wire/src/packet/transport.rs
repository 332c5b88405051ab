//! What a packet has beside its addresses, in eight bytes.

use bytemuck::{Pod, Zeroable};

use super::numbers::protocol::*;
use super::{be16, byte};

/// The bits of [`Transport::marks`].
pub mod mark {
    /// TCP's FIN. Each flag has the bit that TCP gives it (RFC 9293, section 3.1).
    pub const FIN: u8 = 0x01;
    /// TCP's SYN. ICMP's echo request has this mark too, since it plays the same part.
    pub const SYN: u8 = 0x02;
    /// TCP's RST.
    pub const RST: u8 = 0x04;
    /// TCP's ACK. ICMP's echo reply has this mark and [`SYN`].
    pub const ACK: u8 = 0x10;
    /// All of TCP's flags that are read.
    pub const FLAGS: u8 = FIN | SYN | RST | ACK;
    /// The packet is TCP, and its flags were read.
    pub const HAS_FLAGS: u8 = 0x08;
    /// The ports were read.
    pub const HAS_PORTS: u8 = 0x20;
    /// The protocol has no ports. A later fragment, or a frame that is cut short, has neither this
    /// mark nor [`HAS_PORTS`].
    pub const NEEDS_NO_PORTS: u8 = 0x40;
    /// The packet is a fragment, be it the first or a later one.
    pub const FRAGMENT: u8 = 0x80;

    /// Returns the marks of an ICMP message of this type (RFC 792, and RFC 4443, section 4). Other protocols
    /// have none.
    pub fn of_icmp(protocol: u8, kind: u8) -> u8 {
        const ECHO_REQUEST: u8 = 8;
        const ECHO_REPLY: u8 = 0;
        const V6_ECHO_REQUEST: u8 = 128;
        const V6_ECHO_REPLY: u8 = 129;
        match (protocol, kind) {
            (super::ICMP, ECHO_REQUEST) | (super::ICMPV6, V6_ECHO_REQUEST) => SYN,
            (super::ICMP, ECHO_REPLY) | (super::ICMPV6, V6_ECHO_REPLY) => SYN | ACK,
            _ => 0,
        }
    }
}

pub const TCP_FLAGS_AT: usize = 13;

/// What the IP header that counts, and the header behind it, say beside the addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Transport {
    /// The source port and the destination port, if the packet has [`mark::HAS_PORTS`].
    pub ports: [u16; 2],
    /// The length of the IP packet, with its header.
    pub length: u16,
    /// The protocol behind any extension headers.
    pub protocol: u8,
    /// A set of the bits in [`mark`].
    pub marks: u8,
}

impl Transport {
    /// Returns the transport whose bytes are two little-endian words: the ports, and all the rest. SIMD
    /// code handles transports in that form.
    #[inline(always)]
    pub fn from_words([ports, rest]: [u32; 2]) -> Self {
        bytemuck::cast(u64::from(rest) << 32 | u64::from(ports))
    }

    /// Returns whether the packet has any of the bits of `mark`.
    #[inline(always)]
    pub fn has(self, mark: u8) -> bool {
        self.marks & mark != 0
    }

    /// Returns whether the packet is a SYN-ACK, an RST or an echo reply: an answer that anyone can draw
    /// from a host, even with a forged address.
    #[inline(always)]
    pub fn is_syn_ack_or_reset(self) -> bool {
        const SYN_ACK: u8 = mark::SYN | mark::ACK;
        self.marks & SYN_ACK == SYN_ACK || self.has(mark::RST)
    }

    /// Adds what the first bytes behind the IP header say.
    pub(super) fn read(&mut self, bytes: &[u8]) {
        if !WITH_PORTS.contains(&self.protocol) {
            self.marks |= mark::NEEDS_NO_PORTS;
        } else if let (Ok(source), Ok(destination)) = (be16(bytes, 0), be16(bytes, 2)) {
            self.marks |= mark::HAS_PORTS;
            self.ports = [source, destination];
        }
        self.marks |= match (self.protocol, bytes) {
            (TCP, _) => {
                byte(bytes, TCP_FLAGS_AT).map_or(0, |all| all & mark::FLAGS | mark::HAS_FLAGS)
            }
            (protocol, [kind, ..]) => mark::of_icmp(protocol, *kind),
            _ => 0,
        };
    }
}
