//! What a command that stays up has around its pipeline: signals, output, alerts, HTTP and state.
//! Whatever can block does so on a thread of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self};
use std::time::{Duration, Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::reload::{ClassifierUpdates, Reloader};
use super::saver::Saver;
use crate::alert::Notifier;
use crate::channel::BatchReceiver;
use crate::cli::{Reporting, Settings, SummaryFile};
use crate::cluster::Edge;
use crate::config::Config;
use crate::engine;
use crate::output::http::{Server, Status};
use crate::output::stdout::BackgroundPrinter;
use crate::output::{Printer, Summary, logging, stdout};
use crate::pipeline::{AnyMirror, Next, Pace, Pipeline, Plan, Request};
use crate::report::Report;
use crate::sketch::cpu::ThreadPlan;
use crate::state::{Head, RestoredState};
use crate::stats::Stats;

/// The longest that a signal waits to be noticed.
const TICK: Duration = Duration::from_millis(50);

/// A service whose pipeline has yet to start.
pub struct Prepared {
    /// With the hash key that is in use.
    pub config: Arc<Config>,
    pub stats: Arc<Stats>,
    reloader: Reloader,
    hangups: Signals,
    interrupted: Arc<AtomicBool>,
    server: Option<Server>,
    restored: RestoredState,
    summary_file: SummaryFile,
    last_only: bool,
}

impl Prepared {
    /// `seed` is the hash key to use if neither the configuration nor the state has one.
    pub fn new(
        settings: &Settings,
        reporting: &Reporting,
        loaded: Config,
        seed: u64,
    ) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let (hangups, summary_file) = (Signals::new([SIGHUP])?, reporting.summary_file()?);
        let server = Server::bind(&loaded.http)?;
        logging::detach()?;
        let mut config = loaded.clone();
        let restored = RestoredState::find(&mut config)?;
        let seed = *config.sketch.seed.get_or_insert(seed);
        let (config, reloader) = (Arc::new(config), Reloader::new(settings.clone(), loaded, seed));
        Ok(Self {
            config,
            stats: Arc::default(),
            reloader,
            hangups,
            interrupted,
            server,
            restored,
            summary_file,
            last_only: reporting.last,
        })
    }

    pub fn saved(&self) -> Option<&Head> {
        self.restored.window.as_ref().map(|saved| &saved.head)
    }

    /// Starts the engine, and restores its state.
    pub fn start(
        self,
        pace: Pace,
        thread_plan: ThreadPlan,
        inlets: Vec<BatchReceiver>,
        retuner: ClassifierUpdates,
        mirror: Option<AnyMirror>,
    ) -> Result<Service> {
        let Self { config, stats, reloader, hangups, .. } = self;
        let plan = Plan {
            last_only: self.last_only,
            mirror,
            restored: self.restored,
            state_file: config.state.file.clone(),
            ..Plan::new(&config, &stats, pace, thread_plan)
        };
        let pipeline = Pipeline::start(plan, inlets, |plan| {
            engine::build(&plan.config, false, &plan.thread_plan)
        })?;
        let (worker, style) = (pipeline.worker.clone(), reloader.settings.style(false));
        let status = Arc::new(Status::new(stats.clone(), worker.clone()));
        self.server.map(|server| server.start(status.clone())).transpose()?;
        let saver = Saver::start(&config, &worker, &stats)?;
        thread::Builder::new()
            .name("reload".into())
            .spawn(move || reloader.run(hangups, &worker, retuner))?;
        let output = BackgroundPrinter::new(Printer::new(stdout::buffered()?, style, config))?;
        let outputs = Outputs { output, notifier: Notifier::new(stats.clone()), status, saver };
        Ok(Service {
            pipeline,
            outputs,
            stats,
            interrupted: self.interrupted,
            summary_file: self.summary_file,
        })
    }
}

struct Outputs {
    output: BackgroundPrinter,
    notifier: Notifier,
    status: Arc<Status>,
    saver: Option<Saver>,
}

impl Outputs {
    fn publish(&mut self, report: Report) {
        for event in &report.events {
            log::warn!("{event}");
            self.notifier.send(event);
            self.saver.iter().for_each(Saver::hurry);
        }
        let report = Arc::new(report);
        self.status.publish(report.clone());
        self.output.print(report);
    }
}

pub struct Service {
    pipeline: Pipeline,
    outputs: Outputs,
    stats: Arc<Stats>,
    interrupted: Arc<AtomicBool>,
    summary_file: SummaryFile,
}

impl Service {
    /// Tells systemd, if that started us.
    pub fn announce_ready(&self) {
        let _ = sd_notify::notify(&[NotifyState::Ready]);
    }

    /// For a source that can wait: a slow reader of the output then loses no report.
    pub fn wait_for_reader(&mut self) {
        self.outputs.output.waits = true;
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    /// Waits a short while, and until `deadline` at most, for a report to pass on. False if the
    /// worker has ended.
    pub fn attend(&mut self, deadline: Option<Instant>) -> bool {
        let wake = deadline.into_iter().fold(Instant::now() + TICK, Instant::min);
        match self.pipeline.next(wake) {
            Next::Report(report) => self.outputs.publish(report),
            Next::NotYet => {}
            Next::Ended => {
                thread::sleep(wake.saturating_duration_since(Instant::now()));
                return false;
            }
        }
        true
    }

    /// Ends the worker without waiting for its sources.
    pub fn stop(&self) {
        let _ = self.pipeline.worker.send(Request::Stop);
    }

    /// Once the sources have ended, after they ran for `time`.
    pub fn finish(mut self, time: Duration, edge: Option<Edge>) -> Result<()> {
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        self.pipeline.reports().for_each(|report| self.outputs.publish(report));
        let ending = self.pipeline.finish()?;
        self.outputs.saver.into_iter().for_each(Saver::finish);
        edge.map(Edge::finish).transpose()?;
        self.outputs.notifier.finish();
        let printed = self.outputs.output.finish();
        self.summary_file.write(&Summary::new(ending.engine, time, &self.stats))?;
        ending.result.and(printed)
    }
}
