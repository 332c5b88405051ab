//! Reads the TOML configuration, and turns it into each module's own parameters.
//!
//! [`load`] returns a validated [`Config`], and [`Config::resolve`] works out from it all that the
//! modules need. Each key is declared with its meaning and its default: here, or in the
//! `parameters.rs` of the one module that uses its table as it is.

mod advice;
mod compare;
mod load;
mod resolve;
#[cfg(test)]
mod tests;
mod text;
mod validate;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sketch::Parameters;

use crate::alert::evidence::EvidenceTable;
use crate::alert::{Announce, Thresholds, WebhookFormat};
use crate::cluster::Cluster;
use crate::dataplane::{Measure, Network};
use crate::engine::{Blocks, CounterKind, EngineKind};
use crate::gate::GateSizes;
use crate::output::http::Http;
use crate::source::flows::Flows;
use crate::source::ports::Dpdk;
use crate::support::amount::Amount;
use crate::support::values::{ConfigError, Span, table};
use crate::upstream::Upstream;
#[cfg(any(test, fuzzing))]
pub use load::from_bytes;
pub use load::{Override, load};
pub use resolve::Resolved;

/// The default window of an alert on a rate, in slices.
const WINDOW_OF_A_RATE: u32 = 5;

table! {
    /// The whole configuration file.
    Config {
        network: Network = Network::default(),
        window: Window = Window::default(),
        sketch: Sketch = Sketch::default(),
        #[serde(rename = "measure")]
        measures: Vec<Measure> = vec![Measure::default()],
        report: Report = Report::default(),
        engine: Engine = Engine::default(),
        dpdk: Dpdk = Dpdk::default(),
        flows: Flows = Flows::default(),
        #[serde(rename = "alert", skip_serializing_if = "Vec::is_empty")]
        alerts: Vec<Alert> = Vec::new(),
        evidence: EvidenceTable = EvidenceTable::default(),
        gate: GateSizes = GateSizes::default(),
        upstream: Upstream = Upstream::default(),
        http: Http = Http::default(),
        state: State = State::default(),
        cluster: Option<Cluster> = None,
    }
}

table! {
    /// The `[window]` table: how time is cut into slices and windows.
    Window {
        /// The step by which windows slide.
        slice: Span = Span(Duration::from_secs(1)),
        /// Slices in the longest window: the paper's k.
        slices: u32 = Parameters::USUAL.slices,
    }
}

table! {
    /// The `[sketch]` table: the pool, and each host's share of it.
    Sketch {
        counter: CounterKind = CounterKind::Tagged,
        /// How `counter = "at"` cuts the pool into blocks.
        blocks: Blocks = Blocks::Remainder,
        /// The pool has 2^`pool_bits` cells. This is the paper's c.
        pool_bits: u32 = Parameters::USUAL.pool_bits,
        /// Slots of one host in one tier: the paper's g.
        slots: u32 = Parameters::USUAL.slots,
        /// Whether a cell's spare bits hold a tag, which tells a host's own writes from most
        /// others.
        tags: bool = true,
        /// The number of tiers. Each further tier counts 16 times as high.
        tiers: u32 = Parameters::USUAL.tiers,
        /// Size of the table in which hosts are found.
        candidates: u32 = Parameters::USUAL.candidates,
        /// The hash key. If it is unset, `run` draws one and the other commands use a fixed one.
        seed: Option<u64> = None,
    }
}

table! {
    /// The `[report]` table: which counts become rows.
    Report {
        /// The windows to report, in slices: the paper's k'. The default is `window.slices` alone.
        windows: Vec<u32> = Vec::new(),
        /// Hosts with at least this count are reported.
        min: Amount = Amount(100),
        /// The most rows for each measure and window; 0 means all.
        top: usize = 0,
        /// The most hosts to count at the end of a slice. If it is unset, a live run counts as many
        /// as it has time for, and a replay counts all.
        max_hosts: Option<usize> = None,
    }
}

