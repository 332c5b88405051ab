//! One description of traffic: protocol, ports, TCP flags, fragment and length.
//!
//! A [`Match`] is what the configuration says, and a [`Filter`] is that, made ready to be run on many
//! packets at once. [`Fields`] is one table of a match: also an attack's vector, and what a limit holds
//! back.

mod fields;
mod filter;
mod numbers;
mod pattern;
mod pcap_filter;
#[cfg(test)]
mod tests;
mod text;

use serde::{Deserialize, Serialize};
use toml::Value;

use crate::packet::protocol::UDP;
use crate::packet::{Transport, mark};
pub use fields::Fields;
pub use filter::{Columns, Filter, Selection};
pub use numbers::Numbers;
pub use pattern::Pattern;
pub use pcap_filter::pcap_filter;

/// A list of alternatives, of which one must hold for a packet to match. They are in order, and none is there twice.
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

/// The UDP ports from 1024 on from which services answer, and are used as reflectors. All ports
/// below 1024 are services' too. docs/counting.md names these, and saved counts depend on the list.
const HIGH_SERVICE_PORTS: [u16; 16] = [
    1194, 1434, 1900, 3283, 3389, 3478, 3702, 5060, 5351, 5353, 5683, 10001, 11211, 27015, 32414,
    37810,
];

fn service_ports() -> Numbers {
    Numbers::of([0..=1023].into_iter().chain(HIGH_SERVICE_PORTS.map(|port| port..=port)))
}

/// Returns whether UDP from this port is likely to be a service's answer.
pub fn is_service_port(port: u16) -> bool {
    port < 1024 || HIGH_SERVICE_PORTS.contains(&port)
}

/// Returns whether `"requests"` matches the packet.
pub fn is_request(packet: Transport) -> bool {
    let is_udp = packet.protocol == UDP && packet.has(mark::HAS_PORTS);
    packet.marks & (mark::SYN | mark::ACK) == mark::SYN
        || is_udp && !is_service_port(packet.ports[0])
}

/// Returns whether `"replies"` matches the packet.
fn is_reply(packet: Transport) -> bool {
    let is_udp = packet.protocol == UDP && packet.has(mark::HAS_PORTS);
    packet.is_syn_ack_or_reset() || is_udp && is_service_port(packet.ports[0])
}

impl Match {
    /// Returns whether the packet matches. A [`Filter`] gives the same answer for many packets at once.
    pub fn holds(&self, packet: Transport) -> bool {
        self.0.iter().any(|alternative| match alternative {
            Alternative::Requests => is_request(packet),
            Alternative::Replies => is_reply(packet),
            Alternative::Fields(table) => table.holds(packet),
        })
    }

    /// Makes `fields` match little more than this does. Both match `packets`, and the alternative
    /// that takes most of those is the one that counts.
    pub fn narrow(&self, fields: &mut Fields, packets: &[Transport]) {
        let is_udp = fields.protocol == Some(Numbers::one(UDP));
        // Packets of other protocols are requests or replies by their flags, which a vector has.
        let if_udp_from =
            |ports| Fields { source_port: is_udp.then_some(ports), ..Fields::default() };
        let tables = self.0.iter().map(|alternative| match alternative {
            Alternative::Requests => if_udp_from(Numbers::of([1024..=u16::MAX])),
            Alternative::Replies => if_udp_from(service_ports()),
            Alternative::Fields(table) => table.clone(),
        });
        let taken = |table: &Fields| packets.iter().filter(|&&packet| table.holds(packet)).count();
        if let Some(table) = tables.max_by_key(taken) {
            fields.intersect(&table);
        }
    }
}
