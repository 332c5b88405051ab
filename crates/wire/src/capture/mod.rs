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
pub use pcap::{pcap_header, pcap_record_header};
pub use timeline::{Oddity, Timeline};

/// The most bytes in a record or block. Capture tools stop at 256 KiB, or 512 with BIG TCP.
const MAX_RECORD: usize = 16 << 20;
const SECOND: u64 = 1_000_000_000;

/// Why reading stopped.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("not a capture: {0}")]
    NotACapture(&'static str),
    /// In the command, FILE stands for the file.
    #[error("it is {name}, which vate does not read")]
    Foreign { name: &'static str, command: &'static str },
    #[error("it is cut short")]
    CutShort,
    #[error("a record claims {0} bytes, and the limit is 16 MiB")]
    TooLarge(usize),
    #[error("{0}")]
    Damaged(&'static str),
    #[error("{0}")]
    Unreadable(#[from] io::Error),
}

/// A packet within the bytes that the input has yet to consume.
#[derive(Clone, Copy)]
struct Record {
    /// Unix nanoseconds; 0 if the format has none, which counts in the current slice.
    time: u64,
    link: LinkType,
    start: usize,
    length: usize,
    /// Of the whole record.
    size: usize,
}

enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Erf,
}

/// Packets that a capture says were lost.
#[derive(Clone, Copy, Default)]
pub struct Missed {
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

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    /// Unix nanoseconds; 0 if the format has none.
    pub time: u64,
    /// Since the frame before.
    pub missed: Missed,
    pub link: LinkType,
    pub bytes: &'a [u8],
}

impl CaptureReader {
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

    /// Of the next record, in the bytes as they are after decompression.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// The packets that the capture says were lost, and that no frame has told of. A capture may end
    /// with such a count.
    #[inline(always)]
    pub fn untold_losses(&self) -> Missed {
        match &self.format {
            Format::Pcapng(pcapng) => pcapng.untold_losses,
            Format::Pcap(_) | Format::Erf => Missed::default(),
        }
    }

    /// Gives frames to `take` until it refuses one, which then stays next. Gives that one's time,
    /// or `None` at the end of the capture.
    #[inline]
    pub fn read(&mut self, mut take: impl FnMut(Frame) -> bool) -> Result<Option<u64>, Fault> {
        loop {
            if let Some(refused) = self.read_buffered_pcap(&mut take) {
                return Ok(Some(refused));
            }
            let Some(Record { time, mut link, start, length, size }) = self.next_record()? else {
                return Ok(None);
            };
            let mut bytes = &self.input.buffered()[start..start + length];
            let mut missed = self.untold_losses();
            if link == LinkType::ERF {
                missed.add(erf::losses(bytes).into());
                (link, bytes) = erf::frame(bytes);
            }
            if !take(Frame { time, missed, link, bytes }) {
                return Ok(Some(time));
            }
            self.consume(size);
        }
    }

    /// The short way, for the ordinary records of a pcap that are in the buffer. It keeps its place in a
    /// register, and has no errors to pass on. Gives the time of a frame that `take` refused.
    #[inline(always)]
    fn read_buffered_pcap(&mut self, take: &mut impl FnMut(Frame) -> bool) -> Option<u64> {
        let pcap = match self.format {
            Format::Pcap(pcap) if pcap.holds_frames() => pcap,
            _ => return None,
        };
        let buffered = self.input.buffered();
        let mut rest = buffered;
        let mut refused = None;
        while let Some(Record { time, link, start, size, .. }) = pcap.whole_record(rest) {
            let (record, behind) = rest.split_at(size);
            if !take(Frame { time, missed: Missed::default(), link, bytes: &record[start..] }) {
                refused = Some(time);
                break;
            }
            rest = behind;
        }
        self.input.consume(buffered.len() - rest.len());
        refused
    }

    /// Drops the frame that is next.
    fn pass_over(&mut self) -> Result<(), Fault> {
        if let Some(record) = self.next_record()? {
            self.consume(record.size);
        }
        Ok(())
    }

    #[inline(always)]
    fn next_record(&mut self) -> Result<Option<Record>, Fault> {
        match &mut self.format {
            Format::Pcap(pcap) => pcap.next(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.next(&mut self.input),
            Format::Erf => erf::next(&mut self.input),
        }
    }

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

/// The caller has made sure that the bytes at `at` are there.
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
