//! Flow export in, records out: NetFlow v5 and v9, IPFIX, and sFlow v5.
//!
//! A datagram is untrusted. [`Datagram::parse`] checks all of its structure first, so a
//! fault never shows halfway through the records. Nothing here can panic, or keeps anything from one datagram to the next.

mod bytes;
mod clock;
mod fixed;
mod record;
mod role;
mod sets;
mod sflow;
mod template;
mod v5;

use std::net::IpAddr;

use bytes::Reader;
pub use record::{Flow, Record, Translation};
pub use sets::{Set, Sets};
pub use template::{Definition, Template};

/// What is wrong with a datagram, or with a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The datagram does not start with the version of any [`Protocol`].
    UnknownVersion,
    /// A field or a length reaches beyond the end of the bytes.
    Truncated,
    /// A field has a value that the protocol does not allow.
    Malformed,
    /// A template is not valid or too long, or its records are empty or longer than any datagram.
    BadTemplate,
}

/// A protocol of flow export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    /// Cisco's NetFlow version 5, whose records have one fixed layout.
    NetflowV5,
    /// NetFlow version 9 (RFC 3954).
    NetflowV9,
    /// IPFIX (RFC 7011).
    Ipfix,
    /// sFlow version 5.
    Sflow,
}

impl Protocol {
    /// Returns the name by which users see the protocol.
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
    /// The protocol that the datagram's version stands for.
    pub protocol: Protocol,
    /// The number of the exporter's engine, observation domain or sub-agent that sent the datagram.
    pub domain: u32,
    /// The sequence number. It counts records in NetFlow v5 and IPFIX, and datagrams in NetFlow v9
    /// and sFlow.
    pub sequence: u32,
    /// The address that an sFlow agent gives as its own. It differs from the sender's behind a relay.
    pub agent: Option<IpAddr>,
    /// What follows the header.
    pub body: Body<'a>,
    /// The bytes behind the message of IPFIX, or behind the last whole set of NetFlow v9. They may be
    /// a further message. Empty if they are only padding.
    pub rest: &'a [u8],
}

/// The contents of a datagram, which are decoded as the caller goes through them.
pub enum Body<'a> {
    /// The records of NetFlow v5.
    V5(v5::Records<'a>),
    /// The sets of NetFlow v9 or IPFIX, whose data can be read only with a [`Template`].
    Sets(Sets<'a>),
    /// The samples of sFlow.
    Sflow(sflow::Samples<'a>),
}

impl<'a> Datagram<'a> {
    /// Reads a datagram's header, and checks the structure of the rest.
    ///
    /// Every protocol starts with its version, which has four bytes in sFlow and two in the others.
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
