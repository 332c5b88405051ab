//! The engine worker: scans batches as they come, and closes each slice when it is over.

mod requests;
mod saving;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam_channel::Sender;

use super::request::{Reply, RequestReceiver};
use super::slices::{Ended, Slices, Step, Timeout};
use super::warnings::Warnings;
use super::{Ending, Pace, Plan};
use crate::channel::{Backoff, BatchReceiver, Loss};
use crate::engine::{Engine, Query};
use crate::report::{Losses, Report, Reporter, Row, SliceStatus, Time};
use crate::stats::{Occurrence, Stage};

/// An lcore that takes longer than this to end a slice is stuck.
const LCORE_PATIENCE: Duration = Duration::from_millis(500);

pub struct Worker {
    // Before `slices`, which holds the buffers that the engine may have registered.
    engine: Box<dyn Engine>,
    slices: Slices,
    plan: Plan,
    reporter: Reporter,
    reports: Sender<Report>,
    /// `None` once the worker is to end.
    inbox: Option<RequestReceiver>,
    /// Queries that wait for the slice to end, each with the time at which it came.
    queries: Vec<(IpAddr, Reply<Vec<Row>>, Instant)>,
    losses: Losses,
    /// A threshold that pairs were once sampled for, and the slice by which that has left the window.
    sampled_for: (u64, u64),
    /// The slice up to which a restored engine has been aged, until the lanes have begun.
    restored_at: Option<u64>,
    /// Before this slice, a restored pool already holds part of the future.
    first_reported: u64,
    /// Slices closed since the last batch; `None` while the open slice has one.
    quiet: Option<u32>,
    /// Whether anything has happened that no report has covered.
    owes_report: bool,
    /// Until when a worker that is behind leaves slices unreported.
    rest_until: Instant,
    warnings: Warnings,
}

impl Worker {
    pub fn new(
        plan: Plan,
        inlets: Vec<BatchReceiver>,
        engine: Box<dyn Engine>,
        reports: Sender<Report>,
        inbox: RequestReceiver,
    ) -> Result<Self> {
        let timeout = match plan.pace {
            Pace::Recorded => None,
            Pace::Live { .. } => Some(Timeout { time: LCORE_PATIENCE, slices: 0 }),
            Pace::Collected { wait, .. } => Some(Timeout {
                time: wait,
                slices: wait.div_duration_f64(plan.config.window.slice.0) as u64,
            }),
        };
        let mut worker = Self {
            engine,
            slices: Slices::new(inlets, plan.config.window.slices, timeout),
            reporter: Reporter::new(plan.config.clone()),
            plan,
            reports,
            inbox: Some(inbox),
            queries: Vec::new(),
            losses: Losses::default(),
            sampled_for: (0, 0),
            restored_at: None,
            first_reported: 0,
            quiet: Some(0),
            owes_report: false,
            rest_until: Instant::now(),
            warnings: Warnings::default(),
        };
        let engine = &mut worker.engine;
        worker.slices.supply(|batch| engine.adopt(batch).or_else(|error| engine.recover(error)))?;
        worker.restore()?;
        Ok(worker)
    }

    pub fn run(mut self) -> Ending {
        let result = self.work();
        if let (Err(error), Pace::Live { .. }) = (&result, &self.plan.pace) {
            log::error!(
                "the engine failed; packets are forwarded but no longer measured: {error:#}"
            );
        }
        // A save in progress gives up, and so makes way for the last.
        self.inbox = None;
        Ending { engine: self.engine.name(), result: result.and_then(|()| self.save()) }
    }

