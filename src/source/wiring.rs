//! The one place where a source, the worker, an edge and a consumer are put together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Consumer, Outcome, Source};
use crate::channel;
use crate::channel::{BatchReceiver, BatchSender, WhenFull};
use crate::cluster;
use crate::cluster::{Connection, Edge, EdgeMode, Role};
use crate::dataplane;
use crate::dataplane::{ClassifierUpdates, LimitLeases, Limiter, Meter};
use crate::engine;
use crate::pipeline::{
    BatchObserver, NextReport, Pipeline, Plan, Request, SourceProfile, WorkerHandle, WorkerInput,
};
use crate::stats::Stats;

/// The longest that [`Running::pass_on_report`] waits, and so that a signal goes unnoticed.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// Everything about a run but its source and its consumer.
pub struct Setup {
    pub plan: Plan,
    pub engine: engine::Parameters,
    pub dataplane: dataplane::Parameters,
    /// The cluster to publish to, if any.
    pub edge: Option<(cluster::Parameters, EdgeMode)>,
}

/// Makes the consumer once the worker has started. Its arguments are what a reload needs.
type StartConsumer<'a> =
    Box<dyn FnOnce(&WorkerHandle, ClassifierUpdates) -> Result<Box<dyn Consumer + 'a>> + 'a>;

/// Runs a source to its end.
pub fn run<'a, C: Consumer + 'a>(
    source: impl Source,
    setup: Setup,
    start_consumer: impl FnOnce(&WorkerHandle, ClassifierUpdates) -> Result<C> + 'a,
) -> Result<()> {
    let Setup { plan, engine, dataplane, edge } = setup;
    let start_edge = |(cluster, mode)| {
        let connection = Connection::new(&cluster, plan.sketch.key, Role::Edge, &plan.stats)?;
        if !plan.start.forwards_first() {
            connection.try_once()?;
        }
        Edge::start(connection, &plan, engine.batch, mode)
    };
    let (edge, observer) = edge.map(start_edge).transpose()?.unzip();
    let wiring = Wiring {
        classifiers: ClassifierUpdates::new(&dataplane, plan.sketch),
        plan,
        engine,
        receivers: Vec::new(),
        limits: LimitLeases::default(),
        edge,
        observer,
        start_consumer: Box::new(|worker, updates| Ok(Box::new(start_consumer(worker, updates)?))),
    };
    source.run(wiring)
}

/// A pipeline that has yet to start.
pub struct Wiring<'a> {
    /// What the worker will be told to do. A source may read it.
    pub plan: Plan,
    engine: engine::Parameters,
    classifiers: ClassifierUpdates,
    receivers: Vec<BatchReceiver>,
    limits: LimitLeases,
    edge: Option<Edge>,
    observer: Option<Box<dyn BatchObserver>>,
    start_consumer: StartConsumer<'a>,
}

impl<'a> Wiring<'a> {
    /// Opens a channel to the worker, with `batches` buffers. `name` is what the log calls its source. The
    /// worker closes a slice when every channel has ended it.
    pub fn channel(
        &mut self,
        name: &str,
        batches: usize,
        when_full: WhenFull,
    ) -> Result<BatchSender> {
        let (sender, receiver) =
            channel::open(name, self.engine.batch, batches, when_full, &self.plan.stats)?;
        self.receivers.push(receiver);
        Ok(sender)
    }

    /// Opens a channel, and puts it behind a meter that turns frames into items.
    pub fn meter(&mut self, name: &str, batches: usize, when_full: WhenFull) -> Result<Meter> {
        let sender = self.channel(name, batches, when_full)?;
        Ok(self.classifiers.meter(sender, &self.plan.stats))
    }

    /// Returns a limiter, for a thread that is to apply the limits of alerts.
    pub fn limiter(&mut self) -> Limiter {
        self.limits.limiter(self.plan.report.slice_length, &self.plan.stats)
    }

    /// Starts the worker. Unless the plan puts forwarding first, it is then ready for batches.
    pub fn start(self, profile: SourceProfile) -> Result<Running<'a>> {
        let stats = self.plan.stats.clone();
        let input = WorkerInput {
            receivers: self.receivers,
            limits: self.limits,
            profile,
            observer: self.observer,
        };
        let build = move |plan: &Plan| engine::build(&self.engine, &plan.sketch, &plan.thread_plan);
        let pipeline = Pipeline::start(self.plan, input, build)?;
        Ok(Running {
            consumer: (self.start_consumer)(&pipeline.worker, self.classifiers)?,
            pipeline,
            edge: self.edge,
            stats,
            started_at: Instant::now(),
            ran_for: None,
            source_result: Box::new(|| Ok(())),
        })
    }
}

/// A pipeline whose worker has started.
pub struct Running<'a> {
    pub stats: Arc<Stats>,
    pipeline: Pipeline,
    consumer: Box<dyn Consumer + 'a>,
    edge: Option<Edge>,
    started_at: Instant,
    ran_for: Option<Duration>,
    source_result: Box<dyn FnOnce() -> Result<()>>,
}

/// What came of [`Running::pass_on_report`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Reported,
    NothingYet,
    /// The worker has failed, or all of its channels have ended.
    WorkerEnded,
    /// The consumer wants to stop, as on a signal.
    Interrupted,
}

impl Running<'_> {
    /// Gives the engine a short time to start, for a source whose start does not wait for it. See [`Pipeline::wait_for_engine`].
    pub fn wait_for_engine(&self) {
        self.pipeline.wait_for_engine();
    }

    /// The run's time counts from here.
    pub fn announce_ready(&mut self) {
        self.started_at = Instant::now();
        self.consumer.ready();
    }

    /// Waits a short while for a report, and until `deadline` at most, and gives it to the consumer.
    pub fn pass_on_report(&mut self, deadline: Option<Instant>) -> Progress {
        self.consumer.tick();
        if self.consumer.wants_to_stop() {
            return Progress::Interrupted;
        }
        let latest = Instant::now() + LONGEST_WAIT;
        match self.pipeline.next_report(deadline.map_or(latest, |deadline| deadline.min(latest))) {
            NextReport::Ready(report) => {
                self.consumer.take(report);
                Progress::Reported
            }
            NextReport::NotYet => Progress::NothingYet,
            NextReport::WorkerEnded => Progress::WorkerEnded,
        }
    }

    /// Ends the run's time here. Without this call it ends when everything has.
    pub fn stop_timing(&mut self) {
        self.ran_for = Some(self.started_at.elapsed());
    }

    /// Ends the worker without waiting for its channels. The open slice gets no report.
    pub fn stop_worker(&self) {
        let _ = self.pipeline.worker.send(Request::Stop);
    }

    /// Notes a failure after which the last reports, the state and the summary are still wanted.
    /// `check` is called at the very end, unless the worker or the edge has failed.
    pub fn check_at_end(&mut self, check: impl FnOnce() -> Result<()> + 'static) {
        self.source_result = Box::new(check);
    }

    /// Waits for the worker and the edge, and gives the consumer the rest.
    pub fn finish(mut self) -> Result<()> {
        self.consumer.stopping();
        for report in self.pipeline.last_reports() {
            self.consumer.take(report);
        }
        let exit = self.pipeline.finish();
        let edge_result = self.edge.map_or(Ok(()), Edge::finish);
        self.consumer.finish(Outcome {
            engine: exit.engine,
            time: self.ran_for.unwrap_or_else(|| self.started_at.elapsed()),
            result: exit.result.and(edge_result).and_then(|()| (self.source_result)()),
        })
    }
}
