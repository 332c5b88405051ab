//! The headers that a capture puts before a frame, by its link type. tcpdump.org's list of link
//! types describes most of them.

use super::link::PPP_FRAMING;
use super::numbers::{ether_type, link_type};
use super::typed::Typed;
use super::{Layer, LinkType, Next, Skip, after, be16, byte, field};

/// An address, a control byte and an EtherType (RFC 1547, section 4.3.1).
const CISCO_HDLC: Typed = Typed { type_at: 2, length: 4 };
/// Linux's "cooked" headers.
const SLL_HEADER: Typed = Typed { type_at: 14, length: 16 };
const SLL2_HEADER: Typed = Typed { type_at: 0, length: 20 };

/// Passes the header that the link type puts first, and returns the layer behind it with its bytes.
pub fn first_layer(link: LinkType, frame: &[u8]) -> Next<'_> {
    use link_type::*;
    let (link, frame) = unwrapped(link, frame)?;
    match link.0 {
        ETHERNET => Ok((Layer::Ethernet, frame)),
        NULL | LOOP => loopback(frame),
        PPP | PPP_HDLC => serial_line(frame, Ok((Layer::Ppp, frame))),
        C_HDLC | DLT_HDLC_ON_NETBSD => serial_line(frame, CISCO_HDLC.pass(frame)),
        PPP_ETHER => Ok((Layer::EtherType(ether_type::PPPOE_SESSION), frame)),
        // One byte gives the direction.
        PPP_WITH_DIR => Ok((Layer::Ppp, after(frame, 1)?)),
        RAW | IPV4 | IPV6 | DLT_RAW | DLT_RAW_ON_OPENBSD => Ok((Layer::Ip, frame)),
        ATM_RFC1483 | ATM_CLIP | DLT_ATM_RFC1483 => Ok((Layer::Llc, frame)),
        LINUX_SLL => SLL_HEADER.pass(frame),
        LINUX_SLL2 => SLL2_HEADER.pass(frame),
        MPLS => Ok((Layer::Mpls, frame)),
        NFLOG => nflog(frame),
        PFLOG => pflog(frame),
        JUNIPER_ETHER | JUNIPER_PPPOE => juniper(frame, Some(Layer::Ethernet)),
        JUNIPER_PPP | JUNIPER_CHDLC => match juniper(frame, Some(Layer::Ppp))? {
            (Layer::Ppp, line) => serial_line(line, Ok((Layer::Ppp, line))),
            without_link => Ok(without_link),
        },
        other if OTHER_JUNIPER.contains(&other) => juniper(frame, None),
        _ => Err(Skip::UnknownLink),
    }
}

/// Picks the framing of a serial line, which may be PPP's or Cisco's whatever the link type says.
/// The first byte decides if it is an address of either; otherwise the result is `as_labelled`.
fn serial_line<'a>(frame: &'a [u8], as_labelled: Next<'a>) -> Next<'a> {
    const CISCO_UNICAST: u8 = 0x0F;
    const CISCO_BROADCAST: u8 = 0x8F;
    match byte(frame, 0)? {
        CISCO_UNICAST | CISCO_BROADCAST => CISCO_HDLC.pass(frame),
        address if address == PPP_FRAMING[0] => Ok((Layer::Ppp, frame)),
        _ => as_labelled,
    }
}

/// Returns the link type and the frame inside a PPI or PKTAP header, which only describes a frame
/// of another link type. Any other frame is returned as it is.
pub fn unwrapped(link: LinkType, frame: &[u8]) -> Result<(LinkType, &[u8]), Skip> {
    const PPI_LENGTH_AT: usize = 2;
    const PPI_LINK_AT: usize = 4;
    const PKTAP_LENGTH_AT: usize = 0;
    const PKTAP_KIND_AT: usize = 4;
    const PKTAP_LINK_AT: usize = 8;
    const PKTAP_PACKET: [u8; 4] = [1, 0, 0, 0];
    // The fields are little-endian, and no value needs more than 16 bits.
    let number = |at| field(frame, at).map(u16::from_le_bytes);
    let (length_at, link_at) = match link.0 {
        link_type::PPI => (PPI_LENGTH_AT, PPI_LINK_AT),
        link_type::PKTAP | link_type::DLT_PKTAP_ON_MACOS
            if field(frame, PKTAP_KIND_AT) == Ok(PKTAP_PACKET) =>
        {
            (PKTAP_LENGTH_AT, PKTAP_LINK_AT)
        }
        _ => return Ok((link, frame)),
    };
    Ok((LinkType(number(link_at)?), after(frame, number(length_at)?.into())?))
}

