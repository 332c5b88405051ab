//! What lies below IP on a wire: Ethernet, VLAN tags, MPLS and PPPoE.

use super::ip::{Ip, v4, v6};
use super::numbers::ether_type;
use super::typed::Typed;
use super::{Layer, Next, Skip, after, be16, byte, field, switch};

/// The most headers before an IP header. Each VLAN tag and each MPLS label is one.
const MAX_LAYERS: usize = 32;

/// Two addresses and an EtherType (IEEE 802.3, clause 3.1.1).
pub const ETHERNET_HEADER: Typed = Typed { type_at: 12, length: 14 };
/// What follows a VLAN tag's own EtherType (IEEE 802.1Q, clause 9).
pub const VLAN_TAG: Typed = Typed { type_at: 2, length: 4 };
/// LLC's three bytes, an OUI and an EtherType (RFC 1042).
const LLC_SNAP: Typed = Typed { type_at: 6, length: 8 };

/// The length of PPPoE's header (RFC 2516, section 4).
const PPPOE_HEADER: usize = 6;
/// The address and the control byte of PPP in HDLC-like framing (RFC 1662, section 3.1).
pub const PPP_FRAMING: [u8; 2] = [0xFF, 0x03];

/// Peels layers, starting with `first`, until one is IP, and returns that header.
#[inline]
pub fn find_ip(first: Next<'_>) -> Result<Ip<'_>, Skip> {
    peel(first, |_| {})
}

/// Finds the IP header as [`find_ip`] does, and calls `passed` with each EtherType on the way other
/// than IP's own.
#[inline]
pub fn peel(first: Next<'_>, mut passed: impl FnMut(u16)) -> Result<Ip<'_>, Skip> {
    let (mut layer, mut bytes) = first?;
    for _ in 0..MAX_LAYERS {
        (layer, bytes) = match layer {
            Layer::Ip | Layer::EtherType(ether_type::IPV4) => return Ip::either(bytes),
            Layer::Ipv6 | Layer::EtherType(ether_type::IPV6) => return Ip::v6(bytes),
            Layer::Ethernet => ETHERNET_HEADER.pass(bytes)?,
            Layer::EtherType(number) => {
                passed(number);
                behind_ether_type(number, bytes)?
            }
            Layer::Llc => llc(bytes)?,
            Layer::Mpls => mpls(bytes)?,
            Layer::Ppp => ppp(bytes)?,
        };
    }
    Err(Skip::TooDeep)
}

/// Returns the next layer of the `bytes` that follow the EtherType `number`, which is not IP's.
fn behind_ether_type(number: u16, bytes: &[u8]) -> Next<'_> {
    use ether_type::*;
    match number {
        _ if VLAN_TAGS.contains(&number) => VLAN_TAG.pass(bytes),
        MPLS_UNICAST | MPLS_MULTICAST => Ok((Layer::Mpls, bytes)),
        PPPOE_SESSION => Ok((Layer::Ppp, after(bytes, PPPOE_HEADER)?)),
        BRIDGED_ETHERNET => Ok((Layer::Ethernet, bytes)),
        PPP => Ok((Layer::Ppp, bytes)),
        ..=LONGEST_802_3 => Ok((Layer::Llc, bytes)),
        _ => switch::pass(number, bytes),
    }
}

/// Passes an LLC header (IEEE 802.2): a destination and a source access point, and a control byte.
fn llc(bytes: &[u8]) -> Next<'_> {
    const SNAP_SAP: u8 = 0xAA;
    const IP_SAP: u8 = 0x06;
    const UNNUMBERED: u8 = 0x03;
    /// An EtherType follows the OUI 00-00-00, and IEEE 802.1H's 00-00-F8.
    const BRIDGE_TUNNEL: u8 = 0xF8;
    match bytes {
        [SNAP_SAP, SNAP_SAP, UNNUMBERED, 0, 0, 0 | BRIDGE_TUNNEL, ..] => LLC_SNAP.pass(bytes),
        [IP_SAP, _, UNNUMBERED, rest @ ..] => Ok((Layer::Ip, rest)),
        _ => Err(Skip::NotIp),
    }
}

