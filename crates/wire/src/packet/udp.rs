//! UDP datagrams in a capture, as a socket would have received them.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use super::ip::{Ip, v4, v6};
use super::numbers::protocol::{FRAGMENT, UDP};
use super::{LinkType, Parser, be16, byte, field};

const UDP_HEADER: usize = 8;
const UDP_LENGTH_AT: usize = 4;
/// The offset of the identification, both in IPv4's header and in IPv6's fragment header.
const IDENTIFICATION_AT: usize = 4;
/// The most datagrams that can wait for more of their fragments.
const MOST_UNFINISHED: usize = 256;
/// A datagram that is still unfinished with this many fragments is dropped.
const MOST_FRAGMENTS: usize = 64;

/// A whole UDP datagram with its header, or one IP fragment of such a datagram.
pub struct UdpPart<'a> {
    /// The source and the destination.
    addresses: [IpAddr; 2],
    /// Where the part belongs, or `None` if it is a whole datagram.
    fragment: Option<Fragment>,
    bytes: &'a [u8],
}

/// Which datagram a fragment belongs to, and its offset there in bytes.
#[derive(Clone, Copy)]
struct Fragment {
    identification: u32,
    offset: usize,
}

impl Parser {
    /// Returns the UDP datagram or fragment in a frame, inside any listed tunnels. Returns `None`
    /// if the frame holds none, or holds a fragment that is cut short.
    pub fn udp<'a>(&self, link: LinkType, frame: &'a [u8]) -> Option<UdpPart<'a>> {
        let ip = self.header_that_counts(link, frame).ok()?;
        let payload = ip.payload().ok().filter(|payload| payload.protocol == UDP)?;
        let addresses = ip.ends();
        if !payload.is_fragment {
            return Some(UdpPart { addresses, fragment: None, bytes: payload.bytes? });
        }
        let (fragment, bytes) = fragment_of(ip)?;
        Some(UdpPart { addresses, fragment: Some(fragment), bytes })
    }
}

/// Returns a fragment's place in its datagram, and its bytes. Returns `None` if it is cut short, or
/// if IPv6's fragment header is not the first extension.
fn fragment_of(ip: Ip<'_>) -> Option<(Fragment, &[u8])> {
    match ip {
        Ip::V4(header, rest) => {
            let end = usize::from(be16(header, v4::TOTAL_LENGTH).ok()?).checked_sub(v4::HEADER)?;
            let offset = 8 * usize::from(
                be16(header, v4::FLAGS_AND_OFFSET).ok()? & v4::FRAGMENT_OFFSET_BITS,
            );
            let fragment =
                Fragment { identification: be16(header, IDENTIFICATION_AT).ok()?.into(), offset };
            Some((fragment, rest.get(v4::header_length(header[0]) - v4::HEADER..end)?))
        }
        // RFC 8200, section 4.5.
        Ip::V6(header, rest) if byte(header, v6::NEXT_HEADER) == Ok(FRAGMENT) => {
            let offset = usize::from(be16(rest, 2).ok()? & !7);
            let fragment = Fragment {
                identification: u32::from_be_bytes(field(rest, IDENTIFICATION_AT).ok()?),
                offset,
            };
            Some((fragment, rest.get(8..be16(header, v6::PAYLOAD_LENGTH).ok()?.into())?))
        }
        Ip::V6(..) => None,
    }
}

impl<'a> UdpPart<'a> {
    /// Returns the sender and as much of the payload as was captured. Returns `None` for a
    /// fragment, or if the UDP header is cut short or not valid.
    pub fn whole(&self) -> Option<(SocketAddr, &'a [u8])> {
        self.fragment.is_none().then(|| split(self.addresses[0], self.bytes))?
    }
}

/// Reads a datagram's UDP header, and returns the sender and as much of the payload as is there.
fn split(from: IpAddr, datagram: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let length = usize::from(be16(datagram, UDP_LENGTH_AT).ok()?).min(datagram.len());
    Some((SocketAddr::new(from, be16(datagram, 0).ok()?), datagram.get(UDP_HEADER..length)?))
}

/// The fragments that have come of one datagram.
struct Unfinished {
    addresses: [IpAddr; 2],
    identification: u32,
    by_offset: BTreeMap<usize, Vec<u8>>,
}

/// Puts the IP fragments of UDP datagrams together.
#[derive(Default)]
pub struct Reassembly {
    /// The datagram whose latest fragment came longest ago is first, and counts as the oldest.
    unfinished: VecDeque<Unfinished>,
    /// The datagram that was put together last, from which the caller borrows.
    whole: Vec<u8>,
}

impl Reassembly {
    /// Adds a part, and returns the sender and the payload of the datagram that the part is or
    /// finishes.
    ///
    /// If the datagram is still unfinished, the result is `None`, unless too many are now waiting.
    /// Then it is the result of [`Self::give_up_oldest`].
    pub fn add<'a>(&'a mut self, part: UdpPart<'a>) -> Option<(SocketAddr, &'a [u8])> {
        let Some(Fragment { identification, offset }) = part.fragment else { return part.whole() };
        let addresses = part.addresses;
        let is_same =
            |own: &Unfinished| own.addresses == addresses && own.identification == identification;
        let mut own = match self.unfinished.iter().position(is_same) {
            Some(place) => self.unfinished.remove(place)?,
            None => Unfinished { addresses, identification, by_offset: BTreeMap::new() },
        };
        own.by_offset.insert(offset, part.bytes.into());

        self.whole.clear();
        while let Some(next) = own.by_offset.get(&self.whole.len()).filter(|next| !next.is_empty())
        {
            self.whole.extend(next);
        }
        if be16(&self.whole, UDP_LENGTH_AT).is_ok_and(|length| self.whole.len() >= length.into()) {
            return split(addresses[0], &self.whole);
        }
        if own.by_offset.len() < MOST_FRAGMENTS {
            self.unfinished.push_back(own);
        }
        if self.unfinished.len() > MOST_UNFINISHED { self.give_up_oldest() } else { None }
    }

    /// Returns whether no datagram is waiting for fragments.
    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty()
    }

    /// Drops the datagram that has waited longest for a fragment. Returns its sender and the
    /// payload in its first fragment, or `None` if that fragment never came.
    pub fn give_up_oldest(&mut self) -> Option<(SocketAddr, &[u8])> {
        let mut oldest = self.unfinished.pop_front()?;
        self.whole = oldest.by_offset.remove(&0)?;
        split(oldest.addresses[0], &self.whole)
    }
}