    fn work(&mut self) -> Result<()> {
        let mut backoff = Backoff::default();
        while self.inbox.is_some() {
            self.plan.stats.beat(self.engine.name());
            self.surviving(self.slices.open(), Self::attend)?;
            match self.slices.step() {
                Step::Scan(batch) => {
                    (self.quiet, self.owes_report) = (None, true);
                    let slice = self.slices.open().unwrap_or(0) + self.skew();
                    self.plan
                        .mirror
                        .iter_mut()
                        .try_for_each(|mirror| mirror.batch(slice, &batch))?;
                    self.surviving(self.slices.open(), |worker| worker.engine.scan(batch))?;
                }
                Step::Close(ended) => self.close(&ended)?,
                Step::Begin(slice) => self.surviving(Some(slice), |worker| worker.begin(slice))?,
                Step::Busy => {}
                Step::Idle => {
                    self.surviving(self.slices.open(), |worker| worker.engine.poll())?;
                    backoff.wait();
                    continue;
                }
                Step::Done => return self.finish(),
            }
            backoff = Backoff::default();
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        if self.slices.open().is_none() {
            self.plan
                .mirror
                .iter_mut()
                .try_for_each(|mirror| mirror.end(None, Loss::None, true))?;
        }
        // Only a lane that was missing can leave anything behind the last slice.
        match self.owes_report.then(|| self.slices.force_end()).flatten() {
            Some(ended) => self.close(&ended),
            None => Ok(()),
        }
    }

    /// Ends a slice: reports on it, then ages the two blocks whose turn it is.
    fn close(&mut self, ended: &Ended) -> Result<()> {
        self.losses.note(ended.loss, ended.slice);
        self.losses.note_backlog(ended.slice, ended.backlog);
        let slice = Some(ended.slice + self.skew());
        self.plan
            .mirror
            .iter_mut()
            .try_for_each(|mirror| mirror.end(slice, ended.loss, ended.is_last))?;
        self.owes_report |= self.plan.last_only;
        let is_wanted = !self.plan.last_only && ended.slice >= self.first_reported;
        if ended.is_last || is_wanted && !self.is_behind(ended) {
            let report = self.report(ended)?;
            self.plan.stats.latencies.record(Stage::Report, ended.at.elapsed());
            self.warnings.about(&report, ended.loss > Loss::None, self.host_limit());
            self.reports.send(report).map_err(|_| anyhow!("nobody takes reports"))?;
        }
        self.surviving(Some(ended.slice), |worker| worker.answer_queries(ended.slice))?;
        self.timed(Stage::Preserve, ended, |worker| worker.engine.preserve())?;

        let quiet = self.quiet.insert(self.quiet.map_or(0, |quiet| quiet.saturating_add(1)));
        let is_settled = self.plan.last_only || self.reporter.alerts.open().len() == 0;
        if *quiet >= self.plan.config.window.slices && is_settled {
            self.slices.skip_ahead();
        }
        Ok(())
    }

    /// Whether the next slice is over too. Then at most half the time goes into reports, so that
    /// the worker catches up.
    fn is_behind(&mut self, ended: &Ended) -> bool {
        let is_behind = self.plan.pace.is_live()
            && ended.at.elapsed() > self.plan.config.window.slice.0
            && Instant::now() < self.rest_until;
        if is_behind {
            self.plan.stats.count(Occurrence::SkippedReport, 1);
            self.warnings.behind();
        }
        is_behind
    }

    fn report(&mut self, ended: &Ended) -> Result<Report> {
        let started = Instant::now();
        let estimates = self.timed(Stage::Estimate, ended, |worker| {
            let config = &worker.plan.config;
            worker.engine.estimate(&Query {
                windows: &config.windows(),
                threshold: &|host| worker.reporter.threshold(host),
                lowest_threshold: config.lowest_threshold(),
                sampled_for: worker.sampled_for(ended.slice),
                watched: &worker.reporter.alerts.watched(),
                limit: worker.host_limit(),
            })
        })?;
        (self.rest_until, self.owes_report) = (Instant::now() + started.elapsed(), false);
        let is_past =
            matches!(self.plan.pace, Pace::Collected { history, .. } if ended.slice < history);
        Ok(self.reporter.report(
            estimates,
            self.moment(ended.slice),
            is_past && self.plan.pace.is_live(),
        ))
    }

    /// Where the rate of sampling has changed, only the lowest holds for the whole window.
    fn sampled_for(&self, slice: u64) -> u64 {
        let (earlier, until) = self.sampled_for;
        self.plan.config.lowest_threshold().max(if slice < until { earlier } else { 0 })
    }

    /// What turns the lanes' slice numbers into Unix time's.
    fn skew(&self) -> u64 {
        if let Pace::Live { skew } = &self.plan.pace { skew.get() } else { 0 }
    }

    fn moment(&self, slice: u64) -> SliceStatus {
        SliceStatus {
            slice,
            time: Time::end_of(slice + self.skew(), &self.plan.config),
            losses: self.losses,
        }
    }

    fn host_limit(&self) -> usize {
        let config = &self.plan.config;
        let in_time = self.engine.hosts_a_second() * config.window.slice.0.as_secs_f64();
        config.report.max_hosts.unwrap_or(match self.plan.pace.is_live() {
            false => usize::MAX,
            true => (in_time as usize).max(256),
        })
    }

    /// Calls the engine. If that fails and another takes over, all up to `slice` is lost.
    fn surviving<T: Default>(
        &mut self,
        slice: Option<u64>,
        call: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        call(self).or_else(|error| {
            self.engine.recover(error)?;
            slice.inspect(|&slice| self.losses.note(Loss::Heavy, slice));
            Ok(T::default())
        })
    }

    fn timed<T: Default>(
        &mut self,
        stage: Stage,
        ended: &Ended,
        call: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        // What a query or a restore took on the device belongs to no stage.
        self.engine.device_time();
        let started = Instant::now();
        let result = self.surviving(Some(ended.slice), call)?;
        let time = self.engine.device_time().unwrap_or_else(|| started.elapsed());
        self.plan.stats.latencies.record(stage, time);
        Ok(result)
    }
}
