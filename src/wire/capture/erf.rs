//! Endace's Extensible Record Format: records with no file header, and so with no magic number.

use super::input::Input;
use super::{Fault, Record, SECOND};
use crate::wire::packet::LinkType;

const HEADER: usize = 16;
const METADATA: u8 = 27;
const PADDING: u8 = 48;
/// Set in the type, and in each extension header, if another extension header follows.
const MORE: u8 = 0x80;

struct RecordHeader {
    /// Seconds in the upper half, and a binary fraction in the lower.
    timestamp: u64,
    kind: u8,
    size: usize,
}

impl RecordHeader {
    fn read(bytes: &[u8]) -> Option<Self> {
        let bytes: &[u8; HEADER] = bytes.first_chunk()?;
        let timestamp = u64::from_le_bytes(*bytes.first_chunk()?);
        let (kind, size) =
            (bytes[8] & !MORE, usize::from(u16::from_be_bytes([bytes[10], bytes[11]])));
        (matches!(kind, 1..=31 | PADDING) && size >= HEADER).then_some(Self {
            timestamp,
            kind,
            size,
        })
    }
}

/// Whether the first records chain up, with times that lie close together.
pub fn is_next(input: &mut Input) -> Result<bool, Fault> {
    const ENOUGH: usize = 4;
    const MONTH: u64 = (31 * 86_400) << 32;
    let (mut offset, mut before) = (0, None);
    for whole in 0..ENOUGH {
        let rest = match input.peek(offset + HEADER)?.get(offset..) {
            // One header alone proves little, unless its record ends right with the file.
            None => return Ok(whole > 1),
            Some(rest) if rest.len() < HEADER => {
                return Ok(whole > 1 || whole == 1 && rest.is_empty());
            }
            Some(rest) => rest,
        };
        let Some(header) = RecordHeader::read(rest) else { return Ok(false) };
        if header.kind != PADDING {
            let before = before.replace(header.timestamp);
            if before.is_some_and(|before| before.abs_diff(header.timestamp) > MONTH) {
                return Ok(false);
            }
        }
        offset += header.size;
    }
    Ok(true)
}

pub fn next(input: &mut Input) -> Result<Option<Record>, Fault> {
    while let Some(bytes) = input.header::<HEADER>()? {
        let RecordHeader { timestamp, kind, size } = RecordHeader::read(&bytes)
            .ok_or(Fault::Damaged("a record's type or length is not valid"))?;
        input.require(size)?;
        if !matches!(kind, METADATA | PADDING) {
            let time = ((u128::from(timestamp) * u128::from(SECOND) + (1 << 31)) >> 32) as u64;
            return Ok(Some(Record { time, link: LinkType::ERF, start: 0, length: size, size }));
        }
        input.consume(size);
    }
    Ok(None)
}

/// The frame in a record. For a type that is not known, the link stays ERF.
pub fn frame(record: &[u8]) -> (LinkType, &[u8]) {
    let (link, padding) = match record.get(8).map(|kind| kind & !MORE) {
        Some(2 | 11 | 16 | 20) => (LinkType::ETHERNET, 2),
        // Packet over SONET: PPP's parser knows Cisco's framing too.
        Some(1 | 10 | 15 | 19) => (LinkType::PPP, 0),
        Some(22 | 23) => (LinkType::RAW_IP, 0),
        _ => return (LinkType::ERF, record),
    };
    let (mut flag, mut start) = (8, HEADER);
    while record.get(flag).is_some_and(|byte| byte & MORE != 0) {
        (flag, start) = (start, start + 8);
    }
    (link, record.get(start + padding..).unwrap_or_default())
}
