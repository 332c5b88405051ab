//! The counters of flow export. The API and the summary use these field names.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::support::time::Time;

/// The counters of all exporters at one moment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FlowTotals {
    pub exporters: Vec<ExporterTotals>,
    /// Datagrams that belong to no exporter, by reason.
    pub refused: BTreeMap<String, u64>,
    /// The latest sender that was refused because `flows.exporters` does not list it.
    pub last_stranger: Option<IpAddr>,
}

/// The counters of one exporter at one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct ExporterTotals {
    pub address: IpAddr,
    pub protocols: Vec<String>,
    /// The end of the last slice in which the exporter sent anything. `None` if only its templates
    /// are known.
    pub last_seen: Option<Time>,
    /// Whether it has sent nothing for far longer than is usual for it.
    #[serde(skip)]
    pub is_silent: bool,
    /// Whether all that it has sent for as long could not be read.
    #[serde(skip)]
    pub is_unreadable: bool,
    pub datagrams: u64,
    pub records: u64,
    /// The exporter's sampling intervals, where n means one packet in n. Empty if it has not said.
    pub sampling: BTreeSet<u32>,
    pub templates: usize,
    /// The bytes of data that wait for their template.
    pub held_bytes: usize,
    pub sequence_gaps: u64,
    /// The datagrams, sets and records that did not count, by reason. Only reasons that occurred
    /// appear.
    pub skipped: BTreeMap<String, u64>,
}

impl ExporterTotals {
    pub fn sampling_in_words(&self) -> String {
        let rates: Vec<String> = self.sampling.iter().map(u32::to_string).collect();
        if rates.is_empty() { "unknown".into() } else { format!("1 in {}", rates.join(", ")) }
    }

    /// Returns whether it has sent data, and all of that was skipped, or all that it has sent lately.
    pub fn is_all_skipped(&self) -> bool {
        if self.is_unreadable {
            return true;
        } else if self.records == 0 {
            return self.datagrams > 0 && self.skipped.values().sum::<u64>() >= self.datagrams;
        }
        let of_records = self.skipped.iter().filter(|(reason, _)| !is_of_whole_datagrams(reason));
        of_records.map(|(_, count)| count).sum::<u64>() >= self.records
    }

    pub fn skipped_in_words(&self) -> String {
        let reasons: Vec<String> =
            self.skipped.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        reasons.join(", ")
    }
}

/// Returns whether a reason in `skipped` counts datagrams, sets or templates, and not single records.
fn is_of_whole_datagrams(reason: &str) -> bool {
    ["_version", "_datagram", "_template", "_bytes"].iter().any(|end| reason.ends_with(end))
}
