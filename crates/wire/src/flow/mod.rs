//! Flow export in, records out: NetFlow v5 and v9, IPFIX, and sFlow v5.
//!
//! A datagram is untrusted. [`Datagram::parse`] checks all of its structure, so nothing of a bad one is
//! used. Nothing here can panic, or keeps anything from one datagram to the next.

mod bytes;
mod fixed;
mod record;
mod sets;
mod sflow;
mod template;
mod v5;

use bytes::Reader;
pub use record::{Flow, Record};
pub use sets::{Set, Sets};
pub use template::{Definition, Template};

/// What is wrong with a datagram, or with a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    UnknownVersion,
    /// A length points beyond the end.
    Truncated,
    Malformed,
    BadTemplate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    NetflowV5,
    NetflowV9,
    Ipfix,
    Sflow,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::NetflowV5 => "NetFlow v5",
            Self::NetflowV9 => "NetFlow v9",
            Self::Ipfix => "IPFIX",
            Self::Sflow => "sFlow v5",
        }
    }
}

/// A datagram whose structure is sound.
pub struct Datagram<'a> {
    pub protocol: Protocol,
    /// Which of the exporter's engines, observation domains or sub-agents it is from.
    pub domain: u32,
    /// Of records in NetFlow v5 and IPFIX, and of datagrams in the other two.
    pub sequence: u32,
    pub body: Body<'a>,
}

pub enum Body<'a> {
    V5(v5::Records<'a>),
    Sets(Sets<'a>),
    Sflow(sflow::Samples<'a>),
}

impl<'a> Datagram<'a> {
    /// All start with their version, which in sFlow has four bytes.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
        let reader = Reader::new(bytes);
        match bytes {
            [0, 5, ..] => v5::parse(reader),
            [0, 9, ..] => sets::parse_v9(reader),
            [0, 10, ..] => sets::parse_ipfix(reader),
            [0, 0, 0, 5, ..] => sflow::parse(reader),
            _ => Err(Fault::UnknownVersion),
        }
    }
}
