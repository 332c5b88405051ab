//! What has come of flow export. These fields are those of the API and the summary.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::support::time::Time;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FlowTotals {
    pub exporters: Vec<ExporterTotals>,
    /// Datagrams that belong to no exporter, by reason.
    pub refused: BTreeMap<String, u64>,
    /// The last sender that `flows.exporters` lacks.
    pub last_stranger: Option<IpAddr>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ExporterTotals {
    pub address: IpAddr,
    pub protocols: Vec<String>,
    /// The end of the last slice in which it sent anything. `None` if only its templates are known.
    pub last_seen: Option<Time>,
    pub datagrams: u64,
    pub records: u64,
    /// One packet in so many. It is empty if the exporter has not said.
    pub sampling: BTreeSet<u32>,
    pub templates: usize,
    /// Of data that waits for its template.
    pub held_bytes: usize,
    pub sequence_gaps: u64,
    /// Only the reasons that occurred.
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
