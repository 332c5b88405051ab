//! IPv4 and IPv6 headers, and the way past their extensions to what they carry.

use std::net::IpAddr;

use super::numbers::protocol::*;
use super::{Detail, Header, Packet, Skip, Transport, after, be16, byte, field, mark};

/// The most extension headers to pass. Behind more, the addresses still count.
const MAX_EXTENSIONS: usize = 16;

/// The fields of an IPv4 header (RFC 791, section 3.1).
pub mod v4 {
    /// The length of a header without options.
    pub const HEADER: usize = 20;
    pub const TOTAL_LENGTH: usize = 2;
    pub const FLAGS_AND_OFFSET: usize = 6;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const FRAGMENT_OFFSET_BITS: u16 = 0x1FFF;
    pub const PROTOCOL: usize = 9;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;

    /// Returns the header's length with its options, which the low half of its first byte gives in words.
    pub fn header_length(first_byte: u8) -> usize {
        usize::from(first_byte & 0x0F) * 4
    }
}

/// The fields of an IPv6 header (RFC 8200, section 3).
pub mod v6 {
    pub const HEADER: usize = 40;
    pub const PAYLOAD_LENGTH: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 24;
}

/// A valid fixed header, and all the bytes behind it.
#[derive(Clone, Copy)]
pub enum Ip<'a> {
    V4(&'a [u8; v4::HEADER], &'a [u8]),
    V6(&'a [u8; v6::HEADER], &'a [u8]),
}

/// The start of an IP packet: its headers, and a little more.
#[derive(Clone, Copy)]
pub struct FirstBytes {
    bytes: [u8; Self::MOST],
    length: u8,
}

impl FirstBytes {
    /// The most bytes that are kept.
    pub const MOST: usize = 96;
    /// No bytes, as for a flow record.
    pub const NONE: Self = Self { bytes: [0; Self::MOST], length: 0 };

    /// Returns the bytes.
    pub fn get(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// What an IP packet carries.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub protocol: u8,
    pub is_fragment: bool,
    /// `None` in a fragment other than the first.
    pub bytes: Option<&'a [u8]>,
}

impl<'a> Ip<'a> {
    #[inline]
    pub fn either(bytes: &'a [u8]) -> Result<Self, Skip> {
        let first = byte(bytes, 0)?;
        let version = first >> 4;
        if version == 6 {
            return Self::v6(bytes);
        }
        let (header, rest) = bytes.split_first_chunk().ok_or(Skip::Truncated)?;
        let header_length = v4::header_length(first);
        let total_length = usize::from(be16(bytes, v4::TOTAL_LENGTH)?);
        // A frame captured before segmentation offload has a length of 0.
        let holds_header = total_length >= header_length || total_length == 0;
        if version == 4 && header_length >= v4::HEADER && holds_header {
            Ok(Self::V4(header, rest))
        } else {
            Err(Skip::Malformed)
        }
    }

    #[inline]
    pub fn v6(bytes: &'a [u8]) -> Result<Self, Skip> {
        let (header, rest) = bytes.split_first_chunk::<{ v6::HEADER }>().ok_or(Skip::Truncated)?;
        if header[0] >> 4 == 6 { Ok(Self::V6(header, rest)) } else { Err(Skip::Malformed) }
    }

    pub fn payload(self) -> Result<Payload<'a>, Skip> {
        match self {
            Self::V4(header, rest) => {
                let protocol = header[v4::PROTOCOL];
                let flags_and_offset = be16(header, v4::FLAGS_AND_OFFSET)?;
                if flags_and_offset & v4::FRAGMENT_OFFSET_BITS != 0 {
                    return Ok(Payload { protocol, is_fragment: true, bytes: None });
                }
                let rest = without_padding(rest, be16(header, v4::TOTAL_LENGTH)?, v4::HEADER);
                let options = v4::header_length(header[0]) - v4::HEADER;
                let payload = self.pass_extensions(protocol, after(rest, options)?)?;
                Ok(Payload { is_fragment: flags_and_offset & v4::MORE_FRAGMENTS != 0, ..payload })
            }
            Self::V6(header, rest) => {
                let rest = without_padding(rest, be16(header, v6::PAYLOAD_LENGTH)?, 0);
                self.pass_extensions(header[v6::NEXT_HEADER], rest)
            }
        }
    }

