//! What a record says, whichever protocol it came in.

use std::net::IpAddr;

use crate::packet::protocol::{ICMP, ICMPV6, TCP, UDP, WITH_PORTS};
use crate::packet::{Header, LinkType, Packet, Transport, mark};

/// One flow record, or one sampled packet.
#[derive(Clone, Copy, Default)]
pub struct Record<'a> {
    /// `None` if it has no addresses of its own.
    pub flow: Option<Flow>,
    /// The other direction of a record that has both.
    pub reverse: Option<Flow>,
    /// The start of a sampled packet.
    pub frame: Option<(LinkType, &'a [u8])>,
    /// One packet in so many was looked at, if it says.
    pub sampling: Option<u32>,
    /// The sampler or selector that it names, or 0. An options record that names none has its scope here.
    pub sampler: u64,
}

/// Packets in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: Option<u8>,
    pub ports: Option<[u16; 2]>,
    /// All that any of its packets had.
    pub tcp_flags: u8,
    pub icmp_type: Option<u8>,
    pub packets: u64,
    pub bytes: u64,
}

impl Flow {
    pub fn has_addresses(&self) -> bool {
        !(self.source.is_unspecified() && self.destination.is_unspecified())
    }

    /// One packet that stands for all of it. `None` if its ends are of two families.
    #[inline]
    pub fn packet(&self) -> Option<Packet> {
        let transport = self.transport();
        match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => Some(Packet::V4(Header {
                source: from.to_bits(),
                destination: to.to_bits(),
                transport,
            })),
            (IpAddr::V6(from), IpAddr::V6(to)) => Some(Packet::V6(Header {
                source: from.to_bits(),
                destination: to.to_bits(),
                transport,
            })),
            _ => None,
        }
    }

    #[inline]
    fn transport(&self) -> Transport {
        let narrow = |number: u64| u32::try_from(number).ok();
        // A division of 32 bits takes a third of the time.
        let mean_length = match narrow(self.bytes).zip(narrow(self.packets)) {
            Some((bytes, packets)) => bytes.checked_div(packets).map(u64::from),
            None => self.bytes.checked_div(self.packets),
        };
        let length = mean_length.unwrap_or(0).try_into().unwrap_or(u16::MAX);
        let Some(protocol) = self.protocol else {
            return Transport { length, ..Transport::default() };
        };
        let (ports, marks) = match (protocol, self.ports) {
            // Routers put later fragments, which have no ports, under port 0.
            (TCP | UDP, Some([0, 0])) => ([0; 2], mark::FRAGMENT),
            (TCP, ports) => {
                (ports.unwrap_or_default(), ports.map_or(0, |_| mark::HAS_PORTS) | self.tcp_marks())
            }
            (ICMP | ICMPV6, ports) => {
                // Without a field for it, the type and the code stand in for the destination port.
                let kind = self.icmp_type.or(ports.map(|[_, both]| (both >> 8) as u8));
                (
                    [0; 2],
                    mark::NEEDS_NO_PORTS | kind.map_or(0, |kind| mark::of_icmp(protocol, kind)),
                )
            }
            _ if !WITH_PORTS.contains(&protocol) => ([0; 2], mark::NEEDS_NO_PORTS),
            (_, ports) => (ports.unwrap_or_default(), ports.map_or(0, |_| mark::HAS_PORTS)),
        };
        Transport { ports, length, protocol, marks }
    }

    fn tcp_marks(&self) -> u8 {
        const PSH: u8 = 0x08;
        let has = |flags: u8| self.tcp_flags & flags != 0;
        if self.tcp_flags == 0 {
            // Many routers leave the field empty.
            0
        } else if has(mark::SYN) && has(mark::ACK) && has(PSH | mark::FIN) {
            // A conversation has all flags between its packets, but is mostly made of plain ACKs.
            mark::HAS_FLAGS | mark::ACK
        } else {
            mark::HAS_FLAGS | self.tcp_flags & mark::FLAGS
        }
    }
}
