//! Slices and times.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize, Serializer};

/// The number of a slice. Slice n covers Unix time from n to n + 1 slice lengths.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Pod,
    Zeroable,
)]
#[repr(transparent)]
pub struct Slice(pub u64);

impl Slice {
    pub fn next(self) -> Self {
        self.plus(1)
    }

    pub fn plus(self, slices: u64) -> Self {
        Self(self.0.saturating_add(slices))
    }

    pub fn minus(self, slices: u64) -> Self {
        Self(self.0.saturating_sub(slices))
    }

    /// Returns the number of slices from `earlier` to this one, or 0 if this one is not later.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// Returns the number of slices from `other` to this one, which is negative if this one is
    /// earlier.
    pub fn signed_since(self, other: Self) -> i64 {
        self.0.wrapping_sub(other.0) as i64
    }
}

/// How long a slice is: a whole number of milliseconds, and at least one.
#[derive(Clone, Copy, Debug)]
pub struct SliceLength(pub Duration);

impl SliceLength {
    pub fn millis(self) -> u64 {
        self.0.as_millis() as u64
    }

    pub fn nanos(self) -> u64 {
        self.0.as_nanos() as u64
    }

    /// Returns how many whole slices fit in `span`.
    pub fn slices_in(self, span: Duration) -> u64 {
        (span.as_nanos() / self.0.as_nanos()) as u64
    }

    pub fn slice_at(self, time: Time) -> Slice {
        Slice(time.unix_millis / self.millis())
    }

    /// Returns the slice that the wall clock is in.
    pub fn slice_now(self) -> Slice {
        self.slice_at(Time::now())
    }

    /// Returns the time at which `slice` ends, capped at the end of the year 9999.
    pub fn end_of(self, slice: Slice) -> Time {
        /// RFC 3339 has no year after 9999.
        const LATEST: u64 = 253_402_300_799_000;
        Time { unix_millis: slice.next().0.saturating_mul(self.millis()).min(LATEST) }
    }
}

/// An instant by the wall clock, or by a capture's clock. It is written in the format of RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Time {
    pub unix_millis: u64,
}

impl Time {
    pub fn now() -> Self {
        Self::from(SystemTime::now())
    }

    pub fn plus(self, span: Duration) -> Self {
        Self { unix_millis: self.unix_millis.saturating_add(span.as_millis() as u64) }
    }

    /// Returns the time from `earlier` to this instant, or zero if this instant is not later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.unix_millis.saturating_sub(earlier.unix_millis))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { unix_millis: since_1970.as_millis() as u64 }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(self.unix_millis);
        match self.unix_millis % 1000 {
            0 => humantime::format_rfc3339_seconds(time).fmt(f),
            _ => humantime::format_rfc3339_millis(time).fmt(f),
        }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl TryFrom<String> for Time {
    type Error = humantime::TimestampError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        humantime::parse_rfc3339(&text).map(Self::from)
    }
}
