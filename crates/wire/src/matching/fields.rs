//! One table of a match, and the test of a single packet against it.

use serde::{Deserialize, Serialize};
use toml::Value;

use super::Numbers;
use crate::packet::{Transport, mark};

/// Conditions on a packet's fields. A packet matches if it meets every condition that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Fields {
    /// The IP protocol numbers that match.
    pub protocol: Option<Numbers>,
    /// The source ports that match. A packet without ports matches none.
    pub source_port: Option<Numbers>,
    /// The destination ports that match. A packet without ports matches none.
    pub destination_port: Option<Numbers>,
    /// The combinations of [`mark::FLAGS`] that match. A TCP packet must have exactly the flags of
    /// one of them.
    pub flags: Option<Numbers>,
    /// Whether the packet must be a fragment (`true`) or must not be one (`false`).
    pub fragment: Option<bool>,
    /// The lengths that match, of the IP packet with its header.
    pub length: Option<Numbers>,
}

impl Fields {
    /// Returns whether the packet matches. A [`super::Filter`] gives the same answer for many
    /// packets at once.
    #[inline]
    pub fn holds(&self, packet: Transport) -> bool {
        let allows = |set: &Option<Numbers>, is_known: bool, value: u16| {
            set.as_ref().is_none_or(|set| is_known && set.contains(value))
        };
        let has_ports = packet.has(mark::HAS_PORTS);
        allows(&self.protocol, true, packet.protocol.into())
            && allows(&self.source_port, has_ports, packet.ports[0])
            && allows(&self.destination_port, has_ports, packet.ports[1])
            && allows(&self.flags, packet.has(mark::HAS_FLAGS), (packet.marks & mark::FLAGS).into())
            && self.fragment.is_none_or(|is_fragment| is_fragment == packet.has(mark::FRAGMENT))
            && allows(&self.length, true, packet.length)
    }

    /// Adds the conditions of `other` to these. A field in which the two have nothing in common
    /// stays as it is.
    pub(super) fn intersect(&mut self, other: &Self) {
        let sets = [
            (&mut self.protocol, &other.protocol),
            (&mut self.source_port, &other.source_port),
            (&mut self.destination_port, &other.destination_port),
            (&mut self.flags, &other.flags),
            (&mut self.length, &other.length),
        ];
        for (own, theirs) in sets {
            *own = match (own.take(), theirs) {
                (Some(own), Some(theirs)) => own.in_common(theirs).or(Some(own)),
                (own, theirs) => own.or(theirs.clone()),
            };
        }
        self.fragment = self.fragment.or(other.fragment);
    }
}
