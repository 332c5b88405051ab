//! Settings that are valid but cost accuracy.

use super::{Config, Prefix};

/// With fewer, other hosts' noise is several times what the defaults let through.
const FEW_TAGS: u32 = 16;

impl Config {
    /// One warning for each such setting.
    pub fn advice(&self) -> Vec<String> {
        let mut advice = Vec::new();
        if Prefix::everything().iter().all(|all| self.network.inside.contains(all)) {
            advice.push(
                "network.inside is unset, so every peer loads the pool as a host too; \
                 list your own prefixes there"
                    .into(),
            );
        }
        let (slices, tags) = (self.window.slices, self.sketch.tag_count(self.window.slices));
        if self.sketch.tags && tags < FEW_TAGS {
            advice.push(format!(
                "window.slices = {slices} leaves few bits for tags ({tags} of them, where 300 \
                 slices leave {}), so small counts are noisier; use fewer and longer slices",
                self.sketch.tag_count(300)
            ));
        }
        advice
    }
}
