//! `vate replay`: the pipeline on capture files.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::options::{Reporting, Settings};
use crate::channel::{BatchSize, Loss, WhenFull, lane};
use crate::cluster::Edge;
use crate::config::ConfigError;
use crate::daemon::{Cores, MemoryNeeds};
use crate::dataplane::{Classifier, Meter};
use crate::engine;
use crate::output::stdout::Unwritten;
use crate::output::{Printer, Summary, stdout};
use crate::pipeline::{Pace, Pipeline, Plan};
use crate::source::captures::{Captures, Progress};
use crate::stats::Stats;
use crate::wire::packet::Skip;

/// A reader that can wait needs few.
const BUFFERS: usize = 16;

#[derive(Args)]
pub struct Replay {
    /// pcap, pcapng or ERF, plain or compressed; - is standard input
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// Count exactly, in memory that grows
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    reporting: Reporting,
}

impl Replay {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let (config, stats, exact) =
            (Arc::new(settings.load()?), Arc::new(Stats::default()), self.exact);
        if self.captures.iter().filter(|path| *path == "-").count() > 1 {
            bail!(ConfigError("standard input can be read only once; name - once".into()));
        }
        if exact && config.is_edge() {
            bail!(ConfigError(
                "--exact makes no items to publish; leave out it or cluster.edge".into()
            ));
        }
        let (thread_plan, buffers) =
            (Cores::beside_a_reader(&config)?, config.engine.buffers.min(BUFFERS));
        let needs = MemoryNeeds::buffers(&config, buffers);
        if exact { needs } else { needs.and_sketch(&config) }.require()?;
        let captures = Captures::open(&self.captures)?;
        let (summary_file, link) = (self.reporting.summary_file()?, captures.link);

        let (edge, mirror) = Edge::start(&config, &stats, false)?;
        let (lane, inlet) =
            lane("the reader", (BatchSize::new(&config), buffers), WhenFull::Wait, &stats)?;
        let mut meter = Meter::new(lane, Arc::new(Classifier::new(&config, exact)), &stats);
        let plan = Plan {
            mirror,
            last_only: self.reporting.last,
            ..Plan::new(&config, &stats, Pace::Recorded, thread_plan)
        };
        let pipeline = Pipeline::start(plan, vec![inlet], move |plan| {
            engine::build(&plan.config, exact, &plan.thread_plan)
        })?;

        let (started, bar, slice) =
            (Instant::now(), progress_bar(captures.bytes), config.window.nanos());
        let progress: Progress = Arc::new({
            let bar = bar.clone();
            move |bytes| bar.inc(bytes)
        });
        let reader = std::thread::Builder::new().name("reader".into());
        let reader = reader.spawn(move || {
            captures
                .replay(&mut meter, slice, &progress)
                .inspect_err(|_| meter.lane().lose(Loss::Heavy))
        })?;

        let mut printer = Printer::new(stdout::buffered()?, settings.style(true), config);
        let printed = pipeline.reports().try_for_each(|report| {
            match report.rows.is_empty() && report.events.is_empty() {
                true => printer.print(&report),
                false => bar.suspend(|| printer.print(&report)),
            }
        });
        bar.finish_and_clear();
        // Its collectors wait for an edge, whatever becomes of its own output.
        if edge.is_some() {
            pipeline.reports().for_each(drop);
        } else if let Err(error) = printed {
            bail!(Unwritten(error));
        }
        let ending = pipeline.finish()?;
        ending.result?;
        edge.map(Edge::finish).transpose()?;
        let summary = Summary::new(ending.engine, started.elapsed(), &stats);
        reader.join().map_err(|_| anyhow!("the reader crashed"))??;

        let totals = &summary.totals;
        if let Some(link) = link.filter(|_| totals.skipped(Skip::UnknownLink) == totals.packets) {
            bail!(
                "no packet is on a link type that vate knows; the first is on link type {}",
                link.0
            );
        }
        printed.and_then(|()| printer.finish()).map_err(Unwritten)?;
        summary_file.write(&summary)
    }
}

/// It shows only on a terminal.
fn progress_bar(bytes: Option<u64>) -> ProgressBar {
    let Some(bytes) = bytes else { return ProgressBar::hidden() };
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::new(bytes)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}
