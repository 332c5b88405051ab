//! Bytes in, addresses out. Nothing here can panic, and only a [`Reassembly`] allocates.
//!
//! A frame is peeled one [`Layer`] at a time. `captured` passes a capture's own header, `link` and
//! `switch` pass what lies below IP, `ip` reads an IP header, and `tunnel` looks behind it for
//! another. `burst` fills the [`Headers`] of a whole burst, and reads its usual frames at once, by
//! `fast_path`.

mod burst;
mod captured;
mod detail;
mod fast_path;
mod headers;
mod ip;
mod link;
mod numbers;
mod switch;
#[cfg(test)]
mod tests;
mod transport;
mod tunnel;
mod tunnel_name;
mod tunnel_signs;
mod typed;
mod udp;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use burst::Depth;
pub use detail::Detail;
pub use headers::{BURST, Headers};
pub use ip::FirstBytes;
use ip::Ip;
pub use numbers::{DNS_PORT, protocol};
use numbers::{ether_type, link_type};
pub use transport::{Transport, mark};
pub use tunnel_name::{Tunnel, TunnelKind};
use tunnel_signs::TunnelSigns;
pub use udp::Reassembly;

/// Why a packet did not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// The frame carries neither IPv4 nor IPv6.
    NotIp,
    /// The frame ends before its addresses.
    Truncated,
    /// The IP header is not valid.
    Malformed,
    /// The capture's link type has no parser.
    UnknownLink,
    /// It is a later fragment of a listed tunnel, and so has no inner header.
    TunnelFragment,
    /// It has too many nested headers.
    TooDeep,
    /// One of its ends is in `network.ignore`.
    Ignored,
    /// Neither of its ends is in `network.inside`.
    NotInside,
    /// No measure counts it.
    NoMeasure,
}

impl Skip {
    /// Every reason, in the order of their numbers.
    pub const ALL: [Self; 9] = [
        Self::NotIp,
        Self::Truncated,
        Self::Malformed,
        Self::UnknownLink,
        Self::TunnelFragment,
        Self::TooDeep,
        Self::Ignored,
        Self::NotInside,
        Self::NoMeasure,
    ];

    /// Returns its name in the summary and the metrics.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    /// Returns the rest of a sentence that starts with "the packets".
    pub fn cause(self) -> &'static str {
        self.describe().1
    }

    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::NotIp => ("not_ip", "carry neither IPv4 nor IPv6"),
            Self::Truncated => ("truncated", "end before their addresses; raise the snap length"),
            Self::Malformed => ("malformed", "have an IP header that is not valid"),
            Self::UnknownLink => ("unknown_link", "are on a link type that vate does not know"),
            Self::TunnelFragment => ("tunnel_fragment", "are later fragments of a listed tunnel"),
            Self::TooDeep => ("too_deep", "have more nested headers than the limit"),
            Self::Ignored => ("ignored", "are from or to a prefix of network.ignore"),
            Self::NotInside => ("not_inside", "have neither end in network.inside"),
            Self::NoMeasure => {
                ("no_measure", "go the wrong way, lack ports or do not match, for every measure")
            }
        }
    }
}

/// A `LINKTYPE_` number, as capture files give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkType(pub u16);

impl LinkType {
    /// Ethernet, which is all that a port delivers.
    pub const ETHERNET: Self = Self(link_type::ETHERNET);
    /// PPP, with or without its framing.
    pub const PPP: Self = Self(link_type::PPP);
    /// IPv4 or IPv6 with nothing before it.
    pub const RAW_IP: Self = Self(link_type::RAW);
    /// A stack of MPLS labels.
    pub const MPLS: Self = Self(link_type::MPLS);
    /// Frames inside ERF records.
    pub const ERF: Self = Self(link_type::ERF);
}

/// The header that counts, with addresses of type `A`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header<A> {
    /// The source address, as a number.
    pub source: A,
    /// The destination address, as a number.
    pub destination: A,
    /// The protocol, the ports and the like.
    pub transport: Transport,
}

/// The header that counts, in either family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet {
    /// IPv4.
    V4(Header<u32>),
    /// IPv6.
    V6(Header<u128>),
}

impl Packet {
    /// Returns the source and the destination.
    pub fn ends(&self) -> [IpAddr; 2] {
        match self {
            Self::V4(header) => {
                [header.source, header.destination].map(|end| IpAddr::V4(end.into()))
            }
            Self::V6(header) => {
                [header.source, header.destination].map(|end| IpAddr::V6(end.into()))
            }
        }
    }

