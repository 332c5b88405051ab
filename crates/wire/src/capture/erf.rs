//! Endace's Extensible Record Format (the ERF Types Reference Guide): records with no file header,
//! and so with no magic number.

use std::ops::RangeInclusive;

use super::input::Input;
use super::{ByteOrder, Fault, Record, SECOND};
use crate::packet::LinkType;

// A record's header. The timestamp is little-endian, and the rest is big-endian.
const HEADER: usize = 16;
const TIMESTAMP: usize = 0;
const TYPE: usize = 8;
const RECORD_LENGTH: usize = 10;
const LOSS_COUNTER: usize = 12;
const WIRE_LENGTH: usize = 14;
const EXTENSION_HEADER: usize = 8;
/// The bit that says that an extension header follows. It is in the record's type, and in the first
/// byte of each extension header.
const MORE: u8 = 0x80;

// The types of record.
const ASSIGNED: RangeInclusive<u8> = 1..=31;
/// Packet over SONET and Ethernet, each plain and in three "coloured" kinds.
const PACKET_OVER_SONET: [u8; 4] = [1, 10, 15, 19];
const ETHERNET: [u8; 4] = [2, 11, 16, 20];
/// The types that have a colour in place of the loss counter.
const COLOURED: [u8; 7] = [10, 11, 15, 16, 17, 19, 20];
const IPV4_AND_IPV6: [u8; 2] = [22, 23];
const METADATA: u8 = 27;
const PADDING: u8 = 48;
/// Bytes before an Ethernet frame, which align its payload.
const ETHERNET_PADDING: usize = 2;

struct RecordHeader {
    /// Seconds in the upper half, and a binary fraction in the lower.
    timestamp: u64,
    kind: u8,
    /// The length of the whole record, with this header.
    size: usize,
}

impl RecordHeader {
    /// Reads the header at the start of `bytes`. Returns `None` if it is cut short, or if its type
    /// or length is not valid.
    fn read(bytes: &[u8]) -> Option<Self> {
        let bytes: &[u8; HEADER] = bytes.first_chunk()?;
        let timestamp = ByteOrder::Little.u64(bytes, TIMESTAMP);
        let kind = bytes[TYPE] & !MORE;
        let size = usize::from(ByteOrder::Big.u16(bytes, RECORD_LENGTH));
        let is_valid = (ASSIGNED.contains(&kind) || kind == PADDING) && size >= HEADER;
        is_valid.then_some(Self { timestamp, kind, size })
    }

    /// Returns the timestamp in Unix nanoseconds, rounded to the nearest.
    fn nanos(&self) -> u64 {
        ((u128::from(self.timestamp) * u128::from(SECOND) + (1 << 31)) >> 32) as u64
    }
}

/// Returns whether the input looks like ERF, without consuming any of it.
///
/// ERF has no magic number, so the test is that each of the first records leads to a valid header,
/// and that their times lie close together. A time far from the one before may be a stray, and it
/// then takes a longer chain of records to be sure.
pub fn is_next(input: &mut Input) -> Result<bool, Fault> {
    const ENOUGH: usize = 4;
    const ENOUGH_WITH_STRAYS: usize = 16;
    const MONTH: u64 = (31 * 86_400) << 32;
    let mut offset = 0;
    let mut last_timestamp = None;
    let mut has_far = false;
    let mut has_close = false;
    for headers_seen in 0..ENOUGH_WITH_STRAYS {
        if headers_seen >= ENOUGH && !has_far {
            return Ok(true);
        }
        let is_plausible = !has_far || has_close;
        let rest = match input.peek(offset + HEADER)?.get(offset..) {
            Some(rest) if rest.len() >= HEADER => rest,
            // One header alone proves little, unless its record ends right with the file.
            Some([]) => return Ok(headers_seen >= 1 && is_plausible),
            _ => return Ok(headers_seen > 1 && !has_far),
        };
        let Some(header) = RecordHeader::read(rest) else { return Ok(false) };
        if header.kind != PADDING
            && let Some(before) = last_timestamp.replace(header.timestamp)
        {
            let is_far = before.abs_diff(header.timestamp) > MONTH;
            has_far |= is_far;
            has_close |= !is_far;
        }
        offset += header.size;
    }
    Ok(has_close)
}

/// Finds the next packet's record, and consumes the metadata and padding before it. Returns `None`
/// at the end of the input. The result covers the whole record, from which [`frame`] takes the
/// frame.
pub fn next(input: &mut Input) -> Result<Option<Record>, Fault> {
    while let Some(bytes) = input.header::<HEADER>()? {
        let header = RecordHeader::read(&bytes)
            .ok_or(Fault::Damaged("a record's type or length is not valid"))?;
        let size = header.size;
        input.require(size)?;
        if !matches!(header.kind, METADATA | PADDING) {
            return Ok(Some(Record {
                time: header.nanos(),
                link: LinkType::ERF,
                start: 0,
                length: size,
                original_length: size as u32,
                size,
            }));
        }
        input.consume(size);
    }
    Ok(None)
}

/// Returns how many records were lost between the one before and this one, or 0 if its type has no
/// loss counter.
pub fn losses(record: &[u8]) -> u16 {
    match record.first_chunk::<HEADER>() {
        Some(header) if !COLOURED.contains(&(header[TYPE] & !MORE)) => {
            ByteOrder::Big.u16(header, LOSS_COUNTER)
        }
        _ => 0,
    }
}

/// Returns how many bytes a record's frame had on the wire, or 0 if the record is cut short.
pub fn wire_length(record: &[u8]) -> u16 {
    record.first_chunk::<HEADER>().map_or(0, |header| ByteOrder::Big.u16(header, WIRE_LENGTH))
}

/// Returns the link type and the bytes of the frame in a record. A record of an unknown type is
/// returned whole, with the link type ERF.
pub fn frame(record: &[u8]) -> (LinkType, &[u8]) {
    let (link, padding) = match record.get(TYPE).map(|kind| kind & !MORE) {
        Some(kind) if ETHERNET.contains(&kind) => (LinkType::ETHERNET, ETHERNET_PADDING),
        // PPP's parser knows Cisco's framing too.
        Some(kind) if PACKET_OVER_SONET.contains(&kind) => (LinkType::PPP, 0),
        Some(kind) if IPV4_AND_IPV6.contains(&kind) => (LinkType::RAW_IP, 0),
        _ => return (LinkType::ERF, record),
    };
    let mut flag_at = TYPE;
    let mut start = HEADER;
    while record.get(flag_at).is_some_and(|byte| byte & MORE != 0) {
        flag_at = start;
        start += EXTENSION_HEADER;
    }
    (link, record.get(start + padding..).unwrap_or_default())
}
