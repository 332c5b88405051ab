//! One description of traffic: protocol, ports, TCP flags, fragment and length.
//!
//! A [`Match`] is what the configuration says, and a [`Filter`] is that, made ready to be run on many
//! packets at once.

mod filter;
mod numbers;
#[cfg(test)]
mod tests;
mod text;

use serde::{Deserialize, Serialize};
use toml::Value;

pub use filter::{Columns, Filter, Selection};
pub use numbers::Numbers;

/// A packet matches if one of these holds. They are in order, and none is there twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Match(Vec<Alternative>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Alternative {
    /// What opens a conversation.
    Requests,
    /// What answers one.
    Replies,
    Fields(Fields),
}

/// A packet matches if all that is set holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Fields {
    protocol: Option<Numbers>,
    source_port: Option<Numbers>,
    destination_port: Option<Numbers>,
    /// Each is a set of [`crate::wire::packet::mark::FLAGS`], which a packet must have exactly.
    flags: Option<Numbers>,
    fragment: Option<bool>,
    length: Option<Numbers>,
}

/// The UDP ports from 1024 on from which services answer, and are used as reflectors. All ports
/// below 1024 are services' too. docs/counting.md names these, and saved counts depend on the list.
const HIGH_SERVICE_PORTS: [u16; 16] = [
    1194, 1434, 1900, 3283, 3389, 3478, 3702, 5060, 5351, 5353, 5683, 10001, 11211, 27015, 32414,
    37810,
];

fn service_ports() -> Numbers {
    Numbers::of([0..=1023].into_iter().chain(HIGH_SERVICE_PORTS.map(|port| port..=port)))
}