    /// Returns what it has beside its addresses.
    pub fn transport(&self) -> Transport {
        match self {
            Self::V4(header) => header.transport,
            Self::V6(header) => header.transport,
        }
    }
}

/// One end of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum End {
    /// The sender.
    Source = 0,
    /// The receiver.
    Destination = 1,
}

impl End {
    /// Both ends, in the order in which arrays by end hold them.
    pub const BOTH: [Self; 2] = [Self::Source, Self::Destination];

    /// Returns the opposite end.
    pub fn other(self) -> Self {
        match self {
            Self::Source => Self::Destination,
            Self::Destination => Self::Source,
        }
    }
}

/// What the next bytes are.
#[derive(Clone, Copy)]
enum Layer {
    Ethernet,
    EtherType(u16),
    Llc,
    Mpls,
    Ppp,
    /// Either version.
    Ip,
    Ipv6,
}

/// A layer, and the bytes from its start on.
type Next<'a> = Result<(Layer, &'a [u8]), Skip>;

/// Returns the `N` bytes at `offset`.
#[inline(always)]
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N], Skip> {
    after(bytes, offset)?.first_chunk().copied().ok_or(Skip::Truncated)
}

#[inline(always)]
fn byte(bytes: &[u8], offset: usize) -> Result<u8, Skip> {
    bytes.get(offset).copied().ok_or(Skip::Truncated)
}

#[inline(always)]
fn be16(bytes: &[u8], offset: usize) -> Result<u16, Skip> {
    field(bytes, offset).map(u16::from_be_bytes)
}

#[inline(always)]
fn after(bytes: &[u8], offset: usize) -> Result<&[u8], Skip> {
    bytes.get(offset..).ok_or(Skip::Truncated)
}

/// Finds the IP header that counts in a frame: the innermost one that the listed tunnels lead to.
pub struct Parser {
    tunnels: Vec<Tunnel>,
    tunnel_signs: TunnelSigns,
}

impl Parser {
    /// Returns a parser that looks into the tunnels of `decapsulate`.
    pub fn new(decapsulate: &[Tunnel]) -> Self {
        Self { tunnels: decapsulate.into(), tunnel_signs: TunnelSigns::of(decapsulate) }
    }

    /// Parses one frame of any kind. [`Self::parse_burst`] is faster on the usual ones.
    pub fn parse(&self, link: LinkType, frame: &[u8]) -> Result<Packet, Skip> {
        self.header_that_counts(link, frame).map(Ip::packet)
    }

    /// Parses one frame, and also returns a copy of its packet's start.
    pub fn parse_whole(&self, link: LinkType, frame: &[u8]) -> Result<(Packet, FirstBytes), Skip> {
        let ip = self.header_that_counts(link, frame)?;
        Ok((ip.packet(), ip.first_bytes()))
    }

    #[inline]
    fn header_that_counts<'a>(&self, link: LinkType, frame: &'a [u8]) -> Result<Ip<'a>, Skip> {
        let outer = Self::outer_header(link, frame)?;
        Ok(self.inner_header(outer)?.unwrap_or(outer))
    }

    #[inline]
    fn outer_header(link: LinkType, frame: &[u8]) -> Result<Ip<'_>, Skip> {
        link::find_ip(captured::first_layer(link, frame))
    }

    /// Returns the innermost header, or `None` if the packet is in no listed tunnel.
    #[inline]
    fn inner_header<'a>(&self, outer: Ip<'a>) -> Result<Option<Ip<'a>>, Skip> {
        if self.tunnels.is_empty() { Ok(None) } else { tunnel::innermost(&self.tunnels, outer) }
    }

    /// Returns a tunnel that the frame has inside the header that counts.
    pub fn unlisted_tunnel(&self, link: LinkType, frame: &[u8]) -> Option<Tunnel> {
        tunnel::recognise(self.header_that_counts(link, frame).ok()?)
    }
}

/// What [`last_ether_type`] returns for an 802.3 frame, which has a length in place of an EtherType.
pub const LLC: u16 = 0;

/// Returns a skipped frame's last EtherType, or [`LLC`] if that is a length.
pub fn last_ether_type(link: LinkType, frame: &[u8]) -> Option<u16> {
    let mut last = None;
    let _ = link::peel(captured::first_layer(link, frame), |number| last = Some(number));
    last.map(|number| if number > ether_type::LONGEST_802_3 { number } else { LLC })
}

/// Returns a skipped frame's link type, or the one that a wrapper such as PPI names.
pub fn inner_link(link: LinkType, frame: &[u8]) -> LinkType {
    captured::unwrapped(link, frame).map_or(link, |(inner, _)| inner)
}
