//! The worker's loop: scan batches as they come, and at the end of each slice estimate and
//! preserve.

mod reporting;
mod requests;
mod saving;

use std::sync::Arc;

use anyhow::Result;
use crossbeam_channel::Sender;

use super::recovering::RecoveringEngine;
use super::request::RequestReceiver;
use super::schedule::{Decision, Schedule};
use super::slices::{SliceEnd, Slices, Step};
use super::{BatchObserver, Plan, Restart, SourceProfile, Start, WorkerExit, WorkerInput};
use crate::alert::{Alerts, Reach};
use crate::channel::{Backoff, BatchGuard};
use crate::dataplane::LimitLeases;
use crate::engine::Engine;
use crate::rates::Rates;
use crate::report::Report;
use crate::stats::loss::{Loss, Losses};
use crate::stats::{EngineState, Occurrence, Stats};
use crate::support::time::{Slice, Time};
use crate::support::values::Prefix;
use reporting::Reporting;
use requests::Requests;
use saving::Persistence;

/// All the state of the worker's thread.
pub struct Worker {
    // This field comes before `slices`, and so is dropped before the batches that the engine may
    // have registered.
    engine: RecoveringEngine,
    rates: Rates,
    slices: Slices,
    schedule: Schedule,
    alerts: Alerts,
    limits: LimitLeases,
    reporting: Reporting,
    requests: Requests,
    persistence: Persistence,
    source: SourceProfile,
    observer: Option<Box<dyn BatchObserver>>,
    losses: Losses,
    /// Whether the window still lacks input that was stored before the start.
    is_rebuilding: bool,
    sketch: sketch::Parameters,
    stats: Arc<Stats>,
}

impl Worker {
    pub fn new(
        plan: Plan,
        input: WorkerInput,
        engine: Box<dyn Engine>,
        reports: Sender<Report>,
        requests: RequestReceiver,
    ) -> Result<Self> {
        let reach = Reach {
            sees_packets: input.profile.sees_packets,
            limiters: input.limits.count_limiters(),
            holds_back: input.profile.is_inline,
            waits_for_worker: input.profile.restart == Restart::RereadsInput,
        };
        let mut worker = Self {
            engine: RecoveringEngine::new(engine, plan.stats.clone()),
            rates: Rates::new(&plan.rates),
            slices: Slices::new(input.receivers, plan.sketch.slices, input.profile.timeout),
            schedule: Schedule::new(plan.reported, plan.report.slice_length),
            alerts: Alerts::new(plan.report.alerts.clone(), reach, plan.sketch.key),
            limits: input.limits,
            reporting: Reporting::new(plan.report, reports),
            requests: Requests::new(requests),
            persistence: Persistence::new(plan.state, &plan.start),
            is_rebuilding: input.profile.unread.is_some(),
            source: input.profile,
            observer: input.observer,
            losses: Losses::default(),
            sketch: plan.sketch,
            stats: plan.stats,
        };
        if let Start::MeasuringFirst(restored) = plan.start {
            worker.restore(restored)?;
        }
        Ok(worker)
    }

    /// Works until the input ends, a stop is requested or something fails. Then saves the state,
    /// unless something has failed.
    pub fn run(mut self) -> WorkerExit {
        let result = self.work();
        if let Err(error) = &result {
            self.stats.health.set_engine(EngineState::Failed(format!("{error:#}")));
            if let Some(consequence) = self.source.engine_failure_note {
                log::error!("the engine failed; {consequence}: {error:#}");
            }
        }
        // Closing makes a periodic save that is under way give up, and so make way for the last
        // save.
        self.requests.close();
        WorkerExit { engine: self.engine.inner.name(), result: result.and_then(|()| self.save()) }
    }

