//! What modules build their parameters from: prefixes, spans of time, and choices among words.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};

/// An error in the arguments or the configuration. It makes the process exit with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// Declares a struct for a table of the configuration file, with each key written as `name: Type =
/// default`. Every key is optional, and unknown keys are refused.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table")]
        pub struct $name { $($(#[$meta])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}
pub(crate) use table;

/// Declares an enum whose variants are written as words, in any letter case.
macro_rules! choice {
    ($name:ident { $($variant:ident = $word:literal),* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// Returns `0.0.0.0/0` and `::/0`, which together hold every address.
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

table! {
    /// A prefix length for each family.
    #[derive(Copy)]
    Lengths {
        v4: u8 = 32,
        v6: u8 = 128,
    }
}

impl Lengths {
    /// Returns the prefix length for the family of `address`.
    pub fn of(self, address: IpAddr) -> u8 {
        if address.is_ipv4() { self.v4 } else { self.v6 }
    }
}

/// A host as it is written: an address, with its length if it stands for a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(from = "Prefix")]
pub struct HostName(pub IpNet);

impl HostName {
    /// Returns the host that `address` belongs to, where hosts are prefixes of these `lengths`.
    pub fn of(address: IpAddr, lengths: Lengths) -> Self {
        Self(IpNet::new_assert(address, lengths.of(address)).trunc())
    }
}

impl From<Prefix> for HostName {
    fn from(prefix: Prefix) -> Self {
        Self(prefix.0)
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() {
            self.0.addr().fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

impl Serialize for HostName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// An address and a port. `localhost` is accepted for 127.0.0.1; no name is looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint(pub SocketAddr);

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:").parse();
        address.map(Self).map_err(
            |_| r#"it must be an address and a port, such as "192.0.2.9:2055" or "[::]:2055""#,
        )
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> Self {
        endpoint.0.to_string()
    }
}

/// A span of time with its unit, such as `"500ms"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "String")]
pub struct Span(pub Duration);

impl TryFrom<toml::Value> for Span {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        // Lowering the case changes only "M", from months to minutes, and nobody means months here.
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
