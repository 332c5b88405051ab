//! The classic pcap format (draft-ietf-opsawg-pcap), in either byte order and resolution.

use std::io::{self, Write};
use std::time::Duration;

use super::input::Input;
use super::{ByteOrder, Fault, Frame, Record, SECOND};
use crate::packet::LinkType;

// The file's header.
const FILE_HEADER: usize = 24;
const MAGIC_LENGTH: usize = 4;
const MAGIC_OF_MICROSECONDS: u32 = 0xA1B2_C3D4;
const MAGIC_OF_NANOSECONDS: u32 = 0xA1B2_3C4D;
/// Kuznetzov's variant, which some routers write, has microseconds and longer records.
const MAGIC_OF_KUZNETZOV: u32 = 0xA1B2_CD34;
/// The first byte of every magic number, if the file is big-endian.
const MAGIC_HIGH_BYTE: u8 = 0xA1;
const LINK_TYPE: usize = 20;

// A record's header.
const RECORD_HEADER: usize = 16;
const KUZNETZOV_RECORD_HEADER: usize = 24;
const SECONDS: usize = 0;
const FRACTION: usize = 4;
const CAPTURED_LENGTH: usize = 8;
const ORIGINAL_LENGTH: usize = 12;

/// Returns the header for writing a pcap file: little-endian, with microseconds, version 2.4, no
/// time zone, and a snap length of 65535.
pub fn pcap_header(link: LinkType) -> [u8; FILE_HEADER] {
    bytemuck::cast(
        [MAGIC_OF_MICROSECONDS, 0x0004_0002, 0, 0, 65535, link.0.into()].map(u32::to_le_bytes),
    )
}

/// Returns the header of one packet in a file that starts with [`pcap_header`]. `time` counts from
/// 1970. `captured` is the number of bytes that follow, and `original` the packet's full length.
pub fn pcap_record_header(time: Duration, captured: usize, original: usize) -> [u8; RECORD_HEADER] {
    let fields = [time.as_secs() as u32, time.subsec_micros(), captured as u32, original as u32];
    bytemuck::cast(fields.map(u32::to_le_bytes))
}

/// Writes frames that were read from captures to a pcap file, with their stamps and lengths as they were.
pub struct FrameWriter<W>(W);

impl<W: Write> FrameWriter<W> {
    /// Writes the file's header. It has nanoseconds and libpcap's largest snap length, so as to cut nothing.
    pub fn new(mut file: W, link: LinkType) -> io::Result<Self> {
        let fields = [MAGIC_OF_NANOSECONDS, 0x0004_0002, 0, 0, 256 << 10, link.0.into()];
        file.write_all(fields.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self(file))
    }

    /// Writes one frame, which must be of the file's link type.
    pub fn write(&mut self, frame: &Frame) -> io::Result<()> {
        let captured = frame.bytes.len() as u32;
        // An ERF record can have padding, which makes it longer than its packet was.
        let original = frame.original_length.max(captured);
        let fields =
            [(frame.stamp / SECOND) as u32, (frame.stamp % SECOND) as u32, captured, original];
        self.0.write_all(fields.map(u32::to_le_bytes).as_flattened())?;
        self.0.write_all(frame.bytes)
    }

    /// Flushes the file.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// What a pcap file's header says of its records.
#[derive(Clone, Copy)]
pub struct Pcap {
    order: ByteOrder,
    /// Nanoseconds in one unit of a timestamp's fraction.
    unit: u64,
    /// The length of each record's header.
    record_header: usize,
    link: LinkType,
}

impl Pcap {
    /// Reads and consumes a file's header. Returns `None`, and consumes nothing, if the input does
    /// not start with a magic number of pcap.
    pub fn open(input: &mut Input) -> Result<Option<Self>, Fault> {
        let Some(magic) = input.peek(MAGIC_LENGTH)?.get(..MAGIC_LENGTH) else { return Ok(None) };
        let order = if magic[0] == MAGIC_HIGH_BYTE { ByteOrder::Big } else { ByteOrder::Little };
        let (unit, record_header) = match order.u32(magic, 0) {
            MAGIC_OF_MICROSECONDS => (1000, RECORD_HEADER),
            MAGIC_OF_NANOSECONDS => (1, RECORD_HEADER),
            MAGIC_OF_KUZNETZOV => (1000, KUZNETZOV_RECORD_HEADER),
            _ => return Ok(None),
        };
        // The upper half of the field describes the frames' checksums.
        let link = LinkType(order.u32(input.require(FILE_HEADER)?, LINK_TYPE) as u16);
        input.consume(FILE_HEADER);
        Ok(Some(Self { order, unit, record_header, link }))
    }

    /// Returns the record at the start of `bytes`, or `None` if it is incomplete, is empty or has a
    /// time that is not valid.
    #[inline(always)]
    pub fn whole_record(&self, bytes: &[u8]) -> Option<Record> {
        let header: &[u8; RECORD_HEADER] = bytes.first_chunk()?;
        let field = |at| u64::from(self.order.u32(header, at));
        let length = field(CAPTURED_LENGTH) as usize;
        let start = self.record_header;
        if length == 0 || field(FRACTION) >= SECOND || start + length > bytes.len() {
            return None;
        }
        let time = field(SECONDS) * SECOND + field(FRACTION) * self.unit;
        let original_length = self.order.u32(header, ORIGINAL_LENGTH);
        Some(Record { time, link: self.link, start, length, original_length, size: start + length })
    }

    /// Finds the next record, reading more input if need be. Returns `None` at the end of the
    /// input.
    pub fn next(&mut self, input: &mut Input) -> Result<Option<Record>, Fault> {
        let Some(header) = input.header::<RECORD_HEADER>()? else { return Ok(None) };
        let field = |at| u64::from(self.order.u32(&header, at));
        let length = field(CAPTURED_LENGTH) as usize;
        if length == 0 {
            let is_all_zeros = [SECONDS, FRACTION, ORIGINAL_LENGTH].map(field) == [0; 3];
            return self.empty_record(input, is_all_zeros);
        }
        if field(FRACTION) >= SECOND {
            return Err(Fault::Damaged("a record's time is not valid"));
        }
        Ok(self.whole_record(input.require(self.record_header + length)?))
    }

    /// Returns whether the file's records hold frames, rather than ERF records.
    pub fn holds_frames(&self) -> bool {
        self.link != LinkType::ERF
    }

    /// Handles a record whose captured length is 0, and returns what [`Self::next`] should.
    ///
    /// Such a record is seldom a packet. More often it is the header of another file, which `cat`
    /// has appended, or a hole of zeros.
    #[cold]
    fn empty_record(
        &mut self,
        input: &mut Input,
        is_all_zeros: bool,
    ) -> Result<Option<Record>, Fault> {
        let offset = input.offset();
        while let Some(next_file) = Self::open(input)? {
            *self = next_file;
        }
        if input.offset() > offset {
            return self.next(input);
        }
        let size = self.record_header;
        input.require(size)?;
        if is_all_zeros {
            return Err(Fault::Damaged("there are zeros in place of a record"));
        }
        // An empty packet has nothing to count, so its time is not trusted to move the clock.
        Ok(Some(Record {
            time: 0,
            link: self.link,
            start: size,
            length: 0,
            original_length: 0,
            size,
        }))
    }
}
