//! sFlow version 5 (sflow.org, "sFlow Version 5", section 5). Only its flow samples are read.

use std::net::IpAddr;

use super::bytes::Reader;
use super::{Body, Datagram, Fault, Flow, Protocol, Record};
use crate::packet::LinkType;

// The kinds of an agent's address.
const NO_ADDRESS: u32 = 0;
const IPV4_ADDRESS: u32 = 1;
const IPV6_ADDRESS: u32 = 2;

// The formats of samples.
const FLOW_SAMPLE: u32 = 1;
const EXPANDED_FLOW_SAMPLE: u32 = 3;

// The formats of a flow sample's records.
const SAMPLED_HEADER: u32 = 1;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;

/// The values of `header_protocol` that the packet parser knows.
const LINKS: [(u32, LinkType); 5] = [
    (1, LinkType::ETHERNET),
    (7, LinkType::PPP),
    (11, LinkType::RAW_IP),
    (12, LinkType::RAW_IP),
    (13, LinkType::MPLS),
];

/// The samples of one datagram.
#[derive(Clone, Copy)]
pub struct Samples<'a> {
    count: u32,
    reader: Reader<'a>,
}

/// Reads the header, and goes through the samples once to find any fault.
pub(super) fn parse(mut reader: Reader<'_>) -> Result<Datagram<'_>, Fault> {
    let _version = reader.u32()?;
    let agent: Option<IpAddr> = match reader.u32()? {
        NO_ADDRESS => None,
        IPV4_ADDRESS => Some(reader.array::<4>()?.into()),
        IPV6_ADDRESS => Some(reader.array::<16>()?.into()),
        _ => return Err(Fault::Malformed),
    };
    let sub_agent = reader.u32()?;
    let sequence = reader.u32()?;
    let _uptime = reader.u32()?;
    let samples = Samples { count: reader.u32()?, reader };
    samples.for_each(|_| {})?;
    Ok(Datagram {
        protocol: Protocol::Sflow,
        domain: sub_agent,
        sequence,
        agent: agent.filter(|agent| !agent.is_unspecified()),
        body: Body::Sflow(samples),
        rest: &[],
    })
}

impl<'a> Samples<'a> {
    /// Calls `each` with one [`Record`] for every flow sample, even if the sample describes its
    /// packet in several ways. Other kinds of sample are skipped.
    pub fn for_each(mut self, mut each: impl FnMut(Record<'a>)) -> Result<(), Fault> {
        for _ in 0..self.count {
            match tagged(&mut self.reader)? {
                (FLOW_SAMPLE, sample) => each(flow_sample(sample, 1)?),
                (EXPANDED_FLOW_SAMPLE, sample) => each(flow_sample(sample, 2)?),
                _ => {}
            }
        }
        Ok(())
    }
}

/// Reads the next sample, or the next record of a sample. Returns its format number and its data.
fn tagged<'a>(reader: &mut Reader<'a>) -> Result<(u32, Reader<'a>), Fault> {
    let format = reader.u32()?;
    let length = reader.u32()?;
    Ok((format, Reader::new(reader.take(length as usize)?)))
}

/// Decodes a flow sample. `words` is the number of 32-bit words in the sample's source ID and in
/// each of its two interfaces: 1 in the compact format, and 2 in the expanded one.
fn flow_sample(mut reader: Reader<'_>, words: usize) -> Result<Record<'_>, Fault> {
    let _sequence_and_source = reader.take(4 + 4 * words)?;
    let mut record =
        Record { sampling: Some(reader.u32()?).filter(|&rate| rate > 0), ..Record::default() };
    let _pool_drops_and_interfaces = reader.take(8 + 2 * 4 * words)?;
    for _ in 0..reader.u32()? {
        match tagged(&mut reader)? {
            (SAMPLED_HEADER, data) => record.frame = record.frame.or(sampled_header(data)?),
            (SAMPLED_IPV4, data) => record.flow = record.flow.or(sampled_ip::<4>(data)?),
            (SAMPLED_IPV6, data) => record.flow = record.flow.or(sampled_ip::<16>(data)?),
            _ => {}
        }
    }
    Ok(record)
}

/// Returns the link type and the first bytes of a sampled packet, or `None` if its header protocol
/// is not in [`LINKS`].
fn sampled_header(mut reader: Reader<'_>) -> Result<Option<(LinkType, &[u8])>, Fault> {
    let protocol = reader.u32()?;
    let _frame_length_and_stripped = reader.take(8)?;
    let length = reader.u32()?;
    let header = reader.take(length as usize)?;
    Ok(LINKS.iter().find(|(known, _)| *known == protocol).map(|&(_, link)| (link, header)))
}

/// Decodes the fields of a sampled packet whose addresses have `N` bytes, as a flow of one packet.
/// Returns `None` if both addresses are zero.
fn sampled_ip<const N: usize>(mut reader: Reader<'_>) -> Result<Option<Flow>, Fault>
where
    IpAddr: From<[u8; N]>,
{
    let bytes = reader.u32()?.into();
    let protocol = Some(reader.u32()? as u8);
    let source = reader.array::<N>()?.into();
    let destination = reader.array::<N>()?.into();
    let ports = Some([reader.u32()? as u16, reader.u32()? as u16]);
    let tcp_flags = reader.u32()? as u8;
    let flow = Flow {
        source,
        destination,
        protocol,
        ports,
        tcp_flags,
        icmp_type: None,
        packets: 1,
        bytes,
    };
    Ok(Some(flow).filter(Flow::has_addresses))
}