/// Passes a PPP header (RFC 1661). The framing may be left out, and so may the protocol number's
/// leading zero (section 6.5).
fn ppp(bytes: &[u8]) -> Next<'_> {
    const IPV4: u8 = 0x21;
    const IPV6: u8 = 0x57;
    /// MPLS is 0x0281, and 0x0283 for multicast (RFC 3032, section 4.3).
    const MPLS_HIGH: u8 = 0x02;
    const MPLS_UNICAST: u8 = 0x81;
    const MPLS_MULTICAST: u8 = 0x83;
    match bytes.strip_prefix(&PPP_FRAMING).unwrap_or(bytes) {
        [IPV4, rest @ ..] | [0, IPV4, rest @ ..] => Ok((Layer::Ip, rest)),
        [IPV6, rest @ ..] | [0, IPV6, rest @ ..] => Ok((Layer::Ipv6, rest)),
        [MPLS_HIGH, MPLS_UNICAST | MPLS_MULTICAST, rest @ ..] => Ok((Layer::Mpls, rest)),
        [] | [_] => Err(Skip::Truncated),
        _ => Err(Skip::NotIp),
    }
}

/// Passes one MPLS label (RFC 3032).
///
/// MPLS does not say what its last label carries, so that is guessed from the bytes: IP, or an
/// Ethernet pseudowire with or without a control word (RFC 4448 and RFC 4385).
fn mpls(bytes: &[u8]) -> Next<'_> {
    const LABEL: usize = 4;
    const FLAGS_AT: usize = 2;
    const BOTTOM_OF_STACK: u8 = 1;
    const CONTROL_WORD: usize = 4;
    let payload = after(bytes, LABEL)?;
    if byte(bytes, FLAGS_AT)? & BOTTOM_OF_STACK == 0 {
        return Ok((Layer::Mpls, payload));
    }
    // A control word starts with the digit 0. Without one a MAC address comes first, whose first
    // digit may be any.
    Ok(match byte(payload, 0)? >> 4 {
        4 | 6 if is_whole_ip(payload) || !is_ethernet(payload) => (Layer::Ip, payload),
        0 if is_ethernet(after(payload, CONTROL_WORD)?) || !is_ethernet(payload) => {
            (Layer::Ethernet, after(payload, CONTROL_WORD)?)
        }
        _ => (Layer::Ethernet, payload),
    })
}

/// Returns whether the bytes prove to be IP: by IPv4's checksum (RFC 1071), or by IPv6's length.
fn is_whole_ip(bytes: &[u8]) -> bool {
    let Ok(first) = byte(bytes, 0) else { return false };
    if first >> 4 != 4 {
        let stated = be16(bytes, v6::PAYLOAD_LENGTH);
        return stated.is_ok_and(|length| usize::from(length) + v6::HEADER == bytes.len());
    }
    let header = bytes.get(..v4::header_length(first)).unwrap_or_default();
    let words = header.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    header.len() >= v4::HEADER && words.sum::<u32>().is_multiple_of(0xFFFF)
}

/// Returns whether the bytes look like an Ethernet frame that leads to IP or PPPoE, through up to
/// three VLAN tags.
fn is_ethernet(bytes: &[u8]) -> bool {
    const MOST_TAGS: usize = 3;
    /// Version 1, type 1, and the code for session data.
    const PPPOE_SESSION_DATA: [u8; 2] = [0x11, 0];
    let type_at = |tags: usize| ETHERNET_HEADER.type_at + tags * VLAN_TAG.length;
    let is_tag = |&tags: &usize| {
        be16(bytes, type_at(tags)).is_ok_and(|number| ether_type::VLAN_TAGS.contains(&number))
    };
    let at = type_at((0..MOST_TAGS).take_while(is_tag).count());
    // An IP header starts with its version, and IPv4's with a length of five words or more.
    matches!(
        (be16(bytes, at), field(bytes, at + 2)),
        (Ok(ether_type::IPV4), Ok([0x45..=0x4F, _]))
            | (Ok(ether_type::IPV6), Ok([0x60..=0x6F, _]))
            | (Ok(ether_type::PPPOE_SESSION), Ok(PPPOE_SESSION_DATA))
    )
}
