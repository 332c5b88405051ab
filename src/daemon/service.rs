//! Runs a source with all that a daemon has around it. Whatever can block does so on a thread of
//! its own, so that the control thread keeps time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use sketch::threads::ThreadPlan;

use super::reload::Reloader;
use super::saver::Saver;
use super::systemd::Watchdog;
use super::{Options, order_socket, systemd};
use crate::alert::delivery::{Journal, Notifier};
use crate::channel::WhenFull;
use crate::cluster;
use crate::cluster::EdgeMode;
use crate::config::{Config, Resolved};
use crate::output::http::{Server, Status};
use crate::output::stdout::BackgroundPrinter;
use crate::output::{Printer, Summary, SummaryFile, hints, logging, stdout};
use crate::pipeline::{Plan, Start};
use crate::report::Report;
use crate::source;
use crate::source::{Consumer, Outcome, Source};
use crate::state::{RestoredState, StateFile};

/// The time between looks for hints about the traffic. It is long enough for a fair sample.
const HINTS_AFTER: Duration = Duration::from_secs(5);

/// A daemon whose pipeline has yet to start.
pub struct Daemon {
    pub config: Config,
    pub resolved: Resolved,
    pub options: Options,
    pub thread_plan: ThreadPlan,
    pub edge: Option<(cluster::Parameters, EdgeMode)>,
    pub when_output_is_full: WhenFull,
    pub priority: Priority,
}

/// What a daemon does when, at its start, a file, a socket or a server does not work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// The daemon exits.
    Measuring,
    /// The daemon carries a link, so it logs the failure, goes on, and tries again.
    Forwarding,
}

impl Daemon {
    /// Runs the pipeline on `source`, with HTTP, reloads, alerts and saving, until the source ends
    /// or SIGINT or SIGTERM arrives.
    pub fn run(self, source: impl Source) -> Result<()> {
        let Self { config, resolved, options, thread_plan, edge, when_output_is_full, priority } =
            self;
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let hangups = Signals::new([SIGHUP])?;
        let mut summary_file = SummaryFile::new(options.summary);
        let mut server = Server::new(&resolved.http);
        if priority == Priority::Measuring {
            summary_file.open()?;
            server.iter_mut().try_for_each(Server::require_open)?;
        } else if let Err(error) = summary_file.open_unless_it_may_wait() {
            log::warn!("{error:#}; it is tried again at the end");
        }
        logging::detach()?;

        let mut setup = resolved.setup(thread_plan);
        setup.plan.reported = options.reported;
        setup.edge = edge;
        plan_start(&mut setup.plan, &resolved, priority)?;
        let stats = setup.plan.stats.clone();
        let state_file = setup.plan.state.clone();

        source::run(source, setup, |worker, classifiers| {
            let status = Arc::new(Status::new(
                stats.clone(),
                worker.clone(),
                resolved.report.clone(),
                resolved.http.host_metrics,
            ));
            if let Some(server) = server {
                server.start(status.clone())?;
            }
            if let Some(file) = &state_file {
                order_socket::serve(file.clone(), worker.clone())?;
            }
            let start_saver = |file| Saver::start(file, worker.clone(), stats.clone());
            let reloader = Reloader {
                load: options.load,
                started_with: config,
                fixed_sampling: resolved
                    .cluster
                    .is_some()
                    .then_some(resolved.dataplane.sampled_slots),
                worker: worker.clone(),
                classifiers,
            };
            reloader.start(hangups)?;
            let printer = Printer::new(stdout::buffered()?, options.style, resolved.report.clone());
            let journal = state_file.as_ref().map(|file| file.journal.clone() as Arc<dyn Journal>);
            Ok(Outputs {
                printer: BackgroundPrinter::new(printer, when_output_is_full, stats.clone())?,
                notifier: Notifier::start(
                    resolved.report.alerts.clone(),
                    journal,
                    status.ended.clone(),
                    stats.clone(),
                )?,
                status,
                saver: state_file.map(start_saver).transpose()?,
                summary_file,
                interrupted,
                watchdog: Watchdog::new(),
                hints_due: Some(Instant::now() + HINTS_AFTER),
            })
        })
    }
}

/// Sets the plan's state file, its way to start, and the hash key of any saved window.
///
/// A daemon that forwards only peeks at the key, so that the link does not wait for the whole file
/// to be read.
fn plan_start(plan: &mut Plan, resolved: &Resolved, priority: Priority) -> Result<()> {
    let file_of = |parameters| {
        Arc::new(StateFile::new(
            parameters,
            plan.sketch,
            resolved.configured_key,
            plan.stats.clone(),
        ))
    };
    plan.state = resolved.state.clone().map(file_of);
    let saved_key;
    if priority == Priority::Forwarding {
        saved_key = plan.state.as_ref().and_then(|file| file.peek_at_key());
        plan.start = Start::ForwardingFirst { expects_window: saved_key.is_some() };
    } else {
        let restored = match &plan.state {
            Some(file) => file.open()?,
            None => RestoredState::default(),
        };
        saved_key = restored.window.as_ref().map(|saved| saved.key);
        plan.start = Start::MeasuringFirst(restored);
    }
    plan.sketch.key = saved_key.unwrap_or(plan.sketch.key);
    Ok(())
}

/// Where a daemon's reports go.
struct Outputs {
    printer: BackgroundPrinter,
    notifier: Notifier,
    status: Arc<Status>,
    saver: Option<Saver>,
    summary_file: SummaryFile,
    interrupted: Arc<AtomicBool>,
    watchdog: Watchdog,
    /// When next to look for hints that the traffic does not count as it should. `None` once hints
    /// have been logged, since they are given only once.
    hints_due: Option<Instant>,
}

impl Consumer for Outputs {
    fn ready(&mut self) {
        systemd::ready();
        self.notifier.begin();
    }

    fn tick(&mut self) {
        let stats = &self.status.stats;
        self.watchdog.feed_if_well(&stats.health);
        if self.hints_due.is_some_and(|due| Instant::now() >= due) {
            let hints = hints::about_traffic(stats, &stats.totals());
            hints.iter().for_each(|hint| log::warn!("{hint}"));
            self.hints_due = hints.is_empty().then(|| Instant::now() + HINTS_AFTER);
        }
    }

    fn take(&mut self, report: Report) {
        self.notifier.send(&report.alerts, &report.parameters.alerts);
        for event in &report.alerts.events {
            log::warn!("{event}");
            if let Some(saver) = &self.saver {
                saver.save_soon();
            }
        }
        let report = Arc::new(report);
        self.status.publish(report.clone());
        self.printer.print(report);
    }

    fn wants_to_stop(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    fn stopping(&mut self) {
        systemd::stopping();
    }

    fn finish(self: Box<Self>, outcome: Outcome) -> Result<()> {
        if let Some(saver) = self.saver {
            saver.finish();
        }
        self.notifier.finish();
        let printed = self.printer.finish();
        self.summary_file.write(&Summary::new(outcome.engine, outcome.time, &self.status.stats))?;
        outcome.result.and(printed)
    }
}