    /// Passes extension headers. Each starts with the protocol that follows it, and with its own length.
    fn pass_extensions(self, mut protocol: u8, mut bytes: &'a [u8]) -> Result<Payload<'a>, Skip> {
        /// RFC 8200, section 4.5. The offset lies above three bits of flags.
        const FRAGMENT_HEADER: usize = 8;
        const FRAGMENT_OFFSET_AT: usize = 2;
        let is_v6 = matches!(self, Self::V6(..));
        let mut is_fragment = false;
        for _ in 0..=MAX_EXTENSIONS {
            let stated_length = || byte(bytes, 1).map(usize::from);
            let length = match protocol {
                // RFC 4302, section 2.2. This is the only one that IPv4 can have too.
                AUTHENTICATION => (stated_length()? + 2) * 4,
                // RFC 8200, section 4.3.
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS if is_v6 => (stated_length()? + 1) * 8,
                FRAGMENT if is_v6 && be16(bytes, FRAGMENT_OFFSET_AT)? >> 3 != 0 => {
                    return Ok(Payload {
                        protocol: byte(bytes, 0)?,
                        is_fragment: true,
                        bytes: None,
                    });
                }
                FRAGMENT if is_v6 => {
                    is_fragment = true;
                    FRAGMENT_HEADER
                }
                _ => return Ok(Payload { protocol, is_fragment, bytes: Some(bytes) }),
            };
            protocol = byte(bytes, 0)?;
            bytes = after(bytes, length)?;
        }
        Err(Skip::TooDeep)
    }

    /// Returns the source and the destination.
    pub fn ends(self) -> [IpAddr; 2] {
        match self {
            Self::V4(header, _) => [v4::SOURCE, v4::DESTINATION]
                .map(|at| field::<4>(header, at).unwrap_or_default().into()),
            Self::V6(header, _) => [v6::SOURCE, v6::DESTINATION]
                .map(|at| field::<16>(header, at).unwrap_or_default().into()),
        }
    }

    /// Reads the addresses and the transport header.
    #[inline]
    pub fn packet(self) -> Packet {
        let transport = self.transport();
        match self {
            Self::V4(header, _) => {
                let address = |at| u32::from_be_bytes(field(header, at).unwrap_or_default());
                Packet::V4(Header {
                    source: address(v4::SOURCE),
                    destination: address(v4::DESTINATION),
                    transport,
                })
            }
            Self::V6(header, _) => {
                let address = |at| u128::from_be_bytes(field(header, at).unwrap_or_default());
                Packet::V6(Header {
                    source: address(v6::SOURCE),
                    destination: address(v6::DESTINATION),
                    transport,
                })
            }
        }
    }

    /// Returns the packet's length with its header. A packet that states no length has the one that it was captured with.
    fn length(self) -> u16 {
        let (stated, header, rest) = match self {
            Self::V4(header, rest) => (be16(header, v4::TOTAL_LENGTH), 0, v4::HEADER + rest.len()),
            Self::V6(header, rest) => (be16(header, v6::PAYLOAD_LENGTH), v6::HEADER, rest.len()),
        };
        let length = stated.ok().filter(|&stated| stated > 0).map_or(rest, usize::from);
        (header + length).try_into().unwrap_or(u16::MAX)
    }

    pub fn first_bytes(self) -> FirstBytes {
        let (header, rest): (&[u8], _) = match self {
            Self::V4(header, rest) => (header, rest),
            Self::V6(header, rest) => (header, rest),
        };
        let whole = (header.len() + rest.len()).min(self.length().into());
        let length = whole.clamp(header.len(), FirstBytes::MOST);
        let mut first = FirstBytes { length: length as u8, ..FirstBytes::NONE };
        first.bytes[..header.len()].copy_from_slice(header);
        first.bytes[header.len()..length].copy_from_slice(&rest[..length - header.len()]);
        first
    }

    pub fn detail(self) -> Detail {
        let hop_limit = match self {
            Self::V4(..) => None,
            Self::V6(header, _) => Some(header[v6::HOP_LIMIT]),
        };
        match self.payload() {
            Ok(Payload { protocol, bytes: Some(bytes), .. }) => {
                Detail::read(protocol, bytes, hop_limit)
            }
            _ => Detail::default(),
        }
    }

    fn transport(self) -> Transport {
        let mut transport = Transport { length: self.length(), ..Transport::default() };
        let Ok(Payload { protocol, is_fragment, bytes }) = self.payload() else { return transport };
        transport.protocol = protocol;
        transport.marks = if is_fragment { mark::FRAGMENT } else { 0 };
        if let Some(bytes) = bytes {
            transport.read(bytes);
        }
        transport
    }
}

/// Returns `rest` without the link's padding, which is what lies beyond a packet's stated length.
/// That length includes `before` bytes that come before `rest`; a length of 0 states nothing.
fn without_padding(rest: &[u8], stated_length: u16, before: usize) -> &[u8] {
    match stated_length {
        0 => rest,
        _ => rest.get(..usize::from(stated_length) - before).unwrap_or(rest),
    }
}
