//! The ways in which a record says when its flow began and ended. Only the time in between is used, so it
//! does not matter whether the exporter's clock is right.

/// What the two times count in. The names are those of IANA's registry of IPFIX elements.
#[derive(Clone, Copy)]
pub enum Clock {
    /// Milliseconds since the exporter started, in 32 bits that wrap: `flowStartSysUpTime`.
    Uptime,
    Millis,
    Seconds,
    /// NTP's format, with the seconds above 32 bits of fraction: `flowStartMicroseconds` and
    /// `flowStartNanoseconds` (RFC 7011, section 6.1.9).
    Ntp,
    /// Microseconds before the export: `flowStartDeltaMicroseconds`.
    MicrosBefore,
}

impl Clock {
    /// Returns the milliseconds from `start` to `end`, or 0 if the flow is said to end before it began.
    #[inline]
    pub fn millis_between(self, start: u64, end: u64) -> u64 {
        let ticks = end.saturating_sub(start);
        match self {
            Self::Uptime => u64::try_from(end.wrapping_sub(start) as i32).unwrap_or(0),
            Self::MicrosBefore => start.saturating_sub(end) / 1000,
            // A start of 0 is a field that was left empty, and not the year 1970 or 1900.
            _ if start == 0 => 0,
            Self::Millis => ticks,
            Self::Seconds => ticks.saturating_mul(1000),
            Self::Ntp => ((u128::from(ticks) * 1000) >> 32) as u64,
        }
    }
}
