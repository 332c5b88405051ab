//! An entry of `network.decapsulate`.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::numbers::port;
use crate::values::choice;

choice!(TunnelKind {
    Gre = "gre", Erspan = "erspan", Vxlan = "vxlan", Geneve = "geneve", Gtp = "gtp", IpIp = "ipip",
    Tzsp = "tzsp", Mpls = "mpls"
});

impl TunnelKind {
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

    /// The UDP ports to which it is usually sent.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tunnel {
    pub kind: TunnelKind,
    /// With a port, it is just what is sent to that UDP port.
    pub port: Option<u16>,
}

impl Tunnel {
    pub fn usual(kind: TunnelKind) -> Self {
        Self { kind, port: None }
    }

    /// For a tally.
    pub fn to_number(self) -> u32 {
        (self.kind as u32) << u16::BITS | u32::from(self.port.unwrap_or(0))
    }

    pub fn from_number(number: u32) -> Option<Self> {
        let kind = TunnelKind::ALL.into_iter().find(|&kind| kind as u32 == number >> u16::BITS)?;
        Some(Self { kind, port: Some(number as u16).filter(|&port| port != 0) })
    }
}

impl TryFrom<String> for Tunnel {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let Some((kind, port)) = text.split_once(':') else {
            return Ok(Self::usual(text.try_into()?));
        };
        let kind = TunnelKind::try_from(kind.to_string())?;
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
