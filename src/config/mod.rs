//! TOML in, validated types out. Each key is declared here with its meaning and its default.

mod advice;
mod compare;
mod load;
#[cfg(test)]
mod tests;
mod text;
mod validate;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::alert::Thresholds;
use crate::sketch::Parameters;
use crate::values::{Listen, Prefix, Span, choice};
use crate::wire::packet::Tunnel;
pub use compare::FormatSettings;
#[cfg(any(test, fuzzing))]
pub use load::from_bytes;
pub use load::{ConfigError, Override, load};

/// Declares a table of the file: every key optional, and no others allowed.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table")]
        pub struct $name { $($(#[$meta])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

table! {
    /// The whole file.
    Config {
        network: Network = Network::default(),
        window: Window = Window::default(),
        sketch: Sketch = Sketch::default(),
        #[serde(rename = "measure")]
        measures: Vec<Measure> = vec![Measure::default()],
        report: Report = Report::default(),
        engine: Engine = Engine::default(),
        dpdk: Dpdk = Dpdk::default(),
        #[serde(rename = "alert", skip_serializing_if = "Vec::is_empty")]
        alerts: Vec<Alert> = Vec::new(),
        http: Http = Http::default(),
        state: State = State::default(),
        cluster: Option<Cluster> = None,
    }
}

table! {
    /// Which packets count.
    Network {
        /// Our addresses.
        inside: Vec<Prefix> = Prefix::everything(),
        /// A packet from or to one of these never counts.
        ignore: Vec<Prefix> = Vec::new(),
        /// Tunnels whose inner header counts in place of the outer one.
        decapsulate: Vec<Tunnel> = Vec::new(),
    }
}

table! {
    /// How time is cut.
    Window {
        /// The step by which windows slide.
        slice: Span = Span(Duration::from_secs(1)),
        /// Slices in the longest window: the paper's k.
        slices: u32 = Parameters::USUAL.slices,
    }
}

table! {
    /// The pool, and each host's share of it.
    Sketch {
        counter: CounterKind = CounterKind::Tagged,
        /// How `counter = "at"` cuts the pool into blocks.
        blocks: Blocks = Blocks::Remainder,
        /// The pool has 2^this cells: the paper's c.
        pool_bits: u32 = Parameters::USUAL.pool_bits,
        /// Slots of one host in one tier: the paper's g.
        slots: u32 = Parameters::USUAL.slots,
        /// Whether a cell's spare bits say whose it is.
        tags: bool = true,
        /// Each further tier counts 16 times as high.
        tiers: u32 = Parameters::USUAL.tiers,
        /// Size of the table in which hosts are found.
        candidates: u32 = Parameters::USUAL.candidates,
        /// The hash key. Unset, `run` draws one and the other commands use a fixed one.
        seed: Option<u64> = None,
    }
}

table! {
    /// One question to ask of the traffic.
    Measure {
        /// What rows call it. Unset, the value of `count`.
        name: String = String::new(),
        count: Counted = Counted::Peers,
        /// The side whose addresses are the hosts.
        hosts: Side = Side::Inside,
        /// Addresses that share this many bits are one host.
        host_prefix: Lengths = Lengths::default(),
        /// Addresses that share this many bits are one peer.
        peer_prefix: Lengths = Lengths::default(),
    }
}

table! {
    /// A prefix length for each family.
    #[derive(Copy)]
    Lengths {
        v4: u8 = 32,
        v6: u8 = 128,
    }
}

table! {
    /// Which counts become rows.
    Report {
        /// In slices: the paper's k'. Unset, just `window.slices`.
        windows: Vec<u32> = Vec::new(),
        /// Hosts with at least this count are reported.
        min: u64 = 100,
        /// At most this many rows for each measure and window; 0 is all.
        top: usize = 0,
        /// The most hosts to count at the end of a slice. Unset, what a slice has time for.
        max_hosts: Option<usize> = None,
    }
}

table! {
    /// What runs the sketch.
    Engine {
        kind: EngineKind = EngineKind::Auto,
        /// Which GPU, as the driver numbers them.
        device: u32 = 0,
        /// Items in a buffer: the paper's r.
        batch: usize = 32768,
        /// Buffers for each lcore: two at work, the rest for while a slice is closed.
        buffers: usize = 256,
        /// Threads of the CPU engine; 0 is one for each core that is left for it.
        threads: usize = 0,
        /// CPUs for the worker and the engine's threads. Unset, those that no lcore has.
        cores: Vec<usize> = Vec::new(),
    }
}

table! {
    /// The ports of `vate run`.
    Dpdk {
        mode: Mode = Mode::Inline,
        /// PCI addresses, or DPDK's strings for virtual devices.
        ports: Vec<String> = Vec::new(),
        /// CPUs that poll the ports. Unset, chosen from those that the process may use.
        lcores: Vec<usize> = Vec::new(),
        /// Receive queues of each port; 0 is enough to give every lcore one.
        queues: u16 = 0,
        /// Descriptors in each queue.
        descriptors: u16 = 4096,
        /// The largest payload to accept, as far as the port allows.
        mtu: u16 = 9216,
        /// Further EAL arguments.
        eal: Vec<String> = Vec::new(),
    }
}

table! {
    /// A threshold, and whom to tell when a host crosses it.
    Alert {
        name: String = String::new(),
        /// Unset, the first.
        measure: String = String::new(),
        /// In slices. Unset, `window.slices`.
        window: Option<u32> = None,
        /// An alert starts on a count above this.
        above: Thresholds = Thresholds::default(),
        /// A program and its arguments. The event arrives as JSON on standard input.
        exec: Vec<String> = Vec::new(),
        /// A URL to post the event to.
        webhook: Option<String> = None,
    }
}

table! {
    /// The API, the metrics and the page.
    Http {
        listen: Listen = Listen::DEFAULT,
        /// Holds the bearer token, which any address but loopback needs.
        token_file: Option<PathBuf> = None,
    }
}

table! {
    /// What survives a restart.
    State {
        /// Unset, nothing does.
        file: Option<PathBuf> = None,
        /// Between saves.
        every: Span = Span(Duration::from_secs(60)),
    }
}

table! {
    /// Edges and collectors that share a NATS stream.
    Cluster {
        /// It may hold a user and a password, or a token.
        url: String = "nats://127.0.0.1:4222".into(),
        stream: String = "vate".into(),
        /// The edges that a collector waits for.
        edges: Vec<String> = Vec::new(),
        /// On an edge: its name.
        edge: Option<String> = None,
        partitions: u16 = 4,
        /// On a collector: its partitions. Unset, all.
        owns: Option<Vec<u16>> = None,
        /// How long a collector waits for an edge.
        wait: Span = Span(Duration::from_secs(10)),
        /// How long the stream keeps a message. Unset, a window and ten minutes.
        retention: Option<Span> = None,
        /// What an edge queues for a server that is slow or down.
        queue_mib: usize = 256,
        credentials_file: Option<PathBuf> = None,
        /// For TLS: whom to trust, and our own certificate with its key.
        ca_file: Option<PathBuf> = None,
        cert_file: Option<PathBuf> = None,
        key_file: Option<PathBuf> = None,
    }
}

choice!(CounterKind { Tagged = "tagged", At = "at", Dr = "dr", Ts = "ts" });
choice!(Blocks { Remainder = "remainder", Even = "even" });
choice!(Counted { Peers = "peers", Sources = "sources", Destinations = "destinations", Flows = "flows", Ports = "ports" });
choice!(Side { Inside = "inside", Outside = "outside" });
choice!(EngineKind { Auto = "auto", Cpu = "cpu", Cuda = "cuda" });
choice!(Mode { Inline = "inline", Tap = "tap" });

impl Config {
    /// Fills in the defaults that follow from other keys.
    fn complete(&mut self) {
        for measure in self.measures.iter_mut().filter(|measure| measure.name.is_empty()) {
            measure.name = measure.count.to_string();
        }
        for alert in &mut self.alerts {
            alert.window.get_or_insert(self.window.slices);
            if let ("", Some(first)) = (alert.measure.as_str(), self.measures.first()) {
                alert.measure = first.name.clone();
            }
        }
        if self.report.windows.is_empty() {
            self.report.windows.push(self.window.slices);
        }
        self.report.windows.sort_unstable();
        self.report.windows.dedup();
        if self.sketch.counter != CounterKind::Tagged {
            (self.sketch.tags, self.sketch.tiers) = (false, 1);
        }
    }

    /// The defaults, changed by `KEY=VALUE` settings.
    pub fn with(settings: &[&str]) -> Result<Self, ConfigError> {
        let settings: Result<Vec<_>, _> = settings.iter().map(|text| Override::set(text)).collect();
        load(None, &settings?)
    }

    /// Every window in use, shortest first.
    pub fn windows(&self) -> Vec<u32> {
        let of_alerts = self.alerts.iter().filter_map(|alert| alert.window);
        let windows: std::collections::BTreeSet<u32> =
            of_alerts.chain(self.report.windows.clone()).collect();
        windows.into_iter().collect()
    }

    pub fn sketch_parameters(&self) -> Parameters {
        Parameters {
            pool_bits: self.sketch.pool_bits,
            slices: self.window.slices,
            slots: self.sketch.slots,
            tiers: self.sketch.tiers,
            tags: if self.sketch.tags { Parameters::tags_for(self.window.slices) } else { 1 },
            candidates: self.sketch.candidates,
            measures: self.measures.len(),
            key: self.sketch.seed.unwrap_or(Parameters::USUAL.key),
        }
    }

    /// The lowest count at which anything is reported or alerted.
    pub fn lowest_threshold(&self) -> u64 {
        let of_alerts = self.alerts.iter().filter_map(|alert| Some(alert.above.lowest()? + 1));
        of_alerts.fold(self.report.min.max(1), u64::min)
    }

    pub fn measure_named(&self, name: &str) -> Option<u8> {
        self.measures.iter().position(|measure| measure.name == name).map(|index| index as u8)
    }

    pub fn is_edge(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.edge.is_some())
    }
}

impl Lengths {
    /// The one for this address's family.
    pub fn of(self, address: std::net::IpAddr) -> u8 {
        if address.is_ipv4() { self.v4 } else { self.v6 }
    }
}

impl Window {
    /// Of the longest window.
    pub fn length(&self) -> Duration {
        self.slice.0 * self.slices
    }

    /// The length of a slice.
    pub fn nanos(&self) -> u64 {
        self.slice.0.as_nanos() as u64
    }
}

impl Cluster {
    /// The parser's error may quote the URL, and so is not passed on.
    pub fn server(&self) -> Option<async_nats::ServerAddr> {
        let server: async_nats::ServerAddr = self.url.parse().ok()?;
        // A stray slash in a password would turn the rest of it into a path.
        let is_plain =
            !self.url.rsplit("://").next()?.trim_end_matches('/').contains(['/', '?', '#']);
        (is_plain && matches!(server.scheme(), "nats" | "tls")).then_some(server)
    }

    pub fn owned(&self) -> impl Iterator<Item = u16> {
        (0..self.partitions)
            .filter(|partition| self.owns.as_ref().is_none_or(|owns| owns.contains(partition)))
    }

    pub fn retention(&self, window: &Window) -> Duration {
        self.retention.map_or(window.length() + Duration::from_secs(600), |span| span.0)
    }
}
