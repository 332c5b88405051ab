//! What a packet has beside its addresses, in eight bytes.

use bytemuck::{Pod, Zeroable};

use super::numbers::protocol::*;
use super::{be16, byte};

/// The bits of [`Transport::marks`].
pub mod mark {
    // TCP's flags, each where TCP has it (RFC 9293, section 3.1). ICMP's echo request has the mark of
    // a SYN and its echo reply that of a SYN with ACK, since they play the same parts.
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
    pub const FLAGS: u8 = FIN | SYN | RST | ACK;
    /// It is TCP, and its flags were read.
    pub const HAS_FLAGS: u8 = 0x08;
    /// A later fragment, or a frame that is cut short, has neither of these two.
    pub const HAS_PORTS: u8 = 0x20;
    pub const NEEDS_NO_PORTS: u8 = 0x40;
    /// The first fragment is one too.
    pub const FRAGMENT: u8 = 0x80;

    /// The marks of an ICMP message of this type (RFC 792, and RFC 4443, section 4). Other protocols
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

/// Of the IP header that counts, and of what follows it. All is zero unless a parser is asked for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Transport {
    /// Source and destination, if it has [`mark::HAS_PORTS`].
    pub ports: [u16; 2],
    /// Of the IP packet, with its header.
    pub length: u16,
    pub protocol: u8,
    pub marks: u8,
}

impl Transport {
    pub fn has(self, mark: u8) -> bool {
        self.marks & mark != 0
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
