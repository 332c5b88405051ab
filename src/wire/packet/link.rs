//! Everything below IP: link headers, VLAN tags, MPLS and PPPoE.

use super::ip::Ip;
use super::{Layer, LinkType, Next, Skip, after, be16, field};

/// The most headers before an IP header. Each VLAN tag and each MPLS label is one.
const MAX_LAYERS: usize = 32;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86DD;
const VLAN_TAGS: [u16; 5] = [0x8100, 0x88A8, 0x9100, 0x9200, 0x9300];
const MPLS: [u16; 2] = [0x8847, 0x8848];
const PPPOE_SESSION: u16 = 0x8864;
/// GRE's and Geneve's names for a whole Ethernet frame, and for PPP.
const BRIDGED_ETHERNET: u16 = 0x6558;
const PPP: u16 = 0x880B;
/// Up to this, the field is an 802.3 length, and LLC follows.
const LONGEST_802_3: u16 = 1500;

/// Passes a capture's own link header.
pub fn first_layer(link: LinkType, frame: &[u8]) -> Next<'_> {
    match link.0 {
        1 => Ok((Layer::Ethernet, frame)),
        0 | 108 => loopback(frame),
        // A serial line has either PPP's or Cisco's framing; Cisco's addresses are 0x0F and 0x8F.
        9 | 50 | 104 | 112 => match field(frame, 0)? {
            [0x0F | 0x8F] => typed(frame, 2, 4),
            [0xFF] => Ok((Layer::Ppp, frame)),
            _ if matches!(link.0, 104 | 112) => typed(frame, 2, 4),
            _ => Ok((Layer::Ppp, frame)),
        },
        51 => Ok((Layer::EtherType(PPPOE_SESSION), frame)),
        // PPP behind a byte for the direction.
        204 => Ok((Layer::Ppp, after(frame, 1)?)),
        12 | 14 | 101 | 228 | 229 => Ok((Layer::Ip, frame)),
        // LLC/SNAP with nothing before it.
        11 | 100 | 106 => Ok((Layer::Llc, frame)),
        113 => typed(frame, 14, 16),
        276 => typed(frame, 0, 20),
        219 => Ok((Layer::Mpls, frame)),
        239 => nflog(frame),
        _ => Err(Skip::UnknownLink),
    }
}

/// Peels layers until one is IP.
#[inline]
pub fn find_ip(first: Next<'_>) -> Result<Ip<'_>, Skip> {
    let (mut layer, mut bytes) = first?;
    for _ in 0..MAX_LAYERS {
        (layer, bytes) = match layer {
            Layer::Ip | Layer::EtherType(IPV4) => return Ip::either(bytes),
            Layer::Ipv6 | Layer::EtherType(IPV6) => return Ip::v6(bytes),
            Layer::Ethernet => typed(bytes, 12, 14)?,
            Layer::EtherType(ether_type) => behind(ether_type, bytes)?,
            Layer::Llc => llc(bytes)?,
            Layer::Mpls => mpls(bytes)?,
            Layer::Ppp => ppp(bytes)?,
        };
    }
    Err(Skip::TooDeep)
}

/// A header of `length` bytes with an EtherType at `type_at`.
#[inline]
pub fn typed(bytes: &[u8], type_at: usize, length: usize) -> Next<'_> {
    Ok((Layer::EtherType(be16(bytes, type_at)?), after(bytes, length)?))
}

fn behind(ether_type: u16, bytes: &[u8]) -> Next<'_> {
    match ether_type {
        _ if VLAN_TAGS.contains(&ether_type) => typed(bytes, 2, 4),
        _ if MPLS.contains(&ether_type) => Ok((Layer::Mpls, bytes)),
        PPPOE_SESSION => Ok((Layer::Ppp, after(bytes, 6)?)),
        BRIDGED_ETHERNET => Ok((Layer::Ethernet, bytes)),
        PPP => Ok((Layer::Ppp, bytes)),
        ..=LONGEST_802_3 => Ok((Layer::Llc, bytes)),
        _ => Err(Skip::NotIp),
    }
}

fn llc(bytes: &[u8]) -> Next<'_> {
    match bytes {
        // SNAP, with either of the two OUIs after which an EtherType follows.
        [0xAA, 0xAA, 0x03, 0, 0, 0 | 0xF8, ..] => typed(bytes, 6, 8),
        [0x06, _, 0x03, rest @ ..] => Ok((Layer::Ip, rest)),
        _ => Err(Skip::NotIp),
    }
}

