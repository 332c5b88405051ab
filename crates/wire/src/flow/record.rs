//! What a record says, whichever protocol it came in.

use std::net::IpAddr;

use crate::matching::is_service_port;
use crate::packet::protocol::{ICMP, ICMPV6, TCP, UDP, WITH_PORTS};
use crate::packet::{Header, LinkType, Packet, Transport, mark};

const PSH: u8 = 0x08;

/// One flow record, or one sampled packet.
#[derive(Clone, Copy, Default)]
pub struct Record<'a> {
    /// The packets from the record's source to its destination. This is `None` if the record has no
    /// address fields that are set, or if it counts packets only in the reverse direction.
    pub flow: Option<Flow>,
    /// The packets of the other direction, if the record counts both (a biflow).
    pub reverse: Option<Flow>,
    /// What NAT has made of the record's destination, if the record says.
    pub translation: Option<Translation>,
    /// The first bytes of a sampled packet, and the link type with which to parse them.
    pub frame: Option<(LinkType, &'a [u8])>,
    /// The sampling rate, if the record states one: `Some(n)` means that the exporter looked at one
    /// packet in n.
    pub sampling: Option<u32>,
    /// The ID of the sampler or selector that the record names, or 0. An options record that names
    /// none has the value of its first scope field here.
    pub sampler: u64,
    /// The milliseconds from the flow's first packet to its last, or 0 if the record does not say.
    pub millis: u64,
}

/// A destination after NAT, of the same IP version as before.
#[derive(Clone, Copy)]
pub struct Translation {
    /// The address.
    pub address: IpAddr,
    /// The port, if the record has it.
    pub port: Option<u16>,
}

impl Record<'_> {
    /// Returns the destination before NAT, or `None` if the record has no addresses.
    pub fn destination(&self) -> Option<IpAddr> {
        self.flow.map(|flow| flow.destination).or(self.reverse.map(|flow| flow.source))
    }

    /// Returns the record with its destination as it is after NAT, in both directions.
    pub fn translated(mut self, Translation { address, port }: Translation) -> Self {
        if let Some(flow) = &mut self.flow {
            flow.destination = address;
            flow.ports = flow.ports.map(|[from, to]| [from, port.unwrap_or(to)]);
        }
        if let Some(reverse) = &mut self.reverse {
            reverse.source = address;
            reverse.ports = reverse.ports.map(|[from, to]| [port.unwrap_or(from), to]);
        }
        self
    }
}

/// The packets of one flow, in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The address that sent the packets.
    pub source: IpAddr,
    /// The address to which the packets were sent.
    pub destination: IpAddr,
    /// The IP protocol number, if the record has one.
    pub protocol: Option<u8>,
    /// The source port and the destination port, if the record has ports.
    pub ports: Option<[u16; 2]>,
    /// Every TCP flag that any of the packets had.
    pub tcp_flags: u8,
    /// The ICMP type, if the record has a field for it.
    pub icmp_type: Option<u8>,
    /// The number of packets, not scaled by the sampling rate. It is 0 if the record does not say.
    pub packets: u64,
    /// The number of bytes in those packets, or 0 if the record does not say.
    pub bytes: u64,
}

impl Flow {
    /// Returns whether at least one of the two addresses is not all zeros.
    pub fn has_addresses(&self) -> bool {
        !(self.source.is_unspecified() && self.destination.is_unspecified())
    }

    /// Returns one packet that stands for the whole flow, or `None` if one address is IPv4 and the
    /// other IPv6.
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

    /// Returns the transport header of a typical packet of the flow, which has the mean length.
    #[inline]
    fn transport(&self) -> Transport {
        let narrow = |number: u64| u32::try_from(number).ok();
        // A 32-bit division takes a third of the time of a 64-bit one.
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
                // A record without a field for ICMP's type has the type and the code in place of
                // the destination port.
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

    /// Returns whether the flow is TCP whose handshake was completed, which a forged address cannot do.
    #[inline]
    pub fn is_conversation(&self) -> bool {
        let has = |flags: u8| self.tcp_flags & flags != 0;
        let has_both = self.protocol == Some(TCP) && has(mark::SYN) && has(mark::ACK);
        // A server's SYN-ACK has both flags at once. A client has them in two packets, and a single
        // packet with any flags can be forged.
        has_both && self.packets != 1 && (has(PSH | mark::FIN) || self.is_from_client())
    }

    /// Guesses by the ports: a client's is the higher, and no service's.
    fn is_from_client(&self) -> bool {
        self.ports.is_some_and(|[from, to]| from > to && !is_service_port(from))
    }

    /// Returns the marks of a typical TCP packet of the flow, or 0 if its flags are unknown.
    fn tcp_marks(&self) -> u8 {
        if self.tcp_flags == 0 {
            // Many routers leave the field empty.
            0
        } else if !self.is_conversation() {
            mark::HAS_FLAGS | self.tcp_flags & mark::FLAGS
        } else if self.tcp_flags & PSH == 0 && self.is_from_client() {
            // A client that connects and sends nothing, as a scanner does, has only made a request.
            mark::HAS_FLAGS | mark::SYN
        } else {
            // A whole conversation collects all flags, but most of its packets are plain ACKs.
            mark::HAS_FLAGS | mark::ACK
        }
    }
}
