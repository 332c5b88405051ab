//! The settings on which the meaning of stored or sent data depends.
//!
//! **Every string here is part of a format**, however much it reads like prose. The state file
//! holds these settings, a stream's description is their JSON, and each message bears a digest of
//! that. To reword one would set users' state files aside and split their clusters. A test pins the
//! bytes.

use std::collections::BTreeMap;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::dataplane::Measure;
use crate::support::time::SliceLength;
use crate::support::values::Lengths;

const MEASURES: &str = "measure";
const SLOTS: &str = "sketch.slots";
const TIERS: &str = "sketch.tiers";
const SLICE_LENGTH: &str = "window.slice";
const POOL_BITS: &str = "sketch.pool_bits";
const HAS_TAGS: &str = "sketch.tags";
const SLICES: &str = "window.slices";
const OWNED_PARTITIONS: &str = "cluster.owns";
const PARTITIONS: &str = "cluster.partitions";
const SEED: &str = "sketch.seed";
const SAMPLING: &str = "the sample, set by the lowest of report.min and the alerts' thresholds,";
/// The seed's digest is taken over this prefix, followed by the seed in decimal.
const SEED_PREFIX: &str = "vate seed ";

/// Settings by name, with their values as text. Data that was written under one set of them can be
/// read only under an equal set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FormatSettings(BTreeMap<String, String>);

impl FormatSettings {
    /// Returns the settings that decide what an item and its slice mean, apart from the seed.
    pub fn of_items(
        sketch: &sketch::Parameters,
        measures: &[Measure],
        slice_length: SliceLength,
    ) -> Self {
        let measures: Vec<String> = measures.iter().map(describe).collect();
        Self(BTreeMap::new())
            .with(MEASURES, measures.join("; "))
            .with(SLOTS, sketch.slots)
            .with(TIERS, sketch.tiers)
            .with(SLICE_LENGTH, format_args!("{} ms", slice_length.millis()))
    }

    /// Adds the settings that decide what a saved cell means. `has_tags` is the value of
    /// `sketch.tags`, even where only one tag fits.
    pub fn and_cells(self, sketch: &sketch::Parameters, has_tags: bool) -> Self {
        self.with(POOL_BITS, sketch.pool_bits).with(HAS_TAGS, has_tags).with(SLICES, sketch.slices)
    }

    /// Adds a collector's partitions, which decide the hosts that its state holds.
    pub fn and_owned(self, owned: &[u16], partitions: u16) -> Self {
        let owned: Vec<String> = owned.iter().map(u16::to_string).collect();
        self.with(OWNED_PARTITIONS, format_args!("[{}] of {partitions}", owned.join(", ")))
    }

    /// Adds the further settings on which a cluster's members must agree, apart from the seed.
    pub fn and_stream(self, partitions: u16, sampled_slots: u32) -> Self {
        self.with(PARTITIONS, partitions).with(SAMPLING, format_args!("{sampled_slots} slots"))
    }

    /// Adds a digest of the seed, which does not give the seed away.
    pub fn and_seed(self, seed: u64) -> Self {
        self.with(SEED, format_args!("{:016x}", short_digest(&format!("{SEED_PREFIX}{seed}"))))
    }

    fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.0.insert(key.into(), value.to_string());
        self
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a map of strings is valid JSON")
    }

    /// Returns the digest of these settings that each of a cluster's messages carries.
    pub fn digest(&self) -> u64 {
        short_digest(&self.to_json())
    }

    /// Describes the first key that differs in `theirs`, or returns `None` if all agree. The text
    /// is only for people, and is no part of a format.
    pub fn difference(&self, theirs: &Self) -> Option<String> {
        let mut keys = self.0.keys().chain(theirs.0.keys());
        let key = keys.find(|key| self.0.get(*key) != theirs.0.get(*key))?;
        Some(match (self.0.get(key), theirs.0.get(key)) {
            (Some(ours), Some(theirs)) if key != SEED => {
                format!("{key} is {ours} here and {theirs} there")
            }
            _ => format!("{key} differs"),
        })
    }
}

/// Returns the text that stands for a measure. The measure's name is left out, so it may change.
fn describe(measure: &Measure) -> String {
    let lengths = |lengths: Lengths| format!("/{} and /{}", lengths.v4, lengths.v6);
    let peers = lengths(measure.peer_prefix);
    let hosts = lengths(measure.host_prefix);
    let matching = measure.matching.as_ref().map(|matching| format!(" matching {matching}"));
    let matching = matching.unwrap_or_default();
    format!("{} by {peers} of {} hosts by {hosts}{matching}", measure.count, measure.hosts)
}

/// Returns the first 8 bytes of the text's SHA-256, as a little-endian number.
fn short_digest(text: &str) -> u64 {
    let whole = digest(&SHA256, text.as_bytes());
    u64::from_le_bytes(*whole.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn the_bytes_are_those_of_the_release() {
        let measures = "measure=[{count='peers'},{count='sources',hosts='outside'},{count='destinations'},\
            {count='flows',peer_prefix={v6=64}},{count='ports',host_prefix={v4=24}}]";
        let config = Config::with(&[measures, "state.file=state", "cluster.owns=[0,2]"]);
        let resolved = config.unwrap().resolve();
        let stream = resolved.cluster.unwrap().settings.and_seed(7);
        assert_eq!(
            stream.to_json(),
            include_str!("../../tests/fixtures/released/stream.json").trim()
        );
        let state = resolved.state.unwrap().settings;
        assert_eq!(
            state.to_json(),
            include_str!("../../tests/fixtures/released/state.json").trim()
        );
    }
}
