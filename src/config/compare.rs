//! Finds the changes to a configuration that a reload cannot apply.

use toml::Table;

use super::Config;

impl Config {
    /// Returns the keys that differ in `new` and that a running appliance cannot change.
    pub fn needs_restart(&self, new: &Self) -> Vec<String> {
        // These tables can be reloaded, so their changes are masked with the old values.
        let mut new = Self {
            network: self.network.clone(),
            report: self.report.clone(),
            alerts: self.alerts.clone(),
            evidence: self.evidence.clone(),
            upstream: self.upstream.clone(),
            ..new.clone()
        };
        // A measure's `min` can be reloaded too, as `report.min` can.
        for (measure, old) in new.measures.iter_mut().zip(&self.measures) {
            measure.min = old.min;
        }
        let [old, new] = [self, &new].map(|config| Table::try_from(config).unwrap_or_default());
        let mut keys = Vec::new();
        differing(&old, &new, "", &mut keys);
        keys
    }
}

/// Appends to `keys` the dotted name of each key that differs. `path` is the name of the two tables
/// with a final dot, or empty at the root.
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
