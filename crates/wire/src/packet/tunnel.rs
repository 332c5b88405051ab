//! The tunnels of `network.decapsulate`.

use super::ip::{Ip, Payload};
use super::link::find_ip;
use super::numbers::{ether_type, port, protocol};
use super::typed::Typed;
use super::{Layer, Next, Skip, Tunnel, TunnelKind, after, be16, byte, field, switch};

/// The most tunnels around a packet that counts.
const MAX_TUNNELS: usize = 8;

// RFC 768.
const SOURCE_PORT: usize = 0;
const DESTINATION_PORT: usize = 2;
const UDP_HEADER: usize = 8;

/// Follows the listed tunnels inward, and returns the innermost IP header, or `None` if there is none
/// inside `outer`. Where a tunnel shows no IP header, the header around it counts, so that a flood
/// cannot hide by aiming at a tunnel's port.
pub fn innermost<'a>(listed: &[Tunnel], outer: Ip<'a>) -> Result<Option<Ip<'a>>, Skip> {
    let mut innermost = None;
    for _ in 0..=MAX_TUNNELS {
        let Ok(payload) = innermost.unwrap_or(outer).payload() else { return Ok(innermost) };
        innermost = match find_ip(open(listed, payload)) {
            Ok(inner) => Some(inner),
            Err(skip @ (Skip::TunnelFragment | Skip::TooDeep)) => return Err(skip),
            Err(_) => return Ok(innermost),
        };
    }
    Err(Skip::TooDeep)
}

/// Returns the entry of `network.decapsulate` that would lead to an IP header inside this packet, if any would.
pub fn recognise(ip: Ip<'_>) -> Option<Tunnel> {
    let payload = ip.payload().ok()?;
    let udp = payload.bytes.filter(|_| payload.protocol == protocol::UDP).unwrap_or_default();
    let port = be16(udp, DESTINATION_PORT).ok().filter(|&port| port != 0);
    // On a port of its own, only a tunnel whose header proves something is recognised.
    let starts_as_vxlan = field(udp, UDP_HEADER) == Ok(VXLAN_FLAGS);
    let elsewhere = [TunnelKind::Tzsp, TunnelKind::Geneve, TunnelKind::Gtp, TunnelKind::Gre]
        .into_iter()
        .chain(starts_as_vxlan.then_some(TunnelKind::Vxlan))
        .filter_map(|kind| Some(Tunnel { kind, port: Some(port?) }));
    let mut candidates = TunnelKind::ALL.map(Tunnel::usual).into_iter().chain(elsewhere);
    candidates.find(|&tunnel| find_ip(open(&[tunnel], payload)).is_ok())
}

/// Passes the header of a listed tunnel. `TunnelSigns` must know every protocol and port that this
/// accepts, or the fast path would count the outer header.
fn open<'a>(listed: &[Tunnel], payload: Payload<'a>) -> Next<'a> {
    let opens = |kind| listed.contains(&Tunnel::usual(kind));
    let first_fragment = payload.bytes.ok_or(Skip::TunnelFragment);
    match payload.protocol {
        // RFC 2003, RFC 2473 and RFC 4213.
        protocol::IPV4 | protocol::IPV6 if opens(TunnelKind::IpIp) => {
            Ok((Layer::Ip, first_fragment?))
        }
        protocol::ETHERNET if opens(TunnelKind::IpIp) => Ok((Layer::Ethernet, first_fragment?)),
        protocol::GRE if opens(TunnelKind::Gre) || opens(TunnelKind::Erspan) => {
            gre(opens, first_fragment?)
        }
        // A later fragment has no ports, so nothing tells it from other UDP.
        protocol::UDP => udp(listed, payload.bytes.ok_or(Skip::NotIp)?),
        _ => Err(Skip::NotIp),
    }
}

