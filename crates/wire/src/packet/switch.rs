//! The headers that switches put between Ethernet's addresses and IP. Each starts just behind its
//! own EtherType.

use super::numbers::ether_type::*;
use super::typed::Typed;
use super::{Layer, Next, Skip, after, be16, byte};

/// Cisco's tag for fabric extenders: four bytes that name virtual interfaces.
const VN_TAG_HEADER: Typed = Typed { type_at: 4, length: 6 };
/// The standard successor of the VN-Tag (IEEE 802.1BR, clause 7.5).
const E_TAG_HEADER: Typed = Typed { type_at: 6, length: 8 };
/// Cisco's metadata: a version, a length, an option's type and the security group tag
/// (draft-smith-kandula-sxp, appendix A).
const CISCO_METADATA_HEADER: Typed = Typed { type_at: 6, length: 8 };
/// The length of FabricPath's forwarding tag and time to live, which a whole frame follows.
const FABRICPATH_TAG: usize = 2;
/// The length of a backbone bridge's flags and service number, which the customer's frame follows
/// (IEEE 802.1Q, clause 9.7).
const PBB_TAG: usize = 4;

/// Passes the header that `ether_type` names. Fails with [`Skip::NotIp`] if it is no switch's.
pub fn pass(ether_type: u16, bytes: &[u8]) -> Next<'_> {
    match ether_type {
        VN_TAG => VN_TAG_HEADER.pass(bytes),
        E_TAG => E_TAG_HEADER.pass(bytes),
        CISCO_METADATA => CISCO_METADATA_HEADER.pass(bytes),
        FABRICPATH => Ok((Layer::Ethernet, after(bytes, FABRICPATH_TAG)?)),
        PBB => Ok((Layer::Ethernet, after(bytes, PBB_TAG)?)),
        ARISTA => arista(bytes),
        MACSEC => macsec(bytes),
        NSH => nsh(bytes),
        _ => Err(Skip::NotIp),
    }
}

/// Passes Arista's header: a subtype, a version and a timestamp. One digit of the version gives the
/// timestamp's length.
fn arista(bytes: &[u8]) -> Next<'_> {
    const TIMESTAMP: u16 = 1;
    const VERSION_AT: usize = 2;
    const FORMAT: u16 = 0x00F0;
    const OF_64_BITS: u16 = 0x0010;
    const OF_48_BITS: u16 = 0x0020;
    let type_at = match (be16(bytes, 0)?, be16(bytes, VERSION_AT)? & FORMAT) {
        (TIMESTAMP, OF_64_BITS) => 12,
        (TIMESTAMP, OF_48_BITS) => 10,
        _ => return Err(Skip::NotIp),
    };
    Typed::ending_with_type_at(type_at).pass(bytes)
}

/// Passes MACsec's tag (IEEE 802.1AE, clause 9): flags, a short length, a packet number, and
/// perhaps a channel's name. An encrypted frame is skipped.
fn macsec(bytes: &[u8]) -> Next<'_> {
    const NAMES_CHANNEL: u8 = 0x20;
    const IS_ENCRYPTED: u8 = 0x08;
    const TAG: usize = 6;
    const CHANNEL: usize = 8;
    let flags = byte(bytes, 0)?;
    if flags & IS_ENCRYPTED != 0 {
        return Err(Skip::NotIp);
    }
    Typed::ending_with_type_at(if flags & NAMES_CHANNEL == 0 { TAG } else { TAG + CHANNEL })
        .pass(bytes)
}

/// Passes a Network Service Header (RFC 8300, section 2.2), whose length is in words of four bytes
/// and includes its metadata.
fn nsh(bytes: &[u8]) -> Next<'_> {
    const LENGTH_AT: usize = 1;
    const LENGTH_BITS: u8 = 0x3F;
    const NEXT_PROTOCOL_AT: usize = 3;
    let words = usize::from(byte(bytes, LENGTH_AT)? & LENGTH_BITS);
    Ok((next_protocol(byte(bytes, NEXT_PROTOCOL_AT)?)?, after(bytes, 4 * words)?))
}

/// Returns the layer for a number of IANA's registry "NSH Next Protocol", which VXLAN-GPE shares.
pub fn next_protocol(number: u8) -> Result<Layer, Skip> {
    const NEXT_IPV4: u8 = 1;
    const NEXT_IPV6: u8 = 2;
    const NEXT_ETHERNET: u8 = 3;
    const NEXT_NSH: u8 = 4;
    const NEXT_MPLS: u8 = 5;
    match number {
        NEXT_IPV4 | NEXT_IPV6 => Ok(Layer::Ip),
        NEXT_ETHERNET => Ok(Layer::Ethernet),
        NEXT_NSH => Ok(Layer::EtherType(NSH)),
        NEXT_MPLS => Ok(Layer::Mpls),
        _ => Err(Skip::NotIp),
    }
}
