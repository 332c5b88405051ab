//! What the appliance says: rows and alerts, and the ways to pass them on.

mod reporter;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize, Serializer};

use crate::alert::Event;
use crate::channel::Loss;
use crate::config::Config;
use crate::sketch::Host;
pub use reporter::Reporter;

/// The end of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Time {
    pub unix_millis: u64,
}

impl Time {
    pub fn end_of(slice: u64, config: &Config) -> Self {
        /// RFC 3339 has no year after 9999.
        const LATEST: u64 = 253_402_300_799_000;
        let millis = config.window.slice.0.as_millis() as u64;
        Self { unix_millis: slice.saturating_add(1).saturating_mul(millis).min(LATEST) }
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
        let since = humantime::parse_rfc3339(&text)?.duration_since(SystemTime::UNIX_EPOCH);
        Ok(Self { unix_millis: since.unwrap_or_default().as_millis() as u64 })
    }
}

/// A host as it is written: an address, with its length if it stands for a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(from = "crate::values::Prefix")]
pub struct HostName(pub ipnet::IpNet);

impl HostName {
    /// Any address of the host will do.
    pub fn of(Host { measure, address }: Host, config: &Config) -> Self {
        let length = config.measures[usize::from(measure)].host_prefix.of(address);
        Self(ipnet::IpNet::new_assert(address, length).trunc())
    }
}

impl From<crate::values::Prefix> for HostName {
    fn from(prefix: crate::values::Prefix) -> Self {
        Self(prefix.0)
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() {
            self.0.addr().fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

impl Serialize for HostName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// One host in one window. The fields are those of `jsonl` and `csv`, in their order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub time: Time,
    pub measure: Arc<str>,
    pub window: u32,
    pub host: HostName,
    pub count: u64,
    pub low: u64,
    pub high: Option<u64>,
    pub partial: bool,
}

impl Row {
    /// A leading apostrophe keeps a spreadsheet from running a name as a formula.
    pub fn for_spreadsheet(&self) -> Self {
        let name = crate::output::table::plain(&self.measure);
        let mark = if name.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
        Self { measure: format!("{mark}{name}").into(), ..self.clone() }
    }
}

/// Of rows in falling order, the first `most` of each measure and window.
pub fn largest(rows: &[Row], most: usize) -> impl Iterator<Item = &Row> {
    let mut taken = foldhash::HashMap::<_, usize>::default();
    rows.iter().filter(move |row| {
        let taken = taken.entry((&row.measure, row.window)).or_default();
        *taken += 1;
        *taken <= most
    })
}

/// The last slice that lacks packets, and the last that lacks many.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Losses {
    pub any: Option<u64>,
    pub heavy: Option<u64>,
    /// The last slice into which a late source's backlog fell, and how many slices that spanned.
    #[serde(skip)]
    pub backlog: Option<(u64, u64)>,
}

impl Losses {
    pub fn note(&mut self, loss: Loss, slice: u64) {
        self.any = self.any.max((loss >= Loss::Light).then_some(slice));
        self.heavy = self.heavy.max((loss == Loss::Heavy).then_some(slice));
    }

    pub fn note_backlog(&mut self, slice: u64, span: u64) {
        if span > 1 {
            let ongoing =
                self.backlog.filter(|(last, _)| last + 1 >= slice).map_or(0, |(_, span)| span);
            self.backlog = Some((slice, ongoing + span));
        }
    }

    pub fn later_by(self, slices: u64) -> Self {
        let later = |slice: Option<u64>| slice.map(|slice| slice + slices);
        Self { any: later(self.any), heavy: later(self.heavy), ..self }
    }
}

/// What is known of a slice apart from its counts.
#[derive(Clone, Copy)]
pub struct SliceStatus {
    pub slice: u64,
    pub time: Time,
    pub losses: Losses,
}

impl SliceStatus {
    fn covers(&self, slice: Option<u64>, window: u32) -> bool {
        slice.is_some_and(|slice| self.slice.saturating_sub(slice) < window.into())
    }

    pub fn is_partial(&self, window: u32) -> bool {
        self.covers(self.losses.any, window)
    }

    /// Whether the window holds the peers of a markedly longer time than its own.
    pub fn is_inflated(&self, window: u32) -> bool {
        self.losses.backlog.is_some_and(|(slice, span)| {
            self.covers(Some(slice), window) && span > u64::from(window) / 4
        })
    }

    pub fn has_heavy_loss(&self, window: u32) -> bool {
        self.covers(self.losses.heavy, window)
    }
}

/// Everything that the end of one slice has to say.
pub struct Report {
    /// As it was then.
    pub config: Arc<Config>,
    pub time: Time,
    /// By falling count.
    pub rows: Vec<Row>,
    pub events: Vec<Event>,
    /// The alerts that are open, as their starts.
    pub open: Vec<Event>,
    /// These four are of the longest window.
    pub partial: bool,
    pub pool_load: f64,
    pub overfull: bool,
    pub crowded: bool,
    /// Candidates that `report.max_hosts` left out, and alerts for which there was no room.
    pub cut: usize,
    pub unstarted: usize,
}
