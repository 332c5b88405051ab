//! The tunnels of `network.decapsulate`.

use super::ip::{Ip, Payload, UDP};
use super::link::{find_ip, typed};
use super::{Layer, MAX_TUNNELS, Next, Parser, Skip, after, be16, field};
use crate::config::Tunnel;

const IPV4: u8 = 4;
const IPV6: u8 = 41;
const GRE: u8 = 47;
/// What SRv6 calls an Ethernet frame.
const ETHERNET: u8 = 143;

/// Follows the listed tunnels inward. Where one shows no IP header, the header around it counts,
/// so that a flood cannot hide by aiming at a tunnel's port.
pub fn innermost<'a>(parser: Parser, mut ip: Ip<'a>) -> Result<Ip<'a>, Skip> {
    for _ in 0..=MAX_TUNNELS {
        let Ok(payload) = ip.payload() else { return Ok(ip) };
        ip = match find_ip(open(parser, payload)) {
            Ok(inner) => inner,
            Err(skip @ (Skip::TunnelFragment | Skip::TooDeep)) => return Err(skip),
            Err(_) => return Ok(ip),
        };
    }
    Err(Skip::TooDeep)
}

fn open(parser: Parser, Payload { protocol, bytes }: Payload<'_>) -> Next<'_> {
    let first_fragment = bytes.ok_or(Skip::TunnelFragment);
    match protocol {
        IPV4 | IPV6 if parser.opens(Tunnel::IpIp) => Ok((Layer::Ip, first_fragment?)),
        ETHERNET if parser.opens(Tunnel::IpIp) => Ok((Layer::Ethernet, first_fragment?)),
        GRE if parser.opens(Tunnel::Gre) || parser.opens(Tunnel::Erspan) => {
            gre(parser, first_fragment?)
        }
        // A later fragment has no ports, so nothing tells it from other UDP.
        UDP => udp(parser, bytes.ok_or(Skip::NotIp)?),
        _ => Err(Skip::NotIp),
    }
}

fn udp(parser: Parser, bytes: &[u8]) -> Next<'_> {
    let payload = after(bytes, 8);
    match be16(bytes, 2).map_err(|_| Skip::NotIp)? {
        // IANA's port, and the older one that Linux takes by default.
        4789 | 8472 if parser.opens(Tunnel::Vxlan) => Ok((Layer::Ethernet, after(payload?, 8)?)),
        4790 if parser.opens(Tunnel::Vxlan) => vxlan_gpe(payload?),
        6081 if parser.opens(Tunnel::Geneve) => geneve(payload?),
        2152 if parser.opens(Tunnel::Gtp) => gtp(payload?),
        4754 if parser.opens(Tunnel::Gre) => gre(parser, payload?),
        // Towards a station behind NAT, only the source port is GTP's.
        _ if parser.opens(Tunnel::Gtp) && be16(bytes, 0) == Ok(2152) => gtp(payload?),
        _ => Err(Skip::NotIp),
    }
}

/// RFC 2784 and 2890, and PPTP's version of RFC 2637.
fn gre(parser: Parser, bytes: &[u8]) -> Next<'_> {
    const CHECKSUM: u16 = 0x8000;
    const ROUTING: u16 = 0x4000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACKNOWLEDGEMENT: u16 = 0x0080;
    let (flags, protocol) = (be16(bytes, 0)?, be16(bytes, 2)?);
    let optional = match flags & (ROUTING | 7) {
        0 => CHECKSUM | KEY | SEQUENCE,
        1 => KEY | SEQUENCE | ACKNOWLEDGEMENT,
        _ => return Err(Skip::NotIp),
    };
    let payload = after(bytes, 4 + 4 * (flags & optional).count_ones() as usize);
    match protocol {
        0x88BE | 0x22EB if !parser.opens(Tunnel::Erspan) => Err(Skip::NotIp),
        // ERSPAN type I has no header, and is known by its lack of a sequence number.
        0x88BE if flags & SEQUENCE == 0 => Ok((Layer::Ethernet, payload?)),
        0x88BE => Ok((Layer::Ethernet, after(payload?, 8)?)),
        0x22EB => erspan_3(payload?),
        _ if parser.opens(Tunnel::Gre) => Ok((Layer::EtherType(protocol), payload?)),
        _ => Err(Skip::NotIp),
    }
}

fn erspan_3(bytes: &[u8]) -> Next<'_> {
    let flags = be16(bytes, 10)?;
    let (frame_type, has_subheader) = (flags >> 10 & 31, flags & 1 == 1);
    let payload = after(bytes, if has_subheader { 20 } else { 12 })?;
    match frame_type {
        0 => Ok((Layer::Ethernet, payload)),
        2 => Ok((Layer::Ip, payload)),
        _ => Err(Skip::NotIp),
    }
}

fn vxlan_gpe(bytes: &[u8]) -> Next<'_> {
    let layer = match field(bytes, 3)? {
        [1 | 2] => Layer::Ip,
        [0 | 3] => Layer::Ethernet,
        [5] => Layer::Mpls,
        _ => return Err(Skip::NotIp),
    };
    Ok((layer, after(bytes, 8)?))
}

/// RFC 8926.
fn geneve(bytes: &[u8]) -> Next<'_> {
    match field(bytes, 0)? {
        [option_words @ ..64] => typed(bytes, 2, 8 + 4 * usize::from(option_words)),
        _ => Err(Skip::NotIp),
    }
}

/// GTP-U version 1, of 3GPP TS 29.281.
fn gtp(bytes: &[u8]) -> Next<'_> {
    const MAX_EXTENSIONS: usize = 16;
    const USER_DATA: u8 = 255;
    let [flags @ 0x30..=0x3F, USER_DATA] = field(bytes, 0)? else { return Err(Skip::NotIp) };
    // Any of three flags adds four bytes; the last byte of a header names the next extension.
    let mut length = if flags & 7 == 0 { 8 } else { 12 };
    for _ in 0..=MAX_EXTENSIONS {
        if flags & 4 == 0 || field(bytes, length - 1)? == [0] {
            return Ok((Layer::Ip, after(bytes, length)?));
        }
        match field(bytes, length)? {
            [0] => return Err(Skip::Malformed),
            [words] => length += 4 * usize::from(words),
        }
    }
    Err(Skip::TooDeep)
}