table! {
    /// The `[engine]` table: the hardware, threads and buffers that run the sketch.
    Engine {
        kind: EngineKind = EngineKind::Auto,
        /// The GPU to use, as the driver numbers them.
        device: u32 = 0,
        /// Items in a buffer: the paper's r.
        batch: usize = 32768,
        /// Buffers for each lcore. Two are at work, and the rest cover the pause while a slice is
        /// closed.
        buffers: usize = 256,
        /// Threads of the CPU engine; 0 is one for each core that is left for it.
        threads: usize = 0,
        /// CPUs for the worker and the engine's threads. If the list is empty, `run` chooses among
        /// those that no lcore has.
        cores: Vec<usize> = Vec::new(),
    }
}

table! {
    /// An `[[alert]]` table: a threshold, and whom to tell when a host crosses it.
    Alert {
        name: String = String::new(),
        /// The name of the measure to watch. The default is the first measure.
        measure: String = String::new(),
        /// The window to watch, in slices. The default is `window.slices`, or 5 for a rate.
        window: Option<u32> = None,
        /// An alert starts on a count above this.
        above: Thresholds = Thresholds::default(),
        /// If set, the count must also exceed the host's usual count multiplied by this factor.
        times_usual: Option<f64> = None,
        /// How long `times_usual` learns before the first alert. The default is an hour.
        warm_up: Option<Span> = None,
        /// The alert ends only once the count has been low for this long.
        hold: Option<Span> = None,
        /// Strangers' packets a second that pass unproven, in each of the gate's buckets. If unset, all pass.
        limit: Option<Amount> = None,
        /// What `vate exabgp` announces while the alert is open.
        announce: Option<Announce> = None,
        /// If true, `limit` and `announce` only say what they would do.
        dry_run: bool = false,
        /// If true, a change of the vectors is an event too.
        updates: bool = false,
        /// A program and its arguments. The event arrives as JSON on standard input.
        exec: Vec<String> = Vec::new(),
        /// A URL to post the event to.
        webhook: Option<String> = None,
        /// The format of the webhook's body. The default is "json".
        webhook_format: Option<WebhookFormat> = None,
    }
}

table! {
    /// The `[state]` table: where and how often to save what should survive a restart.
    State {
        /// The state file. If it is unset, nothing is saved.
        file: Option<PathBuf> = None,
        /// The time between saves.
        every: Span = Span(Duration::from_secs(60)),
    }
}

impl Config {
    /// Fills in the defaults that follow from other keys, and sorts `report.windows`. Turns off
    /// tags and tiers for the counters that have none.
    fn complete(&mut self) {
        for measure in self.measures.iter_mut().filter(|measure| measure.name.is_empty()) {
            measure.name = measure.count.to_string();
        }
        for alert in &mut self.alerts {
            if let ("", Some(first)) = (alert.measure.as_str(), self.measures.first()) {
                alert.measure = first.name.clone();
            }
            let measure = self.measures.iter().find(|measure| measure.name == alert.measure);
            let is_rate = measure.is_some_and(|measure| measure.count.unit().is_rate());
            let longest = self.window.slices;
            alert.window.get_or_insert(if is_rate {
                WINDOW_OF_A_RATE.min(longest)
            } else {
                longest
            });
        }
        if self.report.windows.is_empty() {
            self.report.windows.push(self.window.slices);
        }
        self.report.windows.sort_unstable();
        self.report.windows.dedup();
        if self.sketch.counter != CounterKind::Tagged {
            self.sketch.tags = false;
            self.sketch.tiers = 1;
        }
    }

    /// Returns the default configuration, changed by `KEY=VALUE` settings as `--set` takes them.
    pub fn with(settings: &[&str]) -> Result<Self, ConfigError> {
        let settings: Result<Vec<_>, _> = settings.iter().map(|text| Override::set(text)).collect();
        load(None, &settings?)
    }

    /// Returns every window that a report or an alert uses, shortest first.
    fn windows(&self) -> Vec<u32> {
        let of_alerts = self.alerts.iter().filter_map(|alert| alert.window);
        let windows: std::collections::BTreeSet<u32> =
            of_alerts.chain(self.report.windows.clone()).collect();
        windows.into_iter().collect()
    }

    /// Returns the index of the measure called `name`, if there is one.
    fn measure_named(&self, name: &str) -> Option<u8> {
        self.measures.iter().position(|measure| measure.name == name).map(|index| index as u8)
    }
}

impl Window {
    /// Returns the duration of the longest window.
    pub fn length(&self) -> Duration {
        self.slice.0 * self.slices
    }
}
