//! What a gate needs of a packet beside its [`Transport`](super::Transport).

use super::field;
use super::numbers::protocol::{ICMP, ICMPV6, TCP};

/// Where a TCP header has its sequence number.
pub const SEQUENCE_AT: usize = 4;

/// TCP's sequence number, or what kind of message ICMP is. For other protocols it has no meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detail(pub u32);

impl Detail {
    /// ICMP that tells of a packet which could not be delivered (RFC 792, and RFC 4443, section 3).
    pub const ICMP_ERROR: Self = Self(1);
    /// Neighbour discovery that has passed no router, and so is not forged from afar (RFC 4861).
    pub const NEIGHBOUR_DISCOVERY: Self = Self(2);

    /// Returns the sequence number of a packet that is TCP.
    #[inline(always)]
    pub fn sequence(self) -> u32 {
        self.0
    }

    /// Reads the `bytes` behind an IP header. `hop_limit` is that of IPv6, and `None` for IPv4.
    pub(super) fn read(protocol: u8, bytes: &[u8], hop_limit: Option<u8>) -> Self {
        match (protocol, bytes.first(), hop_limit) {
            (TCP, ..) => Self(field(bytes, SEQUENCE_AT).map_or(0, u32::from_be_bytes)),
            (ICMP, Some(3 | 11 | 12), None) | (ICMPV6, Some(1..=4), Some(_)) => Self::ICMP_ERROR,
            (ICMPV6, Some(133..=137), Some(255)) => Self::NEIGHBOUR_DISCOVERY,
            _ => Self::default(),
        }
    }
}
