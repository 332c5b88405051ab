//! IPv4 and IPv6 headers, and the way past their extensions to what they carry.

use super::{Header, Packet, Ports, Skip, Transport, after, be16, field};

/// The most extension headers to pass. Behind more, the addresses still count.
const MAX_EXTENSIONS: usize = 16;

const HOP_BY_HOP: u8 = 0;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
const DCCP: u8 = 33;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// A valid fixed header, and all the bytes behind it.
#[derive(Clone, Copy)]
pub enum Ip<'a> {
    V4(&'a [u8; 20], &'a [u8]),
    V6(&'a [u8; 40], &'a [u8]),
}

/// What an IP packet carries.
pub struct Payload<'a> {
    pub protocol: u8,
    /// `None` in a fragment other than the first.
    pub bytes: Option<&'a [u8]>,
}

impl<'a> Ip<'a> {
    #[inline]
    pub fn either(bytes: &'a [u8]) -> Result<Self, Skip> {
        let [first] = field(bytes, 0)?;
        if first >> 4 == 6 {
            return Self::v6(bytes);
        }
        let (header, rest) = bytes.split_first_chunk().ok_or(Skip::Truncated)?;
        let (header_length, length) = (u16::from(first & 15) * 4, be16(bytes, 2)?);
        // A frame captured before segmentation offload has a length of 0.
        let valid =
            first >> 4 == 4 && header_length >= 20 && (length >= header_length || length == 0);
        if valid { Ok(Self::V4(header, rest)) } else { Err(Skip::Malformed) }
    }

    #[inline]
    pub fn v6(bytes: &'a [u8]) -> Result<Self, Skip> {
        let (header, rest) = bytes.split_first_chunk::<40>().ok_or(Skip::Truncated)?;
        if header[0] >> 4 == 6 { Ok(Self::V6(header, rest)) } else { Err(Skip::Malformed) }
    }

    pub fn payload(self) -> Result<Payload<'a>, Skip> {
        // What lies beyond a stated length is the link's padding. A length of 0 states nothing.
        let unpadded = |length: u16, counted_header: usize, rest: &'a [u8]| match length {
            0 => rest,
            _ => rest.get(..usize::from(length) - counted_header).unwrap_or(rest),
        };
        match self {
            Self::V4(header, _) if be16(header, 6)? & 0x1FFF != 0 => {
                Ok(Payload { protocol: header[9], bytes: None })
            }
            Self::V4(header, rest) => {
                let options = usize::from(header[0] & 15) * 4 - 20;
                extensions(header[9], after(unpadded(be16(header, 2)?, 20, rest), options)?, false)
            }
            Self::V6(header, rest) => {
                extensions(header[6], unpadded(be16(header, 4)?, 0, rest), true)
            }
        }
    }

    #[inline]
    pub fn packet(self, wants_ports: bool) -> Packet {
        let transport = if wants_ports { self.transport() } else { Transport::default() };
        match self {
            Self::V4(header, _) => {
                let address = |at| u32::from_be_bytes(field(header, at).unwrap_or_default());
                Packet::V4(Header { source: address(12), destination: address(16), transport })
            }
            Self::V6(header, _) => {
                let address = |at| u128::from_be_bytes(field(header, at).unwrap_or_default());
                Packet::V6(Header { source: address(8), destination: address(24), transport })
            }
        }
    }

    fn transport(self) -> Transport {
        let Ok(Payload { protocol, bytes }) = self.payload() else { return Transport::default() };
        let ports = match (protocol, bytes) {
            (TCP | UDP | DCCP | SCTP | UDP_LITE, Some(&[a, b, c, d, ..])) => {
                Ports::Known(u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))
            }
            (TCP | UDP | DCCP | SCTP | UDP_LITE, _) | (_, None) => Ports::Unknown,
            _ => Ports::None,
        };
        Transport { protocol, ports }
    }
}

fn extensions(mut protocol: u8, mut bytes: &[u8], is_v6: bool) -> Result<Payload<'_>, Skip> {
    for _ in 0..=MAX_EXTENSIONS {
        let units = || field(bytes, 1).map(|[units]| usize::from(units));
        let length = match protocol {
            AUTHENTICATION => (units()? + 2) * 4,
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS if is_v6 => (units()? + 1) * 8,
            FRAGMENT if is_v6 && be16(bytes, 2)? >> 3 != 0 => {
                let [protocol] = field(bytes, 0)?;
                return Ok(Payload { protocol, bytes: None });
            }
            FRAGMENT if is_v6 => 8,
            _ => return Ok(Payload { protocol, bytes: Some(bytes) }),
        };
        ([protocol], bytes) = (field(bytes, 0)?, after(bytes, length)?);
    }
    Err(Skip::TooDeep)
}
