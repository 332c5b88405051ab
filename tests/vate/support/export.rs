//! Datagrams of flow export, written without the product's help.

use std::net::IpAddr;

use super::traffic::{ip, nth, udp_between};

pub const V9: u16 = 9;
pub const IPFIX: u16 = 10;
/// A source and a destination of IPv4.
pub const PAIR: [(u32, u16); 2] = [(8, 4), (12, 4)];
/// Added to an element, for that of the reverse direction.
pub const REVERSE: u32 = 29305 << 16;

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn addresses(list: &str) -> Vec<u8> {
    list.split(' ').map(ip).flat_map(octets).collect()
}

/// Records of [`PAIR`], from so many sources.
pub fn fan_in(host: &str, first: &str, peers: u32) -> Vec<u8> {
    (0..peers).flat_map(|n| [nth(first, n), ip(host)]).flat_map(octets).collect()
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn set(id: u16, contents: &[u8]) -> Vec<u8> {
    [[id, 4 + contents.len() as u16].map(u16::to_be_bytes).as_flattened(), contents].concat()
}

/// Each field is an element, with its enterprise above it, and a length.
fn specifiers(fields: &[(u32, u16)]) -> Vec<u8> {
    let one = |&(element, length): &(u32, u16)| match element >> 16 {
        0 => words(&[element << 16 | u32::from(length)]),
        enterprise => words(&[(element | 0x8000) << 16 | u32::from(length), enterprise]),
    };
    fields.iter().flat_map(one).collect()
}

pub fn template(version: u16, id: u16, fields: &[(u32, u16)]) -> Vec<u8> {
    let head = [id, fields.len() as u16].map(u16::to_be_bytes).concat();
    set(if version == V9 { 0 } else { 2 }, &[head, specifiers(fields)].concat())
}

/// The first field is the scope.
pub fn options_template(version: u16, id: u16, fields: &[(u32, u16)]) -> Vec<u8> {
    let count = fields.len() as u16;
    let head = if version == V9 { [id, 4, 4 * (count - 1)] } else { [id, count, 1] };
    set(
        if version == V9 { 1 } else { 3 },
        &[head.map(u16::to_be_bytes).concat(), specifiers(fields), vec![0; 2]].concat(),
    )
}

/// The exporter's clock says 1970.
pub fn message(version: u16, domain: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    let body = sets.concat();
    let head = match version {
        V9 => words(&[9 << 16 | sets.len() as u32, 0, 0, 0, domain]),
        _ => words(&[10 << 16 | (16 + body.len() as u32), 0, 0, domain]),
    };
    [head, body].concat()
}

/// `pairs` is as [`fan_in`] gives them.
pub fn v5(sampling: u16, pairs: &[u8]) -> Vec<u8> {
    let rest = words(&[0, 0, 1, 40, 0, 0, 1024 << 16 | 443, 0x0002_0600, 0, 0]);
    let records = pairs.chunks(8).flat_map(|pair| [pair, &rest].concat());
    words(&[5 << 16 | (pairs.len() as u32 / 8), 0, 0, 0, 0, sampling.into()])
        .into_iter()
        .chain(records)
        .collect()
}

/// A sample or a record of sFlow.
pub fn tagged(format: u32, data: &[u8]) -> Vec<u8> {
    let length = data.len().next_multiple_of(4);
    [words(&[format, length as u32]), data.into(), vec![0; length - data.len()]].concat()
}

pub fn sampled_header(frame: &[u8]) -> Vec<u8> {
    tagged(1, &[words(&[1, frame.len() as u32 + 4, 4, frame.len() as u32]), frame.into()].concat())
}

pub fn flow_sample(rate: u32, records: &[Vec<u8>]) -> Vec<u8> {
    tagged(1, &[words(&[1, 1, rate, 0, 0, 1, 2, records.len() as u32]), records.concat()].concat())
}

pub fn sflow(agent: &str, samples: &[Vec<u8>]) -> Vec<u8> {
    let kind = if ip(agent).is_ipv4() { 1 } else { 2 };
    [words(&[5, kind]), addresses(agent), words(&[0, 1, 0, samples.len() as u32]), samples.concat()]
        .concat()
}

/// As a frame from this router and port.
pub fn sent(router: &str, port: u16, datagram: &[u8]) -> Vec<u8> {
    let collector = ip(if ip(router).is_ipv4() { "192.0.2.9" } else { "2001:db8::9" });
    udp_between((ip(router), port), (collector, 9999), datagram)
}
