//! An entry of `network.decapsulate`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::numbers::port;

/// A kind of tunnel that vate can look into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TunnelKind {
    /// GRE, in IP or in UDP.
    Gre,
    /// A switch's mirrored frames, in GRE.
    Erspan,
    /// VXLAN and VXLAN-GPE.
    Vxlan,
    /// Geneve.
    Geneve,
    /// GTP-U, the user plane of mobile networks.
    Gtp,
    /// IP or Ethernet right behind an IP header, which covers SRv6.
    IpIp,
    /// The TaZmen Sniffer Protocol, by which some routers mirror frames.
    Tzsp,
    /// MPLS in UDP.
    Mpls,
}

impl TunnelKind {
    /// Every kind of tunnel.
    pub const ALL: [Self; 8] = [
        Self::Gre,
        Self::Erspan,
        Self::Vxlan,
        Self::Geneve,
        Self::Gtp,
        Self::IpIp,
        Self::Tzsp,
        Self::Mpls,
    ];

    /// Returns the word for this kind in `network.decapsulate`.
    fn name(self) -> &'static str {
        match self {
            Self::Gre => "gre",
            Self::Erspan => "erspan",
            Self::Vxlan => "vxlan",
            Self::Geneve => "geneve",
            Self::Gtp => "gtp",
            Self::IpIp => "ipip",
            Self::Tzsp => "tzsp",
            Self::Mpls => "mpls",
        }
    }

    /// Returns the UDP ports to which this kind is usually sent, or none if UDP does not carry it.
    pub(super) fn usual_ports(self) -> &'static [u16] {
        match self {
            Self::Gre => &[port::GRE_IN_UDP],
            Self::Vxlan => &[port::VXLAN, port::VXLAN_ON_LINUX, port::VXLAN_GPE],
            Self::Geneve => &[port::GENEVE],
            Self::Gtp => &[port::GTP_U],
            Self::Tzsp => &[port::TZSP],
            Self::Mpls => &[port::MPLS_IN_UDP],
            Self::Erspan | Self::IpIp => &[],
        }
    }
}

impl FromStr for TunnelKind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named =
            Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text.trim()));
        named.ok_or_else(|| {
            let names = Self::ALL.map(|kind| format!("\"{kind}\""));
            format!("it must be one of {}", names.join(", "))
        })
    }
}

impl fmt::Display for TunnelKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A tunnel to look into, written as "vxlan" or, with a port, as "vxlan:4789".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tunnel {
    /// The tunnel's protocol.
    pub kind: TunnelKind,
    /// The UDP destination port. With a port, the entry covers only what is sent to that port.
    /// Without one, it covers the kind's usual ports and IP protocols.
    pub port: Option<u16>,
}

impl Tunnel {
    /// Returns the entry for `kind` that names no port.
    pub fn usual(kind: TunnelKind) -> Self {
        Self { kind, port: None }
    }

    /// Packs the kind and the port into one number, which serves as the key of a tally.
    pub fn to_number(self) -> u32 {
        (self.kind as u32) << u16::BITS | u32::from(self.port.unwrap_or(0))
    }

    /// Unpacks a result of [`Self::to_number`]. Returns `None` if the number names no kind.
    pub fn from_number(number: u32) -> Option<Self> {
        let kind = TunnelKind::ALL.into_iter().find(|&kind| kind as u32 == number >> u16::BITS)?;
        Some(Self { kind, port: Some(number as u16).filter(|&port| port != 0) })
    }
}

impl TryFrom<String> for Tunnel {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let Some((kind, port)) = text.split_once(':') else {
            return Ok(Self::usual(text.parse()?));
        };
        let kind: TunnelKind = kind.parse()?;
        if kind.usual_ports().is_empty() {
            return Err(format!("{kind} is not carried in UDP, so leave the port out"));
        }
        let port = port.trim().parse().ok().filter(|&port| port != 0);
        Ok(Self { kind, port: Some(port.ok_or("its port must be from 1 to 65535")?) })
    }
}

impl fmt::Display for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => write!(f, "{}:{port}", self.kind),
            None => self.kind.fmt(f),
        }
    }
}

impl From<Tunnel> for String {
    fn from(tunnel: Tunnel) -> Self {
        tunnel.to_string()
    }
}
