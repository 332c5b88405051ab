//! One table of a match, and what it says of a single packet.

use serde::{Deserialize, Serialize};
use toml::Value;

use super::Numbers;
use crate::packet::{Transport, mark};

/// A packet matches if all that is set holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Fields {
    pub protocol: Option<Numbers>,
    pub source_port: Option<Numbers>,
    pub destination_port: Option<Numbers>,
    /// Each is a set of [`mark::FLAGS`], which a packet must have exactly.
    pub flags: Option<Numbers>,
    pub fragment: Option<bool>,
    pub length: Option<Numbers>,
}

impl Fields {
    /// The same as a [`super::Filter`] says.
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

    /// Adds the other's conditions. A field in which the two have nothing in common stays as it is.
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
