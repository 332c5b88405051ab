//! Reads one capture file: pcap, pcapng or ERF, compressed or not.

mod erf;
mod foreign;
mod input;
mod pcap;
mod pcapng;
#[cfg(test)]
mod tests;
mod timeline;

use std::io::{self, Read};

use super::packet::LinkType;
use input::Input;
pub use pcap::{FrameWriter, pcap_header, pcap_record_header};
pub use timeline::{Oddity, Timeline};

/// The most bytes in a record or block. Capture tools stop at 256 KiB, or 512 with BIG TCP.
const MAX_RECORD: usize = 16 << 20;
/// A second in nanoseconds.
const SECOND: u64 = 1_000_000_000;

/// Why reading stopped.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The input is in no known format. The text says why.
    #[error("not a capture: {0}")]
    NotACapture(&'static str),
    /// The input is in a known format that must be converted first.
    #[error("it is {name}, which vate does not read")]
    Foreign {
        /// What the input is, such as "a zip archive".
        name: &'static str,
        /// A shell command that converts and replays the input. FILE stands for the file's name.
        command: &'static str,
    },
    /// The input ends in the middle of a header, a record or a compressed stream.
    #[error("it is cut short")]
    CutShort,
    /// A record claims this many bytes, which is over the limit.
    #[error("a record claims {0} bytes, and the limit is 16 MiB")]
    TooLarge(usize),
    /// The input breaks the rules of its format. The text says how.
    #[error("{0}")]
    Damaged(&'static str),
    /// The system or a decompressor reported an error.
    #[error("{0}")]
    Unreadable(#[from] io::Error),
}

/// Where a packet lies in the bytes that the input has yet to consume.
#[derive(Clone, Copy)]
struct Record {
    /// The timestamp in Unix nanoseconds, or 0 if the record has none. Such a packet counts in the
    /// current slice.
    time: u64,
    link: LinkType,
    /// The offset of the packet's bytes in the record.
    start: usize,
    /// How many bytes of the packet were captured.
    length: usize,
    /// How many bytes the packet had, as the record says.
    original_length: u32,
    /// The length of the whole record, with its header and any trailer.
    size: usize,
}

/// A capture's format, with what the reader must remember of its headers.
enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Erf,
}

/// Packets that a capture says were lost.
#[derive(Clone, Copy, Default)]
pub struct Missed {
    /// The number of lost packets.
    pub packets: u64,
    /// Whether some are known only from a running total, and so may be from any earlier time.
    pub is_from_total: bool,
}

impl Missed {
    fn add(&mut self, packets: u64) {
        self.packets = self.packets.saturating_add(packets);
    }
}

/// One capture, being read.
pub struct CaptureReader {
    input: Input,
    format: Format,
}

/// One captured packet.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    /// When the frame counts. This is `stamp`, unless a [`Timeline`] has corrected it.
    pub time: u64,
    /// The timestamp in Unix nanoseconds, or 0 if the record has none.
    pub stamp: u64,
    /// The packets that were lost since the frame before.
    pub missed: Missed,
    /// The link type, which says what header `bytes` starts with.
    pub link: LinkType,
    /// As much of the packet as was captured.
    pub bytes: &'a [u8],
    /// How many bytes the packet had, as its record says.
    pub original_length: u32,
}

impl CaptureReader {
    /// Opens a capture, and tells its compression and its format from its first bytes.
    pub fn new(source: Box<dyn Read + Send>) -> Result<Self, Fault> {
        let mut input = Input::new(source)?;
        let format = match input.peek(pcapng::MAGIC.len())? {
            [] => return Err(Fault::NotACapture("it is empty")),
            first if first.starts_with(&pcapng::MAGIC) => Format::Pcapng(pcapng::Pcapng::default()),
            _ => match pcap::Pcap::open(&mut input)? {
                Some(pcap) => Format::Pcap(pcap),
                None if erf::is_next(&mut input)? => Format::Erf,
                None => return Err(foreign::explain(&mut input)),
            },
        };
        Ok(Self { input, format })
    }

    /// Returns the offset of the next record, counted in decompressed bytes.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// Returns the lost packets that the capture has counted since the last frame that was taken. A
    /// capture may end with such a count, which no frame then carries.
    #[inline(always)]
    pub fn untold_losses(&self) -> Missed {
        match &self.format {
            Format::Pcapng(pcapng) => pcapng.untold_losses,
            Format::Pcap(_) | Format::Erf => Missed::default(),
        }
    }