fn ppp(bytes: &[u8]) -> Next<'_> {
    // Address and control may be left out, and so may a protocol's leading zero.
    let bytes = bytes.strip_prefix(&[0xFF, 0x03]).unwrap_or(bytes);
    match bytes {
        [0x21, rest @ ..] | [0, 0x21, rest @ ..] => Ok((Layer::Ip, rest)),
        [0x57, rest @ ..] | [0, 0x57, rest @ ..] => Ok((Layer::Ipv6, rest)),
        [0x02, 0x81 | 0x83, rest @ ..] => Ok((Layer::Mpls, rest)),
        [] | [_] => Err(Skip::Truncated),
        _ => Err(Skip::NotIp),
    }
}

/// One label. MPLS does not say what its last label carries, so that is told from the bytes.
fn mpls(bytes: &[u8]) -> Next<'_> {
    let ([_, _, flags, _], payload) = (field(bytes, 0)?, after(bytes, 4)?);
    if flags & 1 == 0 {
        return Ok((Layer::Mpls, payload));
    }
    // A pseudowire without a control word starts with a MAC address, whose first digit may be any.
    let [first] = field(payload, 0)?;
    Ok(match first >> 4 {
        4 | 6 if is_whole_ip(payload) || !is_ethernet(payload) => (Layer::Ip, payload),
        0 if is_ethernet(after(payload, 4)?) || !is_ethernet(payload) => {
            (Layer::Ethernet, after(payload, 4)?)
        }
        _ => (Layer::Ethernet, payload),
    })
}

/// Whether the bytes prove to be IP: by IPv4's checksum, or by IPv6's length.
fn is_whole_ip(bytes: &[u8]) -> bool {
    let header = bytes.first().and_then(|first| bytes.get(..usize::from(first & 15) * 4));
    let words = header
        .unwrap_or_default()
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from(u16::from_be_bytes(word)));
    match bytes.first().map(|first| first >> 4) {
        Some(4) => words.len() >= 10 && words.sum::<u32>().is_multiple_of(0xFFFF),
        _ => be16(bytes, 4).is_ok_and(|length| usize::from(length) + 40 == bytes.len()),
    }
}

/// Whether the bytes look like an Ethernet frame that leads to IP, through up to three tags.
fn is_ethernet(bytes: &[u8]) -> bool {
    let is_tag =
        |&at: &usize| be16(bytes, at).is_ok_and(|ether_type| VLAN_TAGS.contains(&ether_type));
    let at = 12 + 4 * (12..24).step_by(4).take_while(is_tag).count();
    matches!(
        (be16(bytes, at), field(bytes, at + 2)),
        (Ok(IPV4), Ok([0x45..=0x4F, _]))
            | (Ok(IPV6), Ok([0x60..=0x6F, _]))
            | (Ok(PPPOE_SESSION), Ok([0x11, 0]))
    )
}

/// BSD loopback: an address family, in the byte order of the machine that captured it.
fn loopback(frame: &[u8]) -> Next<'_> {
    match field(frame, 0)? {
        [family, 0, 0, 0] | [0, 0, 0, family] if matches!(family, 2 | 10 | 23 | 24 | 28 | 30) => {
            Ok((Layer::Ip, after(frame, 4)?))
        }
        // Some systems put a serial line's header, or a bare EtherType, in its place.
        [0xFF, 0x03, _, _] => Ok((Layer::Ppp, frame)),
        [_, _, 0x06..=0xFF, _] => typed(frame, 2, 4),
        _ => Err(Skip::NotIp),
    }
}

/// Netfilter's log: attributes in the capturing machine's byte order, one of them the packet.
fn nflog(frame: &[u8]) -> Next<'_> {
    const PACKET_HEADER: u8 = 1;
    const PAYLOAD: u8 = 9;
    let (mut attributes, mut layer) = (after(frame, 4)?, Layer::Ip);
    // Every attribute's type is below 256, so the first one shows the byte order.
    let big_endian = field(attributes, 2)? == [0];
    while !attributes.is_empty() {
        let (length, kind) = match field(attributes, 0)? {
            [high, low, _, kind] if big_endian => (u16::from_be_bytes([high, low]), kind),
            [low, high, kind, _] => (u16::from_le_bytes([low, high]), kind),
        };
        match kind {
            PAYLOAD => return Ok((layer, after(attributes, 4)?)),
            PACKET_HEADER if be16(attributes, 4)? != 0 => {
                layer = Layer::EtherType(be16(attributes, 4)?);
            }
            _ if length < 4 => return Err(Skip::Malformed),
            _ => {}
        }
        attributes = after(attributes, usize::from(length).max(4).next_multiple_of(4))?;
    }
    Err(Skip::NotIp)
}