fn udp<'a>(listed: &[Tunnel], bytes: &'a [u8]) -> Next<'a> {
    let destination = be16(bytes, DESTINATION_PORT).map_err(|_| Skip::NotIp)?;
    let source = be16(bytes, SOURCE_PORT)?;
    let has_port = |tunnel: &Tunnel, port: u16| match tunnel.port {
        Some(own) => own == port,
        None => tunnel.kind.usual_ports().contains(&port),
    };
    let named = listed.iter().find(|tunnel| tunnel.port == Some(destination));
    let usual = || listed.iter().find(|tunnel| has_port(tunnel, destination));
    // Towards a station behind NAT, only the source port is GTP's.
    let behind_nat = || listed.iter().find(|t| t.kind == TunnelKind::Gtp && has_port(t, source));
    let tunnel = named.or_else(usual).or_else(behind_nat).ok_or(Skip::NotIp)?;

    let payload = after(bytes, UDP_HEADER)?;
    match tunnel.kind {
        TunnelKind::Vxlan if destination == port::VXLAN_GPE => vxlan_gpe(payload),
        TunnelKind::Vxlan => Ok((Layer::Ethernet, after(payload, VXLAN_HEADER)?)),
        TunnelKind::Geneve => geneve(payload),
        TunnelKind::Gtp => gtp(payload),
        TunnelKind::Tzsp => tzsp(payload),
        // RFC 7510.
        TunnelKind::Mpls => Ok((Layer::Mpls, payload)),
        // RFC 8086.
        TunnelKind::Gre => {
            gre(|kind| kind == TunnelKind::Gre || listed.contains(&Tunnel::usual(kind)), payload)
        }
        TunnelKind::Erspan | TunnelKind::IpIp => Err(Skip::NotIp),
    }
}

/// Passes TZSP: a version, a type, an encapsulation, and tags up to one that ends them.
fn tzsp(bytes: &[u8]) -> Next<'_> {
    const MAX_TAGS: usize = 32;
    const VERSION: u8 = 1;
    const RECEIVED: u8 = 0;
    const TO_BE_SENT: u8 = 1;
    const ETHERNET: u8 = 1;
    const PADDING: u8 = 0;
    const END: u8 = 1;
    let [VERSION, RECEIVED | TO_BE_SENT, 0, ETHERNET, ref tags @ ..] = *bytes else {
        return Err(Skip::NotIp);
    };
    let mut tags = tags;
    for _ in 0..MAX_TAGS {
        tags = match tags {
            [END, frame @ ..] => return Ok((Layer::Ethernet, frame)),
            [PADDING, rest @ ..] => rest,
            [_, length, rest @ ..] => after(rest, usize::from(*length))?,
            _ => return Err(Skip::Truncated),
        };
    }
    Err(Skip::NotIp)
}

/// RFC 2784 and RFC 2890, and PPTP's version 1 of RFC 2637. Each flag adds a word to the header.
fn gre(opens: impl Fn(TunnelKind) -> bool, bytes: &[u8]) -> Next<'_> {
    const FLAGS_AT: usize = 0;
    const PROTOCOL_AT: usize = 2;
    const WORD: usize = 4;
    const CHECKSUM: u16 = 0x8000;
    const ROUTING: u16 = 0x4000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACKNOWLEDGEMENT: u16 = 0x0080;
    const VERSION: u16 = 0x0007;
    /// draft-foschiano-erspan, section 4.2.
    const ERSPAN_2_HEADER: usize = 8;

    let flags = be16(bytes, FLAGS_AT)?;
    let inner_protocol = be16(bytes, PROTOCOL_AT)?;
    let optional_words = match flags & (ROUTING | VERSION) {
        0 => CHECKSUM | KEY | SEQUENCE,
        1 => KEY | SEQUENCE | ACKNOWLEDGEMENT,
        _ => return Err(Skip::NotIp),
    };
    let payload = after(bytes, WORD * (1 + (flags & optional_words).count_ones() as usize));
    match inner_protocol {
        ether_type::ERSPAN_1_AND_2 | ether_type::ERSPAN_3 if !opens(TunnelKind::Erspan) => {
            Err(Skip::NotIp)
        }
        // ERSPAN type I has no header, and is known by its lack of a sequence number.
        ether_type::ERSPAN_1_AND_2 if flags & SEQUENCE == 0 => Ok((Layer::Ethernet, payload?)),
        ether_type::ERSPAN_1_AND_2 => Ok((Layer::Ethernet, after(payload?, ERSPAN_2_HEADER)?)),
        ether_type::ERSPAN_3 => erspan_3(payload?),
        _ if opens(TunnelKind::Gre) => Ok((Layer::EtherType(inner_protocol), payload?)),
        _ => Err(Skip::NotIp),
    }
}

