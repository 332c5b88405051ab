//! The elements of NetFlow v9 and IPFIX that vate reads, and what each means to it.

use super::clock::Clock;

/// The enterprise number that marks an element as being about the reverse direction (RFC 5103,
/// section 6.1).
const REVERSE_ENTERPRISE: u32 = 29305;

/// What a field means to vate.
///
/// Of several fields with one role, only the first is read, unless [`Role::may_repeat`] allows
/// more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    SourceV4,
    DestinationV4,
    /// The destination and its port after NAT.
    TranslatedV4,
    TranslatedPort,
    Protocol,
    SourcePort,
    DestinationPort,
    TcpFlags,
    IcmpTypeAndCode,
    IcmpType,
    Packets,
    Bytes,
    /// Counters that stand in where a record has nothing in the two above.
    OtherPackets,
    OtherBytes,
    ReversePackets,
    ReverseBytes,
    ReverseTcpFlags,
    /// The times of the flow's first and last packet, by each [`Clock`].
    StartUptime,
    EndUptime,
    StartMillis,
    EndMillis,
    StartSeconds,
    EndSeconds,
    StartNtp,
    EndNtp,
    StartBefore,
    EndBefore,
    /// How long the flow lasted.
    Millis,
    Micros,
    Sampler,
    /// What an options record is about, such as an interface.
    Scope,
    /// This role and the next five state the sampling rate, in one of four forms: 1 in n; n taken
    /// and then m passed over; n of m; or a probability.
    OneIn,
    PacketsTaken,
    PacketsPassedOver,
    SampleSize,
    Population,
    Probability,
    /// The roles from here on are not numbers, and have no place among a record's numbers.
    SourceV6,
    DestinationV6,
    TranslatedV6,
    EthernetFrame,
    IpPacket,
}

/// How many roles are numbers.
pub const NUMBERS: usize = Role::SourceV6 as usize;
/// The bits of the roles that state a sampling rate.
pub const RATE_ROLES: u64 = (1 << Role::SourceV6 as u32) - (1 << Role::OneIn as u32);

/// The pairs of roles that give a flow's start and end, the better ones first.
pub const TIMES: [(Clock, [Role; 2]); 5] = [
    (Clock::Millis, [Role::StartMillis, Role::EndMillis]),
    (Clock::Ntp, [Role::StartNtp, Role::EndNtp]),
    (Clock::Uptime, [Role::StartUptime, Role::EndUptime]),
    (Clock::MicrosBefore, [Role::StartBefore, Role::EndBefore]),
    (Clock::Seconds, [Role::StartSeconds, Role::EndSeconds]),
];

impl Role {
    /// Returns the role of an element, or `None` if vate does not read it. The numbers are from
    /// IANA's registry of IPFIX elements, which NetFlow v9 shares.
    pub fn of(enterprise: u32, element: u16) -> Option<Self> {
        Some(match (enterprise, element) {
            (0, 8) => Self::SourceV4,
            (0, 12) => Self::DestinationV4,
            (0, 27) => Self::SourceV6,
            (0, 28) => Self::DestinationV6,
            (0, 226) => Self::TranslatedV4,
            (0, 282) => Self::TranslatedV6,
            (0, 228) => Self::TranslatedPort,
            (0, 4) => Self::Protocol,
            (0, 7 | 180 | 182) => Self::SourcePort,
            (0, 11 | 181 | 183) => Self::DestinationPort,
            (0, 6) => Self::TcpFlags,
            (0, 32 | 139) => Self::IcmpTypeAndCode,
            (0, 176 | 178) => Self::IcmpType,
            // Each counter comes as a delta, as a total, or as a firewall's count for the
            // initiator.
            (0, 2 | 86 | 298) => Self::Packets,
            (0, 1 | 85 | 231) => Self::Bytes,
            // Elements 23 and 24, which v9 calls OUT_BYTES and OUT_PKTS, are not reverse counters:
            // they count the same direction on its way out. 352 and 353 include the link's headers.
            (0, 24 | 172) => Self::OtherPackets,
            (0, 23 | 171 | 352 | 353) => Self::OtherBytes,
            (REVERSE_ENTERPRISE, 2 | 86) | (0, 299) => Self::ReversePackets,
            (REVERSE_ENTERPRISE, 1 | 85) | (0, 232) => Self::ReverseBytes,
            (REVERSE_ENTERPRISE, 6) => Self::ReverseTcpFlags,
            (0, 22) => Self::StartUptime,
            (0, 21) => Self::EndUptime,
            (0, 152) => Self::StartMillis,
            (0, 153) => Self::EndMillis,
            (0, 150) => Self::StartSeconds,
            (0, 151) => Self::EndSeconds,
            (0, 154 | 156) => Self::StartNtp,
            (0, 155 | 157) => Self::EndNtp,
            (0, 158) => Self::StartBefore,
            (0, 159) => Self::EndBefore,
            (0, 161) => Self::Millis,
            (0, 162) => Self::Micros,
            (0, 48 | 302) => Self::Sampler,
            (0, 34 | 50) => Self::OneIn,
            (0, 305) => Self::PacketsTaken,
            (0, 306) => Self::PacketsPassedOver,
            (0, 309) => Self::SampleSize,
            (0, 310) => Self::Population,
            (0, 311) => Self::Probability,
            (0, 104 | 315) => Self::EthernetFrame,
            (0, 313) => Self::IpPacket,
            _ => return None,
        })
    }

    /// Returns whether a field of `length` bytes can be read in this role.
    pub fn can_have(self, length: u16) -> bool {
        match self {
            Self::SourceV4 | Self::DestinationV4 | Self::TranslatedV4 => length == 4,
            Self::SourceV6 | Self::DestinationV6 | Self::TranslatedV6 => length == 16,
            Self::Probability => length == 8,
            Self::EthernetFrame | Self::IpPacket => length > 0,
            _ => (1..=8).contains(&length),
        }
    }

    /// Returns whether later fields with this role are read too. A template may have such a field
    /// once for each protocol, and a record then leaves those of the other protocols at 0.
    pub fn may_repeat(self) -> bool {
        matches!(
            self,
            Self::SourcePort | Self::DestinationPort | Self::IcmpTypeAndCode | Self::IcmpType
        )
    }

    pub fn bit(self) -> u64 {
        1 << self as u32
    }
}
