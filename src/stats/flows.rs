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

    pub fn skipped_in_words(&self) -> String {
        let reasons: Vec<String> =
            self.skipped.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        reasons.join(", ")
    }
}
