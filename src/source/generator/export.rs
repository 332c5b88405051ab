//! Generated pairs as IPFIX (RFC 7011), in records such as a router sends.

use wire::packet::mark;
use wire::packet::protocol::TCP;

use super::TrafficPair;

const TEMPLATE_SET: u16 = 2;
const TEMPLATE_ID: u16 = 256;
const MESSAGE_HEADER: usize = 16;
/// The template's elements, each with its length: the addresses, the next hop, two interfaces,
/// packets and bytes, two times in milliseconds, the ports, TCP's flags, the protocol, and two AS
/// numbers.
const FIELDS: [[u16; 2]; 15] = [
    [8, 4],
    [12, 4],
    [15, 4],
    [10, 4],
    [14, 4],
    [2, 8],
    [1, 8],
    [152, 8],
    [153, 8],
    [7, 2],
    [11, 2],
    [6, 1],
    [4, 1],
    [16, 4],
    [17, 4],
];
/// The most records, of 66 bytes each, that fit an MTU of 1,500.
pub const RECORDS_IN_DATAGRAM: usize = 21;

/// Returns the datagram that defines the template of [`data_datagrams`].
pub fn template_datagram() -> Vec<u8> {
    let words = [[TEMPLATE_ID, FIELDS.len() as u16]].into_iter().chain(FIELDS).flatten();
    message(TEMPLATE_SET, &words.flat_map(u16::to_be_bytes).collect::<Vec<u8>>())
}

/// Returns datagrams with one record for each pair, which describes a flow of one SYN.
pub fn data_datagrams(pairs: &[TrafficPair]) -> impl Iterator<Item = Vec<u8>> {
    const START_MILLIS: u64 = super::START.as_millis() as u64;
    pairs.chunks(RECORDS_IN_DATAGRAM).map(|pairs| {
        let mut records = Vec::new();
        for pair in pairs {
            let [source, destination] =
                if pair.is_inbound { [pair.peer, pair.host] } else { [pair.host, pair.peer] };
            records.extend([source, destination, 0, 1, 2].map(u32::to_be_bytes).as_flattened());
            records
                .extend([1, 40, START_MILLIS, START_MILLIS].map(u64::to_be_bytes).as_flattened());
            records.extend(pair.ports().as_flattened());
            records.extend([mark::SYN, TCP]);
            records.extend([0; 8]);
        }
        message(TEMPLATE_ID, &records)
    })
}

/// Sets a datagram's sequence number, which in IPFIX is the number of `records` sent before it.
pub fn set_sequence(datagram: &mut [u8], records: u32) {
    datagram[8..12].copy_from_slice(&records.to_be_bytes());
}

/// Returns an IPFIX message with one set. Its sequence number and its domain are 0.
fn message(set_id: u16, contents: &[u8]) -> Vec<u8> {
    let set_length = 4 + contents.len() as u16;
    let mut message = [10, MESSAGE_HEADER as u16 + set_length].map(u16::to_be_bytes).concat();
    message.extend((super::START.as_secs() as u32).to_be_bytes());
    message.resize(MESSAGE_HEADER, 0);
    message.extend([set_id, set_length].map(u16::to_be_bytes).as_flattened());
    message.extend(contents);
    message
}