/// Passes the header of pf, the BSDs' firewall. The header grows from version to version, and its
/// first byte is its length without padding.
fn pflog(frame: &[u8]) -> Next<'_> {
    Ok((Layer::Ip, after(frame, usize::from(byte(frame, 0)?).next_multiple_of(4))?))
}

/// Passes the header of Junos: a magic number, flags, and perhaps extensions.
///
/// The frame that follows starts with the layer `own`, which is `None` for a link that vate cannot
/// read. In the router's own traffic, a protocol number stands in place of the link's header.
fn juniper(frame: &[u8], own: Option<Layer>) -> Next<'_> {
    const MAGIC: [u8; 3] = *b"MGC";
    const HEADER: usize = 4;
    const LACKS_LINK: u8 = 0x02;
    const HAS_EXTENSIONS: u8 = 0x80;
    const PROTOCOL: usize = 4;
    /// Junos's numbers for IPv4 and IPv6, each either plain or just out of MPLS.
    const IP_PROTOCOLS: [u8; 4] = [2, 3, 6, 7];
    const MPLS_PROTOCOLS: [u8; 3] = [4, 5, 8];
    if field(frame, 0)? != MAGIC {
        return Err(Skip::UnknownLink);
    }
    let flags = byte(frame, MAGIC.len())?;
    let mut rest = after(frame, HEADER)?;
    if flags & HAS_EXTENSIONS != 0 {
        rest = after(rest, size_of::<u16>() + usize::from(be16(rest, 0)?))?;
    }
    if flags & LACKS_LINK == 0 {
        return Ok((own.ok_or(Skip::UnknownLink)?, rest));
    }
    // The number is in the router's byte order and below 256, so it is in the first or the last
    // byte.
    let [first, .., last] = field::<PROTOCOL>(rest, 0)?;
    match first | last {
        protocol if IP_PROTOCOLS.contains(&protocol) => Ok((Layer::Ip, after(rest, PROTOCOL)?)),
        protocol if MPLS_PROTOCOLS.contains(&protocol) => Ok((Layer::Mpls, after(rest, PROTOCOL)?)),
        _ => Err(Skip::NotIp),
    }
}

/// Passes BSD's loopback header: an address family, in the byte order of the capturing machine.
fn loopback(frame: &[u8]) -> Next<'_> {
    const HEADER: usize = 4;
    /// AF_INET; then AF_INET6 on Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS.
    const IP_FAMILIES: [u8; 6] = [2, 10, 23, 24, 28, 30];
    /// EtherTypes start at 0x0600.
    const LEAST_ETHER_TYPE: u8 = 0x06;
    match field::<HEADER>(frame, 0)? {
        [family, 0, 0, 0] | [0, 0, 0, family] if IP_FAMILIES.contains(&family) => {
            Ok((Layer::Ip, after(frame, HEADER)?))
        }
        // Some systems put a serial line's header, or a bare EtherType, in place of the family.
        header if header.starts_with(&PPP_FRAMING) => Ok((Layer::Ppp, frame)),
        [_, _, LEAST_ETHER_TYPE..=u8::MAX, _] => CISCO_HDLC.pass(frame),
        _ => Err(Skip::NotIp),
    }
}

/// Finds the packet in a record of Netfilter's log, as tcpdump.org describes it.
///
/// A record is a list of attributes in the capturing machine's byte order, one of which is the
/// packet. Each attribute starts with its length and its type, of two bytes each.
fn nflog(frame: &[u8]) -> Next<'_> {
    const HEADER: usize = 4;
    const ATTRIBUTE_HEADER: usize = 4;
    const TYPE_AT: usize = 2;
    const NFULA_PACKET_HDR: u8 = 1;
    const NFULA_PAYLOAD: u8 = 9;
    let mut attributes = after(frame, HEADER)?;
    let mut layer = Layer::Ip;
    // Every attribute's type is below 256, so the first one shows the byte order.
    let is_big_endian = byte(attributes, TYPE_AT)? == 0;
    while !attributes.is_empty() {
        let (length, kind) = match field::<ATTRIBUTE_HEADER>(attributes, 0)? {
            [high, low, _, kind] if is_big_endian => (u16::from_be_bytes([high, low]), kind),
            [low, high, kind, _] => (u16::from_le_bytes([low, high]), kind),
        };
        let length = usize::from(length);
        let value = after(attributes, ATTRIBUTE_HEADER)?;
        match kind {
            NFULA_PAYLOAD => return Ok((layer, value)),
            NFULA_PACKET_HDR if be16(value, 0)? != 0 => layer = Layer::EtherType(be16(value, 0)?),
            _ if length < ATTRIBUTE_HEADER => return Err(Skip::Malformed),
            _ => {}
        }
        attributes = after(attributes, length.max(ATTRIBUTE_HEADER).next_multiple_of(4))?;
    }
    Err(Skip::NotIp)
}
