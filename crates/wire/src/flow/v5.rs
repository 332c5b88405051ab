//! NetFlow version 5 (Cisco, "NetFlow Export Datagram Format"): IPv4 records of one fixed layout.

use super::bytes::Reader;
use super::clock::Clock;
use super::{Body, Datagram, Fault, Flow, Protocol, Record};

/// The length of a record in bytes.
const RECORD: usize = 48;
/// The bits of the header's sampling field that hold the rate. The two bits above them give the
/// mode of sampling, and are ignored because Juniper leaves them at 0.
const INTERVAL_BITS: u16 = 0x3FFF;

/// The records of one datagram.
pub struct Records<'a> {
    bytes: &'a [u8],
    /// The header's sampling rate, which holds for every record. It is 1 without sampling.
    sampling: u32,
}

/// Reads the header, and checks that the datagram holds as many records as the header counts.
pub(super) fn parse(mut reader: Reader<'_>) -> Result<Datagram<'_>, Fault> {
    let _version = reader.u16()?;
    let count = reader.u16()?;
    let _times = reader.take(12)?;
    let sequence = reader.u32()?;
    let engine = reader.u16()?;
    let sampling = (reader.u16()? & INTERVAL_BITS).max(1).into();
    let records = Records { bytes: reader.take(usize::from(count) * RECORD)?, sampling };
    if count == 0 && !reader.rest().is_empty() {
        return Err(Fault::Malformed);
    }
    Ok(Datagram {
        protocol: Protocol::NetflowV5,
        domain: engine.into(),
        sequence,
        agent: None,
        body: Body::V5(records),
        rest: &[],
    })
}

impl<'a> Records<'a> {
    pub fn count(&self) -> usize {
        self.bytes.len() / RECORD
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'a>> {
        self.bytes.chunks_exact(RECORD).map(|bytes| Record {
            flow: flow(Reader::new(bytes)).ok().filter(Flow::has_addresses),
            sampling: Some(self.sampling),
            millis: millis(Reader::new(bytes)).unwrap_or(0),
            ..Record::default()
        })
    }
}

/// Returns how long a record's flow lasted.
fn millis(mut reader: Reader<'_>) -> Result<u64, Fault> {
    let _addresses_interfaces_and_counts = reader.take(24)?;
    Ok(Clock::Uptime.millis_between(reader.u32()?.into(), reader.u32()?.into()))
}

/// Decodes one record.
fn flow(mut reader: Reader<'_>) -> Result<Flow, Fault> {
    let source = reader.array::<4>()?.into();
    let destination = reader.array::<4>()?.into();
    let _next_hop_and_interfaces = reader.take(8)?;
    let packets = reader.u32()?.into();
    let bytes = reader.u32()?.into();
    let _times = reader.take(8)?;
    let ports = Some([reader.u16()?, reader.u16()?]);
    let [_padding, tcp_flags, protocol] = reader.array()?;
    Ok(Flow {
        source,
        destination,
        protocol: Some(protocol),
        ports,
        tcp_flags,
        icmp_type: None,
        packets,
        bytes,
    })
}
