//! Comparing configurations: for a reload, and for data that one wrote and another reads.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use toml::Table;

use super::{Config, Lengths};

/// Keys with their values, on which the meaning of some data depends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FormatSettings(BTreeMap<String, String>);

impl FormatSettings {
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.0.insert(key.into(), value.to_string());
        self
    }

    /// Says which key differs in `theirs`, and how.
    pub fn difference(&self, theirs: &Self) -> Option<String> {
        let key = self
            .0
            .keys()
            .chain(theirs.0.keys())
            .find(|key| self.0.get(*key) != theirs.0.get(*key))?;
        Some(match self.0.get(key).zip(theirs.0.get(key)) {
            Some((ours, theirs)) if key != "sketch.seed" => {
                format!("{key} is {ours} here and {theirs} there")
            }
            _ => format!("{key} differs"),
        })
    }
}

impl Config {
    /// What an item and its slice mean, apart from the seed.
    pub fn terms(&self) -> FormatSettings {
        let lengths = |Lengths { v4, v6 }| format!("/{v4} and /{v6}");
        let measures: Vec<String> = (self.measures.iter())
            .map(|m| {
                format!(
                    "{} by {} of {} hosts by {}",
                    m.count,
                    lengths(m.peer_prefix),
                    m.hosts,
                    lengths(m.host_prefix)
                )
            })
            .collect();
        FormatSettings(BTreeMap::new())
            .with("measure", measures.join("; "))
            .with("sketch.slots", self.sketch.slots)
            .with("sketch.tiers", self.sketch.tiers)
            .with("window.slice", format_args!("{} ms", self.window.slice.0.as_millis()))
    }

    /// The keys that differ in `new` and that a running appliance cannot change.
    pub fn needs_restart(&self, new: &Self) -> Vec<String> {
        let (network, report, alerts) =
            (self.network.clone(), self.report.clone(), self.alerts.clone());
        let new = Self { network, report, alerts, ..new.clone() };
        let [old, new] = [self, &new].map(|config| Table::try_from(config).unwrap_or_default());
        let mut keys = Vec::new();
        differing(&old, &new, "", &mut keys);
        keys
    }
}

fn differing(old: &Table, new: &Table, path: &str, keys: &mut Vec<String>) {
    for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(*key))) {
        match (old.get(key), new.get(key)) {
            (old, new) if old == new => {}
            (Some(toml::Value::Table(old)), Some(toml::Value::Table(new))) => {
                differing(old, new, &format!("{path}{key}."), keys)
            }
            _ => keys.push(format!("{path}{key}")),
        }
    }
}
