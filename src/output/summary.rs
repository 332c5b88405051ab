//! The totals of a run, for `--summary` and for people.

use std::collections::BTreeMap;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::table::{columns, nanos, number};
use super::{hints, logging};
use crate::stats::{FlowTotals, Occurrence, Percentiles, Stage, Stats, Totals};
use crate::support::words::plural;

const EXPORTERS_SHOWN: usize = 20;

/// The totals of a run. Its JSON goes to the `--summary` file, and its `Display` to the log.
#[derive(Serialize)]
pub struct Summary {
    pub engine: &'static str,
    pub seconds: f64,
    #[serde(flatten)]
    pub totals: Totals,
    pub latency: BTreeMap<Stage, Percentiles>,
    /// The cluster's counters. Empty except on an edge or a collector that had traffic.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cluster: BTreeMap<&'static str, u64>,
    /// The totals of flow export. `None` unless flow export is read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flows: Option<Arc<FlowTotals>>,
    /// Whether the text for people speaks of items in place of packets.
    #[serde(skip)]
    is_collector: bool,
    /// Warnings for people, which the JSON leaves out.
    #[serde(skip)]
    hints: Vec<String>,
}

impl Summary {
    pub fn new(engine: &'static str, time: Duration, stats: &Stats) -> Self {
        let totals = stats.totals();
        let latency = stats.latencies.percentiles();
        let occurrences = Occurrence::ALL.into_iter().filter_map(|(occurrence, name, _)| {
            Some((name.strip_prefix("cluster_")?, stats.occurrences(occurrence)))
        });
        let mut cluster: BTreeMap<_, _> = occurrences.collect();
        if cluster.values().all(|&count| count == 0) {
            cluster.clear();
        }
        Self {
            engine,
            seconds: time.as_secs_f64(),
            hints: hints::about_traffic(stats, &totals),
            totals,
            latency,
            cluster,
            flows: stats.flows(),
            is_collector: !stats.has_meters(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        let mut fates = format!("{} counted", number(totals.counted));
        for (reason, &count) in &totals.skipped {
            write!(fates, ", {} skipped as {reason}", number(count))?;
        }
        for (fate, count) in [
            ("unmeasured", totals.unmeasured),
            ("forwarded", totals.forwarded),
            ("dropped", totals.dropped),
            ("limited", totals.limited),
            ("missed", totals.missed),
            ("refused", totals.refused),
        ] {
            if count > 0 {
                write!(fates, ", {} {fate}", number(count))?;
            }
        }
        let Self { seconds, engine, .. } = self;
        let millions_a_second = |count: u64| count as f64 / seconds.max(1e-9) / 1e6;
        if self.is_collector {
            let items = self.cluster.get("items").copied().unwrap_or(0);
            let rate = millions_a_second(items);
            let items = plural(items, "item");
            writeln!(f, "{items} in {seconds:.2} s ({rate:.2} million a second), engine {engine}")?;
        } else {
            let rate = millions_a_second(totals.packets);
            let packets = plural(totals.packets, "packet");
            writeln!(f, "{packets} in {seconds:.2} s ({rate:.2} Mpps), engine {engine}: {fates}")?;
        }
        if !self.cluster.is_empty() {
            let counts: Vec<String> = self
                .cluster
                .iter()
                .map(|(name, &count)| format!("{name} {}", number(count)))
                .collect();
            writeln!(f, "cluster: {}", counts.join(", "))?;
        }
        if let Some(flows) = &self.flows {
            write!(f, "\n{}", exporter_table(flows, EXPORTERS_SHOWN))?;
        }
        write!(f, "\n{}", latency_table(&self.latency))
    }
}

/// Returns a table of the first `most` exporters, followed by the counts of refused datagrams.
pub fn exporter_table(flows: &FlowTotals, most: usize) -> String {
    let rows = flows.exporters.iter().take(most).map(|exporter| {
        [
            exporter.address.to_string(),
            exporter.protocols.join(", "),
            exporter.last_seen.map_or("never".into(), |time| time.to_string()[11..19].into()),
            number(exporter.records),
            exporter.sampling_in_words(),
            exporter.skipped_in_words(),
        ]
    });
    let mut table = columns(["EXPORTER", "SENDS", "SEEN", ">RECORDS", "SAMPLING", "SKIPPED"], rows);
    if flows.exporters.len() > most {
        table += &format!("and {} more\n", flows.exporters.len() - most);
    }
    for (reason, &count) in &flows.refused {
        table += &format!("{} refused as {reason}\n", plural(count, "datagram"));
    }
    table
}

pub fn latency_table(latency: &BTreeMap<Stage, Percentiles>) -> String {
    let rows = latency.iter().map(|(stage, p)| {
        [
            stage.name().into(),
            number(p.count),
            nanos(p.p50),
            nanos(p.p99),
            nanos(p.p999),
            nanos(p.max),
        ]
    });
    columns(["LATENCY", ">count", ">p50", ">p99", ">p99.9", ">max"], rows)
}

/// Where a run's summary goes, besides the log.
pub struct SummaryFile {
    path: Option<PathBuf>,
    file: Option<File>,
}

impl SummaryFile {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, file: None }
    }

    /// Opens the file, if there is one. Call this at the start, so that a wrong path does not cost
    /// a whole run. The file's contents stay until there is a summary to replace them.
    pub fn open(&mut self) -> Result<()> {
        if let (Some(path), None) = (&self.path, &self.file) {
            let file = File::options().create(true).append(true).open(path);
            self.file = Some(file.with_context(|| format!("cannot write {}", path.display()))?);
        }
        Ok(())
    }

    /// Opens the file unless it is a special one, because opening a pipe waits for its reader.
    pub fn open_unless_it_may_wait(&mut self) -> Result<()> {
        let is_special = self.path.as_ref().is_some_and(|path| path.exists() && !path.is_file());
        if is_special { Ok(()) } else { self.open() }
    }

    /// Shows the summary to people, and writes it to the file if there is one.
    pub fn write(mut self, summary: &Summary) -> Result<()> {
        summary.hints.iter().for_each(|hint| log::warn!("{hint}"));
        logging::print(summary.to_string());
        self.open()?;
        let Some((path, mut file)) = self.path.zip(self.file) else { return Ok(()) };
        if !is_standard_stream(&file) {
            // This fails on a pipe or a terminal, which has nothing to replace.
            let _ = file.set_len(0);
        }
        writeln!(file, "{}", serde_json::to_string(summary)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Returns whether the file is where the rows or the log have gone, as with `--summary
/// /dev/stdout`.
fn is_standard_stream(file: &File) -> bool {
    let identity =
        |fd: BorrowedFd| rustix::fs::fstat(fd).ok().map(|file| (file.st_dev, file.st_ino));
    [identity(io::stdout().as_fd()), identity(io::stderr().as_fd())]
        .contains(&identity(file.as_fd()))
}