/// draft-foschiano-erspan, section 4.3.
fn erspan_3(bytes: &[u8]) -> Next<'_> {
    const HEADER: usize = 12;
    const SUBHEADER: usize = 8;
    const FLAGS_AT: usize = 10;
    const HAS_SUBHEADER: u16 = 0x0001;
    const FRAME_TYPE: u16 = 0x7C00;
    const ETHERNET_FRAME: u16 = 0;
    const IP_PACKET: u16 = 2;

    let flags = be16(bytes, FLAGS_AT)?;
    let length = if flags & HAS_SUBHEADER == 0 { HEADER } else { HEADER + SUBHEADER };
    let payload = after(bytes, length)?;
    match (flags & FRAME_TYPE) >> FRAME_TYPE.trailing_zeros() {
        ETHERNET_FRAME => Ok((Layer::Ethernet, payload)),
        IP_PACKET => Ok((Layer::Ip, payload)),
        _ => Err(Skip::NotIp),
    }
}

/// RFC 7348, section 5.
const VXLAN_HEADER: usize = 8;
const VXLAN_FLAGS: [u8; 4] = [0x08, 0, 0, 0];

/// draft-ietf-nvo3-vxlan-gpe: VXLAN's header, with a byte that names what follows.
fn vxlan_gpe(bytes: &[u8]) -> Next<'_> {
    const NEXT_PROTOCOL_AT: usize = 3;
    const UNSTATED: u8 = 0;
    let layer = match byte(bytes, NEXT_PROTOCOL_AT)? {
        UNSTATED => Layer::Ethernet,
        number => switch::next_protocol(number)?,
    };
    Ok((layer, after(bytes, VXLAN_HEADER)?))
}

/// RFC 8926, section 3.4. The first byte has two bits of version, then the options' length in words.
fn geneve(bytes: &[u8]) -> Next<'_> {
    const HEADER: usize = 8;
    const PROTOCOL_AT: usize = 2;
    let first = byte(bytes, 0)?;
    if first >> 6 != 0 {
        return Err(Skip::NotIp);
    }
    Typed { type_at: PROTOCOL_AT, length: HEADER + 4 * usize::from(first) }.pass(bytes)
}

/// GTP-U (3GPP TS 29.281, clause 5).
fn gtp(bytes: &[u8]) -> Next<'_> {
    const MAX_EXTENSIONS: usize = 16;
    /// The top half of the flags: version 1, and GTP rather than GTP′.
    const VERSION_1: u8 = 0x3;
    const HAS_EXTENSION: u8 = 0x04;
    /// If any of these three flags is set, the header has all of their fields.
    const HAS_OPTIONAL_FIELDS: u8 = 0x07;
    const SHORT_HEADER: usize = 8;
    const LONG_HEADER: usize = 12;
    const USER_DATA: u8 = 255;

    let flags = byte(bytes, 0)?;
    let message_type = byte(bytes, 1)?;
    if flags >> 4 != VERSION_1 || message_type != USER_DATA {
        return Err(Skip::NotIp);
    }
    let mut length = if flags & HAS_OPTIONAL_FIELDS == 0 { SHORT_HEADER } else { LONG_HEADER };
    for _ in 0..=MAX_EXTENSIONS {
        // The last byte of a header names the next extension, whose first byte is its length.
        if flags & HAS_EXTENSION == 0 || byte(bytes, length - 1)? == 0 {
            return Ok((Layer::Ip, after(bytes, length)?));
        }
        match byte(bytes, length)? {
            0 => return Err(Skip::Malformed),
            words => length += 4 * usize::from(words),
        }
    }
    Err(Skip::TooDeep)
}