    fn work(&mut self) -> Result<()> {
        let mut backoff = Backoff::default();
        while self.requests.is_open() {
            self.stats.health.engine_beats(self.engine.inner.name());
            self.handle_request()?;
            let has_read_all = self.source.has_read_all();
            let step = self.slices.next_step();
            if !matches!(step, Step::Wait) {
                backoff = Backoff::default();
            }
            match step {
                Step::Begin(slice) => {
                    self.begin(slice)?;
                    self.renew_limits(slice);
                }
                Step::Scan { open, behind, batch } => self.scan(open, behind, batch)?,
                Step::Close(end) => self.close_slice(&end)?,
                Step::TooOld { items } => self.stats.count(Occurrence::ClusterDropped, items),
                Step::AskAgain => {}
                Step::Wait => {
                    self.is_rebuilding &= !has_read_all;
                    // An engine may hold batches until it is asked for them.
                    self.engine.call(|engine| engine.poll())?;
                    backoff.wait();
                }
                Step::Done => return self.finish(),
            }
            if let Some(slice) = self.slices.open_slice() {
                self.note_engine_failure(slice);
            }
        }
        Ok(())
    }

    fn scan(&mut self, slice: Slice, behind: u64, batch: BatchGuard) -> Result<()> {
        self.schedule.note_batch();
        if batch.is_from_sampling_exporter {
            self.losses.note_sampled(slice);
        }
        if let Some(observer) = &mut self.observer {
            observer.batch(self.source.unix_slice(slice), &batch)?;
        }
        self.alerts.take_sightings(&batch.sightings, slice);
        self.rates.add(&batch.sightings.volumes, behind);
        self.engine.scan(batch)
    }

    /// Ends a slice: reports on it, then slides the window by one slice (the paper's *preserve*).
    fn close_slice(&mut self, end: &SliceEnd) -> Result<()> {
        self.losses.note(end.loss, end.slice);
        self.losses.note_backlog(end.slice, end.backlog);
        if let Some(span) = end.pause {
            self.losses.note_pause(end.slice, span);
        }
        if let Some(observer) = &mut self.observer {
            observer.slice_ended(self.source.unix_slice(end.slice), end.loss, end.input)?;
        }

        match self.schedule.decide(end, &self.source) {
            Decision::Report => self.report(end)?,
            Decision::SkipToCatchUp => self.note_skipped_report(),
            Decision::NotWanted => {}
        }
        self.alerts.close_slice(end.slice);
        self.renew_limits(end.slice.next());
        self.answer_queries(end.slice)?;
        self.engine.preserve()?;
        self.rates.preserve();

        self.note_engine_failure(end.slice);
        if self.schedule.may_skip_empty_slices(self.alerts.count_open()) {
            self.slices.skip_empty_slices();
        }
        Ok(())
    }

    /// Tells the limiters what to hold back in this slice.
    fn renew_limits(&mut self, slice: Slice) {
        let parameters = self.reporting.reporter.parameters();
        let now = match self.source.is_live() {
            true => Time::now(),
            false => parameters.slice_length.end_of(slice.minus(1)),
        };
        if let Some(limits) = self.alerts.take_new_limits(now) {
            let mut network = parameters.network.clone();
            network.protect.extend(limits.released_outside.into_iter().map(Prefix));
            self.limits.replace(limits.on_outside_hosts, &network);
            self.limits.replace_gates(limits.gates, &parameters.network);
        }
        self.limits.renew(slice, now);
    }

    /// Closes the last slice if a report is still owed. This is called once every sender is gone.
    fn finish(&mut self) -> Result<()> {
        if let (None, Some(observer)) = (self.slices.open_slice(), &mut self.observer) {
            observer.input_was_empty()?;
        }
        // Only a channel that was missing can leave anything behind the last slice.
        if self.schedule.owes_report()
            && let Some(end) = self.slices.close_last()
        {
            self.close_slice(&end)?;
        }
        Ok(())
    }

    /// Notes a heavy loss in `slice` if another engine has taken over from a failed one. The new
    /// engine has nothing of `slice` or of the slices before it.
    fn note_engine_failure(&mut self, slice: Slice) {
        if self.engine.take_lost_window() {
            self.losses.note(Loss::Heavy, slice);
        }
    }
}
