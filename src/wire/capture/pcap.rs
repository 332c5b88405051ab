//! The classic pcap format, in either byte order and resolution.

use super::input::Input;
use super::{Fault, Order, Record, SECOND};
use crate::wire::packet::LinkType;

const FILE_HEADER: usize = 24;

pub struct Pcap {
    order: Order,
    /// Nanoseconds in one unit of a timestamp's fraction.
    unit: u64,
    record_header: usize,
    link: LinkType,
}

impl Pcap {
    /// Consumes the file's header, if it is a pcap's.
    pub fn open(input: &mut Input) -> Result<Option<Self>, Fault> {
        let magic = input.peek(4)?;
        let order = Order { is_big: magic.first() == Some(&0xA1) };
        let (unit, record_header) = match (magic.len() >= 4).then(|| order.number::<4>(magic, 0)) {
            Some(0xA1B2_C3D4) => (1000, 16),
            Some(0xA1B2_3C4D) => (1, 16),
            // Kuznetzov's variant, which some routers write.
            Some(0xA1B2_CD34) => (1000, 24),
            _ => return Ok(None),
        };
        // The upper half of the field describes the frames' checksums.
        let link = LinkType(order.number::<4>(input.require(FILE_HEADER)?, 20) as u16);
        input.consume(FILE_HEADER);
        Ok(Some(Self { order, unit, record_header, link }))
    }

    #[inline(always)]
    pub fn next(&mut self, input: &mut Input) -> Result<Option<Record>, Fault> {
        let Some(header) = input.header::<16>()? else { return Ok(None) };
        let field = |at| self.order.number::<4>(&header, at);
        if field(8) == 0 {
            return self.empty_record(input, field(12));
        }
        if field(4) >= SECOND {
            return Err(Fault::Damaged("a record's time is not valid"));
        }
        let (start, length) = (self.record_header, field(8) as usize);
        input.require(start + length)?;
        let time = field(0) * SECOND + field(4) * self.unit;
        Ok(Some(Record { time, link: self.link, start, length, size: start + length }))
    }

    /// Seldom a packet: more often the header of another file, as `cat` leaves it, or a hole.
    #[cold]
    fn empty_record(
        &mut self,
        input: &mut Input,
        wire_length: u64,
    ) -> Result<Option<Record>, Fault> {
        let (offset, size) = (input.offset(), self.record_header);
        while let Some(next) = Self::open(input)? {
            *self = next;
        }
        if input.offset() > offset {
            return self.next(input);
        }
        if input.require(size)?[..8] == [0; 8] && wire_length == 0 {
            return Err(Fault::Damaged("there are zeros in place of a record"));
        }
        // With nothing in it to count, its time is not trusted to move the clock.
        Ok(Some(Record { time: 0, link: self.link, start: size, length: 0, size }))
    }
}
