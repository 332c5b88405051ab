//! A stream of bytes, decompressed if its content says so, that can be looked into before it is
//! consumed.

use std::io::{self, BufReader, Cursor, ErrorKind, Read};

use super::{Fault, MAX_RECORD};

/// The buffer's first size. It is small enough that what the kernel has just copied is still in the
/// core's own cache.
const BUFFER: usize = 128 << 10;
/// The most memory for a decompressor's window, which is enough for `xz -9` and `zstd --long=30`.
const DECODER_MEMORY: u64 = 1 << 30;

/// A buffered stream of decompressed bytes. `buffer[start..end]` has been read and not yet
/// consumed.
pub struct Input {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The offset in the stream of the buffer's first byte.
    base: u64,
}

impl Input {
    /// Wraps `source`, in a decompressor if it starts with the magic number of gzip, zstd, xz or
    /// bzip2.
    pub fn new(mut source: Box<dyn Read + Send>) -> io::Result<Self> {
        let mut magic = Vec::new();
        source.by_ref().take(6).read_to_end(&mut magic)?;
        let whole = Cursor::new(magic.clone()).chain(source);
        let source: Box<dyn Read + Send> = match magic[..] {
            // gzip with deflate (RFC 1952, section 2.3.1).
            [0x1F, 0x8B, 0x08, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            // A zstd frame, or the skippable frame with which parallel compressors start (RFC
            // 8878).
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(whole)?;
                decoder.window_log_max(DECODER_MEMORY.ilog2())?;
                Box::new(decoder)
            }
            // The .xz file format, section 2.1.1.1.
            [0xFD, b'7', b'z', b'X', b'Z', 0] => {
                use liblzma::stream::{CONCATENATED, Stream};
                let stream = Stream::new_stream_decoder(DECODER_MEMORY, CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(BufReader::new(whole), stream))
            }
            // "BZh", and the size of its blocks.
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
                Box::new(bzip2::read::MultiBzDecoder::new(whole))
            }
            _ => Box::new(whole),
        };
        Ok(Self { source, buffer: vec![0; BUFFER], start: 0, end: 0, base: 0 })
    }

    /// Returns how many bytes have been consumed.
    pub fn offset(&self) -> u64 {
        self.base + self.start as u64
    }

    #[inline(always)]
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline(always)]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// Returns the next bytes without consuming them: at least `wanted`, unless the stream ends
    /// first.
    #[inline(always)]
    pub fn peek(&mut self, wanted: usize) -> Result<&[u8], Fault> {
        if self.end - self.start < wanted {
            self.refill(wanted)?;
        }
        Ok(self.buffered())
    }

    /// Returns exactly the next `wanted` bytes without consuming them. Fails if the stream ends
    /// first.
    #[inline(always)]
    pub fn require(&mut self, wanted: usize) -> Result<&[u8], Fault> {
        match self.peek(wanted)?.get(..wanted) {
            Some(bytes) => Ok(bytes),
            None => Err(Fault::CutShort),
        }
    }

    /// Returns the `N` bytes of the next record's header without consuming them, or `None` if the
    /// stream ends where a record would start.
    #[inline(always)]
    pub fn header<const N: usize>(&mut self) -> Result<Option<[u8; N]>, Fault> {
        match self.peek(N)? {
            [] => Ok(None),
            bytes => match bytes.first_chunk() {
                Some(header) => Ok(Some(*header)),
                None => Err(Fault::CutShort),
            },
        }
    }

    /// Reads until the buffer holds `wanted` unconsumed bytes, or the stream ends.
    #[cold]
    fn refill(&mut self, wanted: usize) -> Result<(), Fault> {
        if wanted > MAX_RECORD {
            return Err(Fault::TooLarge(wanted));
        }
        self.buffer.copy_within(self.start..self.end, 0);
        self.base = self.offset();
        self.end -= self.start;
        self.start = 0;
        while self.end < wanted {
            // The buffer grows with the bytes that really come, never with what a record claims.
            if self.end == self.buffer.len() {
                self.buffer.resize(2 * self.end, 0);
            }
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return Err(Fault::CutShort);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
