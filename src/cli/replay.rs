//! `vate replay`: the pipeline on capture files.

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::options::{Reporting, Settings};
use crate::alert::evidence::EvidenceFolder;
use crate::cluster::EdgeMode;
use crate::daemon::{Cores, MemoryNeeds};
use crate::output::stdout::Unwritten;
use crate::output::{Printer, Summary, SummaryFile, Tables, stdout};
use crate::report::Report;
use crate::source;
use crate::source::captures::{Captures, SplitFiles, refuse_if_in_use};
use crate::source::{Consumer, Outcome};
use crate::stats::Stats;
use crate::support::values::ConfigError;

/// The most buffers with one scan thread. Few are needed, because a replay's reader can wait.
const BUFFERS_FOR_ONE_SCANNER: usize = 8;
/// The most buffers with several scan threads. The threads hold eight at a time, and the reader
/// fills the others meanwhile.
const BUFFERS_FOR_SEVERAL_SCANNERS: usize = 16;

#[derive(Args)]
pub struct Replay {
    /// pcap, pcapng or ERF, plain or compressed; - is standard input
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// The captures are of flow export: count the NetFlow, IPFIX and sFlow records in them
    #[arg(long)]
    flows: bool,
    /// Count exactly, in memory that grows
    #[arg(long)]
    exact: bool,
    /// Write the frames that the limits pass to this pcap file
    #[arg(long, value_name = "FILE", conflicts_with = "flows")]
    passed: Option<PathBuf>,
    /// Write the frames that the limits hold back to this pcap file
    #[arg(long, value_name = "FILE", conflicts_with = "flows")]
    held: Option<PathBuf>,
    #[command(flatten)]
    reporting: Reporting,
}

impl Replay {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let mut config = settings.load()?;
        if self.passed.is_some() || self.held.is_some() {
            // The files show what the limits would do.
            config.alerts.iter_mut().for_each(|alert| alert.dry_run = false);
        }
        let mut resolved = config.resolve();
        if self.captures.iter().filter(|path| *path == "-").count() > 1 {
            bail!(ConfigError("standard input can be read only once; name - once".into()));
        }
        if self.exact && resolved.edge().is_some() {
            bail!(ConfigError(
                "--exact makes no items to publish; leave out it or cluster.edge".into()
            ));
        }
        if self.exact {
            resolved.count_exactly();
        }
        let thread_plan = Cores::beside_a_reader(&resolved.engine)?;
        let buffers = resolved.buffers.min(match thread_plan.scanners {
            1 => BUFFERS_FOR_ONE_SCANNER,
            _ => BUFFERS_FOR_SEVERAL_SCANNERS,
        });
        let mut setup = resolved.setup(thread_plan);
        setup.plan.reported = self.reporting.reported();
        setup.edge = resolved.edge().map(|cluster| (cluster.clone(), EdgeMode::Replay));

        MemoryNeeds::new(&resolved, buffers).with_gate(&resolved).require()?;
        let mut captures = Captures::open(&self.captures, resolved.report.slice_length, buffers)?;
        captures.flows = self.flows.then(|| resolved.flows.clone());
        let bar = progress_bar(captures.bytes);
        let moved_bar = bar.clone();
        captures.show_progress(Arc::new(move |bytes| moved_bar.inc(bytes)));
        let mut summary_file = SummaryFile::new(self.reporting.summary.clone());
        if let Some(path) = &self.reporting.summary {
            refuse_if_in_use("--summary", path, &self.inputs(settings))?;
        }
        summary_file.open()?;
        captures.split = SplitFiles::open(
            self.passed.as_deref(),
            self.held.as_deref(),
            self.files_in_use(settings),
        )?;
        if captures.split.is_some() && !resolved.report.alerts.has_limits() {
            log::warn!("no alert has a limit, so every frame passes");
        } else if captures.split.is_some() && self.reporting.last {
            log::warn!("with --last no alert starts before the end, so every frame passes");
        }
        let output = ReplayOutput {
            summary_file,
            printer: Printer::new(
                stdout::buffered()?,
                settings.style(if self.reporting.last { Tables::LastSlice } else { Tables::Peaks }),
                resolved.report,
            ),
            printed: Ok(()),
            evidence: EvidenceFolder::default(),
            bar,
            is_edge: setup.edge.is_some(),
            stats: setup.plan.stats.clone(),
        };
        source::run(captures, setup, |_, _| Ok(output))
    }

    /// Returns the files that the replay reads, each with what it is.
    fn inputs<'a>(&'a self, settings: &'a Settings) -> Vec<(&'a Path, &'static str)> {
        let mut files = Vec::new();
        for capture in &self.captures {
            let path = if capture == "-" { Path::new("/dev/stdin") } else { capture };
            files.push((path, "one of the inputs"));
        }
        files.extend(settings.config.as_deref().map(|path| (path, "the configuration")));
        files
    }

    /// Returns the files that `--passed` and `--held` must not be, each with what it is.
    fn files_in_use<'a>(&'a self, settings: &'a Settings) -> Vec<(&'a Path, &'static str)> {
        let mut files = self.inputs(settings);
        files.push((Path::new("/dev/stdout"), "standard output, which has the rows"));
        files.extend(self.reporting.summary.as_deref().map(|path| (path, "the summary's file")));
        files
    }
}

/// The consumer of a replay's reports. It prints on the control thread, so a slow reader of the
/// output slows the replay.
struct ReplayOutput {
    printer: Printer<BufWriter<File>>,
    /// The result of printing so far. After the first failure, nothing more is printed.
    printed: io::Result<()>,
    evidence: EvidenceFolder,
    bar: ProgressBar,
    is_edge: bool,
    summary_file: SummaryFile,
    stats: Arc<Stats>,
}

impl Consumer for ReplayOutput {
    fn take(&mut self, report: Report) {
        if self.printed.is_err() {
            return;
        }
        for (path, capture) in &report.alerts.captures {
            self.evidence.keep(path, capture, &report.parameters.alerts.evidence);
        }
        self.printed = if report.rows.is_empty() && report.alerts.events.is_empty() {
            self.printer.print(&report)
        } else {
            self.bar.suspend(|| self.printer.print(&report))
        };
    }

    /// Returns true once printing has failed, except on an edge: its collectors wait for its items,
    /// whatever becomes of its own output.
    fn wants_to_stop(&self) -> bool {
        self.printed.is_err() && !self.is_edge
    }

    fn stopping(&mut self) {
        self.bar.finish_and_clear();
    }

    fn finish(self: Box<Self>, outcome: Outcome) -> Result<()> {
        outcome.result?;
        let Self { stats, printed, printer, summary_file, .. } = *self;
        let summary = Summary::new(outcome.engine, outcome.time, &stats);
        printed.and_then(|()| printer.finish()).map_err(Unwritten)?;
        summary_file.write(&summary)
    }
}

/// Returns a progress bar for an input of `bytes` bytes. The bar shows only on a terminal, and only
/// if the size is known.
fn progress_bar(bytes: Option<u64>) -> ProgressBar {
    let Some(bytes) = bytes else { return ProgressBar::hidden() };
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::new(bytes)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}
