//! What the appliance says: rows, and the ways to print them.

mod printer;
mod summary;
pub mod table;

use std::cmp::Reverse;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize, Serializer};

use crate::config::{Config, Lengths};
use crate::engine::{Estimate, Estimates};
use crate::sketch::Host;
pub use printer::{Format, Printer, Style};
pub use summary::Summary;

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
#[serde(from = "crate::config::Prefix")]
pub struct HostName(pub ipnet::IpNet);

impl HostName {
    /// Of the host that an address belongs to.
    pub fn new(address: IpAddr, lengths: Lengths) -> Self {
        let length = if address.is_ipv4() { lengths.v4 } else { lengths.v6 };
        Self(ipnet::IpNet::new_assert(address, length).trunc())
    }
}

impl From<crate::config::Prefix> for HostName {
    fn from(prefix: crate::config::Prefix) -> Self {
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

/// What is known of a slice apart from its counts.
#[derive(Clone, Copy)]
pub struct Moment {
    pub time: Time,
    /// Slices since the last one that lacks packets; 0 if this one does.
    pub since_loss: Option<u64>,
}

impl Moment {
    pub fn is_partial(&self, window: u32) -> bool {
        self.since_loss.is_some_and(|since| since < window.into())
    }
}

/// Everything that the end of one slice has to say.
#[derive(Clone, Debug)]
pub struct Report {
    pub time: Time,
    /// By falling count.
    pub rows: Vec<Row>,
    pub pool_load: f64,
    pub overfull: bool,
    /// Candidates that `report.max_hosts` left out.
    pub cut: usize,
}

/// Turns estimates into reports.
pub struct Reporter {
    config: Arc<Config>,
    names: Vec<Arc<str>>,
}

impl Reporter {
    pub fn new(config: Arc<Config>) -> Self {
        Self { names: config.measures.iter().map(|m| m.name.as_str().into()).collect(), config }
    }

    /// The count from which a host is of interest.
    pub fn threshold(&self, _host: Host) -> u64 {
        self.config.report.min.max(1)
    }

    pub fn row(&self, estimate: &Estimate, moment: Moment) -> Row {
        let Estimate { host, window, count } = *estimate;
        let measure = usize::from(host.measure);
        Row {
            time: moment.time,
            measure: self.names[measure].clone(),
            window,
            host: HostName::new(host.address, self.config.measures[measure].host_prefix),
            count: count.count,
            low: count.low,
            high: count.high,
            partial: moment.is_partial(window),
        }
    }

    pub fn report(&mut self, estimates: Estimates, moment: Moment) -> Report {
        let Estimates { mut counts, pool_load, overfull, cut } = estimates;
        let wanted = &self.config.report;
        counts.retain(|e| e.count.count >= wanted.min.max(1) && wanted.windows.contains(&e.window));
        counts.sort_unstable_by_key(|e| (Reverse(e.count.count), e.host, e.window));
        if wanted.top > 0 {
            let mut taken = foldhash::HashMap::<_, usize>::default();
            counts.retain(|estimate| {
                let taken = taken.entry((estimate.host.measure, estimate.window)).or_default();
                *taken += 1;
                *taken <= wanted.top
            });
        }
        let rows = counts.iter().map(|estimate| self.row(estimate, moment)).collect();
        Report { time: moment.time, rows, pool_load, overfull, cut }
    }
}
