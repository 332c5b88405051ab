//! Bytes in, addresses out. Nothing here allocates or can panic.
//!
//! A frame is peeled one [`Layer`] at a time: `link` passes what lies below IP, `ip` reads an IP
//! header, and `tunnel` looks behind it for another. `fast_path` reads the usual frames at once.

mod fast_path;
mod ip;
mod link;
mod numbers;
#[cfg(test)]
mod tests;
mod tunnel;

#[cfg(any(test, fuzzing))]
pub use fast_path::check_against_parser;
pub use fast_path::{FastPath, parse_untagged_ipv4, parse_usual};
use numbers::link_type;
pub use tunnel::Tunnel;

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
            Self::NoMeasure => ("no_measure", "go the wrong way, or lack ports, for every measure"),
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
    /// Frames inside ERF records.
    pub const ERF: Self = Self(link_type::ERF);
}

/// What follows the IP header that counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transport {
    pub protocol: u8,
    pub ports: Ports,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ports {
    /// Not asked for, or not in these bytes: a later fragment, or a frame cut short.
    #[default]
    Unknown,
    /// The protocol has none.
    None,
    /// Source and destination.
    Known(u16, u16),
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
    AddressesAndPorts,
}

#[derive(Clone, Copy)]
pub struct Parser {
    /// One bit for each [`Tunnel`] to open.
    tunnels: u8,
    fields: Fields,
}

impl Parser {
    pub fn new(decapsulate: &[Tunnel], fields: Fields) -> Self {
        let tunnels = decapsulate.iter().fold(0, |bits, &tunnel| bits | 1 << tunnel as u8);
        Self { tunnels, fields }
    }

    fn opens(self, tunnel: Tunnel) -> bool {
        self.tunnels & 1 << tunnel as u8 != 0
    }

    pub fn parse(self, link: LinkType, frame: &[u8]) -> Result<Packet, Skip> {
        let mut ip = link::find_ip(link::first_layer(link, frame))?;
        if self.tunnels != 0 {
            ip = tunnel::innermost(self, ip)?;
        }
        Ok(ip.packet(match self.fields {
            Fields::Addresses => Transport::default(),
            Fields::AddressesAndPorts => ip.transport(),
        }))
    }
}