    /// Passes frames to `take` until it refuses one by returning `false`. That frame stays next.
    ///
    /// Returns the time of the refused frame, or `None` at the end of the capture.
    #[inline]
    pub fn read(&mut self, mut take: impl FnMut(Frame) -> bool) -> Result<Option<u64>, Fault> {
        loop {
            if let Some(refused) = self.read_buffered_pcap(&mut take) {
                return Ok(Some(refused));
            }
            let Some(Record { time, mut link, start, length, mut original_length, size }) =
                self.next_record()?
            else {
                return Ok(None);
            };
            let mut bytes = &self.input.buffered()[start..start + length];
            let mut missed = self.untold_losses();
            if link == LinkType::ERF {
                missed.add(erf::losses(bytes).into());
                original_length = erf::wire_length(bytes).into();
                (link, bytes) = erf::frame(bytes);
            }
            if !take(Frame { time, stamp: time, missed, link, bytes, original_length }) {
                return Ok(Some(time));
            }
            self.consume(size);
        }
    }

    /// Passes the ordinary pcap records that are already in the buffer to `take`. Returns the time
    /// of a frame that `take` refused, or `None` if the next record needs the general path.
    ///
    /// This is the fast path: it keeps its position in a register, and has no errors to pass on.
    #[inline(always)]
    fn read_buffered_pcap(&mut self, take: &mut impl FnMut(Frame) -> bool) -> Option<u64> {
        let pcap = match self.format {
            Format::Pcap(pcap) if pcap.holds_frames() => pcap,
            _ => return None,
        };
        let buffered = self.input.buffered();
        let mut rest = buffered;
        let mut refused = None;
        while let Some(Record { time, link, start, original_length, size, .. }) =
            pcap.whole_record(rest)
        {
            let (record, behind) = rest.split_at(size);
            let bytes = &record[start..];
            let missed = Missed::default();
            if !take(Frame { time, stamp: time, missed, link, bytes, original_length }) {
                refused = Some(time);
                break;
            }
            rest = behind;
        }
        self.input.consume(buffered.len() - rest.len());
        refused
    }

    /// Drops the next frame.
    fn pass_over(&mut self) -> Result<(), Fault> {
        if let Some(record) = self.next_record()? {
            self.consume(record.size);
        }
        Ok(())
    }

    /// Finds the next packet's record without consuming it. Returns `None` at the end of the
    /// capture.
    #[inline(always)]
    fn next_record(&mut self) -> Result<Option<Record>, Fault> {
        match &mut self.format {
            Format::Pcap(pcap) => pcap.next(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.next(&mut self.input),
            Format::Erf => erf::next(&mut self.input),
        }
    }

    /// Moves past a packet's record of `size` bytes, and forgets the losses that its frame carried.
    #[inline(always)]
    fn consume(&mut self, size: usize) {
        if let Format::Pcapng(pcapng) = &mut self.format {
            pcapng.untold_losses = Missed::default();
        }
        self.input.consume(size);
    }
}

/// The byte order of a file's own fields.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum ByteOrder {
    #[default]
    Little,
    Big,
}

/// Each method reads the number at offset `at`. The caller must make sure that its bytes are there.
impl ByteOrder {
    #[inline(always)]
    fn u16(self, bytes: &[u8], at: usize) -> u16 {
        match self {
            Self::Little => u16::from_le_bytes(bytes_at(bytes, at)),
            Self::Big => u16::from_be_bytes(bytes_at(bytes, at)),
        }
    }

    #[inline(always)]
    fn u32(self, bytes: &[u8], at: usize) -> u32 {
        match self {
            Self::Little => u32::from_le_bytes(bytes_at(bytes, at)),
            Self::Big => u32::from_be_bytes(bytes_at(bytes, at)),
        }
    }

    #[inline(always)]
    fn u64(self, bytes: &[u8], at: usize) -> u64 {
        match self {
            Self::Little => u64::from_le_bytes(bytes_at(bytes, at)),
            Self::Big => u64::from_be_bytes(bytes_at(bytes, at)),
        }
    }
}

#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the caller has checked the length")
}
