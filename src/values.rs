//! Values that are valid once built: prefixes, spans of time and choices among words.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Declares an enum whose variants are written as words, in any letter case.
macro_rules! choice {
    ($name:ident { $($variant:ident = $word:literal),* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub enum $name { $(#[serde(rename = $word)] $variant),* }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("it must be one of {}", [$(concat!('"', $word, '"')),*].join(", "))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),* })
            }
        }
    };
}
pub(crate) use choice;

/// An IP prefix. A bare address is a /32 or /128, and host bits are cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Prefix(pub IpNet);

impl Prefix {
    /// Both families, whole.
    pub fn everything() -> Vec<Self> {
        vec![Self(IpNet::V4(Default::default())), Self(IpNet::V6(Default::default()))]
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
        // The standard parser refuses leading zeros, which some tools would read as octal.
        let address: IpAddr = address.parse().map_err(
            |_| r#"it must be an address or a prefix, such as "192.0.2.0/24" or "2001:db8::/32""#,
        )?;
        let Some(length) = length else { return Ok(Self(address.into())) };
        let net = length.parse().ok().and_then(|length| IpNet::new(address, length).ok());
        let longest = IpNet::from(address).max_prefix_len();
        net.map(|net| Self(net.trunc())).ok_or(format!("its length must be from 0 to {longest}"))
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Prefix> for String {
    fn from(prefix: Prefix) -> Self {
        prefix.0.to_string()
    }
}

/// A span of time with its unit, such as `"500ms"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "String")]
pub struct Span(pub Duration);

impl TryFrom<toml::Value> for Span {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        // Only a lone "M" differs by case, and nobody means months here.
        let text = value.as_str().unwrap_or_default().trim().to_ascii_lowercase();
        humantime::parse_duration(&text)
            .map(Self)
            .map_err(|_| r#"it must be a time with its unit, such as "500ms", "1s" or "5m""#)
    }
}

impl From<Span> for String {
    fn from(span: Span) -> Self {
        span.to_string()
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// What follows the prefix of a virtual device's name: its driver first.
pub fn virtual_driver(port: &str) -> Option<&str> {
    port.strip_prefix("net_").or_else(|| port.strip_prefix("eth_"))
}

/// A PCI address as DPDK and sysfs spell it, if `name` is one. The domain may be left out.
pub fn pci_address(name: &str) -> Option<String> {
    let (rest, function) = name.split_once('.')?;
    let fields = rest.split(':').chain([function]).map(|field| u32::from_str_radix(field, 16).ok());
    let (domain, bus, device, function) = match fields.collect::<Option<Vec<_>>>()?[..] {
        [bus, device, function] => (0, bus, device, function),
        [domain, bus, device, function] => (domain, bus, device, function),
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"))
}

/// An address and a port to listen on, or `""` for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Listen(pub Option<SocketAddr>);

impl Listen {
    pub const DEFAULT: Self = Self(Some(SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9469)));
}

impl TryFrom<String> for Listen {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
        let address = (!text.is_empty()).then(|| text.parse()).transpose();
        address.map(Self).map_err(|_| r#"it must be an address and a port, such as "127.0.0.1:9469" or "[::1]:9469", or "" for none"#)
    }
}

impl From<Listen> for String {
    fn from(listen: Listen) -> Self {
        listen.0.map(|address| address.to_string()).unwrap_or_default()
    }
}
