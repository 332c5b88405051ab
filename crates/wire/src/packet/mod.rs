//! Bytes in, addresses out. Nothing here can panic, and only a [`Reassembly`] allocates.
//!
//! A frame is peeled one [`Layer`] at a time. `captured` passes a capture's own header, `link` and
//! `switch` pass what lies below IP, `ip` reads an IP header, and `tunnel` looks behind it for
//! another. `fast_path` reads the usual frames at once.

mod captured;
mod fast_path;
mod ip;
mod link;
mod numbers;
mod switch;
#[cfg(test)]
mod tests;
mod transport;
mod tunnel;
mod tunnel_name;
mod typed;
mod udp;

use serde::{Deserialize, Serialize};

pub use fast_path::check_against_parser;
pub use fast_path::{EitherIp, FastPath, parse_untagged_ipv4, parse_usual};
pub use ip::FirstBytes;
pub use numbers::protocol;
use numbers::{ether_type, link_type};
pub use transport::{Transport, mark};
pub use tunnel_name::{Tunnel, TunnelKind};
pub use udp::Reassembly;

/// Why a packet did not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    NotIp,
    Truncated,
    Malformed,
    UnknownLink,
    TunnelFragment,
    TooDeep,
    Ignored,
    NotInside,
    NoMeasure,
}

impl Skip {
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

    /// Its name in the summary and the metrics.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    /// What goes on from "the packets …".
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
    pub const ETHERNET: Self = Self(link_type::ETHERNET);
    pub const PPP: Self = Self(link_type::PPP);
    pub const RAW_IP: Self = Self(link_type::RAW);
    pub const MPLS: Self = Self(link_type::MPLS);
    /// Frames inside ERF records.
    pub const ERF: Self = Self(link_type::ERF);
}

/// The header that counts, with addresses of type `A`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header<A> {
    pub source: A,
    pub destination: A,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet {
    V4(Header<u32>),
    V6(Header<u128>),
}

impl Packet {
    pub fn transport(&self) -> Transport {
        match self {
            Self::V4(header) => header.transport,
            Self::V6(header) => header.transport,
        }
    }
}

/// One end of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum End {
    Source = 0,
    Destination = 1,
}

impl End {
    pub const BOTH: [Self; 2] = [Self::Source, Self::Destination];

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

/// The `N` bytes at `offset`.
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

/// What a parser reads of each packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fields {
    Addresses,
    AddressesAndTransport,
}

pub struct Parser {
    tunnels: Vec<Tunnel>,
    fields: Fields,
}

impl Parser {
    pub fn new(decapsulate: &[Tunnel], fields: Fields) -> Self {
        Self { tunnels: decapsulate.into(), fields }
    }

    pub fn has_tunnels(&self) -> bool {
        !self.tunnels.is_empty()
    }

    pub fn parse(&self, link: LinkType, frame: &[u8]) -> Result<Packet, Skip> {
        let ip = self.header_that_counts(link, frame)?;
        Ok(ip.packet(match self.fields {
            Fields::Addresses => Transport::default(),
            Fields::AddressesAndTransport => ip.transport(),
        }))
    }

    /// With the transport, whatever the parser's fields are.
    pub fn parse_all(&self, link: LinkType, frame: &[u8]) -> Result<(Packet, FirstBytes), Skip> {
        let ip = self.header_that_counts(link, frame)?;
        Ok((ip.packet(ip.transport()), ip.first_bytes()))
    }

    #[inline]
    fn header_that_counts<'a>(&self, link: LinkType, frame: &'a [u8]) -> Result<ip::Ip<'a>, Skip> {
        let ip = link::find_ip(captured::first_layer(link, frame))?;
        if self.tunnels.is_empty() { Ok(ip) } else { tunnel::innermost(&self.tunnels, ip) }
    }

    /// A tunnel that the frame has inside the header that counts.
    pub fn unlisted_tunnel(&self, link: LinkType, frame: &[u8]) -> Option<Tunnel> {
        tunnel::recognise(self.header_that_counts(link, frame).ok()?)
    }
}

/// It stands for the EtherType of frames that have none.
pub const LLC: u16 = 0;

/// For a frame that is skipped: its last EtherType, or [`LLC`] if that is a length.
pub fn last_ether_type(link: LinkType, frame: &[u8]) -> Option<u16> {
    let mut last = None;
    let _ = link::peel(captured::first_layer(link, frame), |number| last = Some(number));
    last.map(|number| if number > ether_type::LONGEST_802_3 { number } else { LLC })
}

/// For a frame that is skipped: its link type, or the one that a wrapper such as PPI names.
pub fn inner_link(link: LinkType, frame: &[u8]) -> LinkType {
    captured::unwrapped(link, frame).map_or(link, |(inner, _)| inner)
}
