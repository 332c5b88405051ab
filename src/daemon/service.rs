//! Runs a source with all that a daemon has around it. Whatever can block does so on a thread of its
//! own, so that the control thread keeps time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::Options;
use super::reload::Reloader;
use super::saver::Saver;
use crate::alert::Notifier;
use crate::channel::WhenFull;
use crate::cluster::EdgeMode;
use crate::config::{Config, Resolved};
use crate::output::http::{Server, Status};
use crate::output::stdout::BackgroundPrinter;
use crate::output::{Printer, Summary, SummaryFile, logging, stdout};
use crate::report::Report;
use crate::sketch::cpu::ThreadPlan;
use crate::source::{Consumer, Outcome, Source};
use crate::state::RestoredState;
use crate::{cluster, source, threads};

/// A daemon whose pipeline has yet to start.
pub struct Daemon {
    config: Config,
    /// With the hash key that is in use.
    resolved: Resolved,
    options: Options,
    interrupted: Arc<AtomicBool>,
    hangups: Signals,
    summary_file: SummaryFile,
    server: Option<Server>,
    restored: RestoredState,
}

impl Daemon {
    /// Takes what could be refused, before any port is touched: signals, files and the HTTP socket.
    pub fn prepare(config: Config, mut resolved: Resolved, options: Options) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let hangups = Signals::new([SIGHUP])?;
        let summary_file = SummaryFile::open(options.summary.as_deref())?;
        let server = Server::bind(&resolved.http)?;
        logging::detach()?;
        let restored = match &resolved.state {
            Some(state) => RestoredState::find(state, &resolved.sketch, resolved.configured_key)?,
            None => RestoredState::default(),
        };
        if let Some(saved) = &restored.window {
            resolved.sketch.key = saved.key;
        }
        Ok(Self { config, resolved, options, interrupted, hangups, summary_file, server, restored })
    }

    pub fn run(
        self,
        source: impl Source,
        thread_plan: ThreadPlan,
        edge: Option<(cluster::Parameters, EdgeMode)>,
        when_output_is_full: WhenFull,
    ) -> Result<()> {
        let Self {
            config,
            resolved,
            options,
            interrupted,
            hangups,
            summary_file,
            server,
            restored,
        } = self;
        let mut setup = resolved.setup(thread_plan);
        setup.plan.reported = options.reported;
        setup.plan.restored = restored;
        setup.plan.state = resolved.state.clone();
        setup.edge = edge;
        let stats = setup.plan.stats.clone();

        source::run(source, setup, |worker, classifiers| {
            let status = Arc::new(Status::new(stats.clone(), worker.clone()));
            if let Some(server) = server {
                server.start(status.clone())?;
            }
            let start_saver =
                |state| Saver::start(state, resolved.sketch, worker.clone(), stats.clone());
            let saver = resolved.state.clone().map(start_saver).transpose()?;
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
            threads::spawn("reload", move || reloader.run(hangups))?;
            let printer = Printer::new(stdout::buffered()?, options.style, resolved.report.clone());
            Ok(Outputs {
                printer: BackgroundPrinter::new(printer, when_output_is_full)?,
                notifier: Notifier::new(stats.clone()),
                status,
                saver,
                summary_file,
                interrupted,
            })
        })
    }
}

/// Where a daemon's reports go.
struct Outputs {
    printer: BackgroundPrinter,
    notifier: Notifier,
    status: Arc<Status>,
    saver: Option<Saver>,
    summary_file: SummaryFile,
    interrupted: Arc<AtomicBool>,
}

impl Consumer for Outputs {
    fn ready(&mut self) {
        // Without systemd this does nothing.
        let _ = sd_notify::notify(&[NotifyState::Ready]);
    }

    fn take(&mut self, report: Report) {
        for event in &report.events {
            log::warn!("{event}");
            self.notifier.send(event);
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
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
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
