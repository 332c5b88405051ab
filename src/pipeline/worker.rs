//! The engine worker: scans batches as they come, and closes each slice when it is over.

use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::Sender;

use super::slices::{Ended, Patience, Slices, Step};
use super::{Pace, Plan, Throttle};
use crate::engine::{Ask, Engine};
use crate::lane::{Backoff, Inlet, Loss};
use crate::report::table::number;
use crate::report::{Moment, Report, Reporter, Time};
use crate::stats::Stage;

/// An lcore that takes longer than this to end a slice is stuck.
const LCORE_PATIENCE: Duration = Duration::from_millis(500);
/// Reads that `report.max_hosts` allows by default, for each thread and second of a slice. A
/// close can take up to three times as many, which is still under a slice.
const READS_A_SECOND: f64 = 40e6;

pub struct Worker {
    // Before `slices`, which holds the buffers that the engine may have registered.
    engine: Box<dyn Engine>,
    slices: Slices,
    plan: Plan,
    reporter: Reporter,
    reports: Sender<Report>,
    /// The last slice that lacks packets.
    last_loss: Option<u64>,
    /// Slices closed since the last batch; `None` while the open slice has one.
    quiet: Option<u32>,
    /// Whether anything has happened that no report has covered.
    owes_report: bool,
    /// Until when a worker that is behind leaves slices unreported.
    rest_until: Instant,
    warnings: [Throttle; 4],
}

impl Worker {
    pub fn new(
        plan: Plan,
        mut inlets: Vec<Inlet>,
        mut engine: Box<dyn Engine>,
        reports: Sender<Report>,
    ) -> Result<Self> {
        for inlet in &mut inlets {
            inlet.supply(|batch| engine.adopt(batch).or_else(|error| engine.recover(error)))?;
        }
        let patience = match plan.pace {
            Pace::Recorded => None,
            Pace::Live { .. } => Some(Patience { time: LCORE_PATIENCE, slices: 0 }),
        };
        Ok(Self {
            engine,
            slices: Slices::new(inlets, plan.config.window.slices, patience),
            reporter: Reporter::new(plan.config.clone()),
            plan,
            reports,
            last_loss: None,
            quiet: Some(0),
            owes_report: false,
            rest_until: Instant::now(),
            warnings: Default::default(),
        })
    }

    /// Gives the name of the engine that it ended with, and how it ended.
    pub fn run(mut self) -> (&'static str, Result<()>) {
        let result = self.work();
        if let (Err(error), Pace::Live { .. }) = (&result, &self.plan.pace) {
            log::error!(
                "the engine failed; packets are forwarded but no longer measured: {error:#}"
            );
        }
        (self.engine.name(), result)
    }

    fn work(&mut self) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            match self.slices.step() {
                Step::Scan(batch) => {
                    (self.quiet, self.owes_report) = (None, true);
                    self.surviving(self.slices.open(), |worker| worker.engine.scan(batch))?;
                }
                Step::Close(ended) => self.close(&ended)?,
                Step::Busy => {}
                Step::Idle => {
                    self.surviving(self.slices.open(), |worker| worker.engine.poll())?;
                    backoff.wait();
                    continue;
                }
                Step::Done => break,
            }
            backoff = Backoff::default();
        }
        // Only a lane that was missing can leave anything behind the last slice.
        if let Some(slice) = self.slices.open().filter(|_| self.owes_report) {
            self.close(&Ended { slice, loss: Loss::None, at: Instant::now(), is_last: true })?;
        }
        Ok(())
    }

    /// Ends a slice: reports on it, then ages the two blocks whose turn it is.
    fn close(&mut self, ended: &Ended) -> Result<()> {
        if ended.loss > Loss::None {
            self.last_loss = Some(ended.slice);
        }
        if ended.is_last || !(self.plan.last_only || self.is_behind(ended)) {
            let report = self.report(ended)?;
            self.plan.stats.latencies.record(Stage::Report, ended.at.elapsed());
            self.warn(&report, ended);
            self.reports.send(report).map_err(|_| anyhow::anyhow!("nobody takes reports"))?;
        }
        self.timed(Stage::Preserve, ended, |worker| worker.engine.advance())?;

        let quiet = self.quiet.insert(self.quiet.map_or(0, |quiet| quiet.saturating_add(1)));
        if *quiet >= self.plan.config.window.slices {
            self.slices.skip_ahead();
        }
        Ok(())
    }

    /// Whether the next slice is over too. Then at most half the time goes into reports, so that
    /// the worker catches up.
    fn is_behind(&mut self, ended: &Ended) -> bool {
        let is_behind = matches!(self.plan.pace, Pace::Live { .. })
            && ended.at.elapsed() > self.plan.config.window.slice.0
            && Instant::now() < self.rest_until;
        if is_behind && self.warnings[0].is_due() {
            log::warn!(
                "the engine is more than a slice behind, and skips reports to catch up; lower \
                 report.max_hosts, or give it more cores"
            );
        }
        is_behind
    }

    fn report(&mut self, ended: &Ended) -> Result<Report> {
        let started = Instant::now();
        let estimates = self.timed(Stage::Estimate, ended, |worker| {
            let config = &worker.plan.config;
            worker.engine.estimate(&Ask {
                windows: &config.windows(),
                threshold: &|host| worker.reporter.threshold(host),
                lowest_threshold: config.lowest_threshold(),
                watched: &[],
                limit: worker.host_limit(),
            })
        })?;
        (self.rest_until, self.owes_report) = (Instant::now() + started.elapsed(), false);
        let moment = self.moment(ended.slice);
        Ok(self.reporter.report(estimates, moment))
    }

    fn moment(&self, slice: u64) -> Moment {
        let skew = if let Pace::Live { skew } = &self.plan.pace { skew.get() } else { 0 };
        let since_loss = self.last_loss.map(|lost| slice.saturating_sub(lost));
        Moment { time: Time::end_of(slice + skew, &self.plan.config), since_loss }
    }

    fn host_limit(&self) -> usize {
        let config = &self.plan.config;
        let reads =
            READS_A_SECOND * config.window.slice.0.as_secs_f64() * self.engine.strength() as f64;
        config.report.max_hosts.unwrap_or(match self.plan.pace {
            Pace::Recorded => usize::MAX,
            _ => (reads as usize / config.sketch.slots as usize).max(256),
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
            self.last_loss = slice;
            Ok(T::default())
        })
    }

    fn timed<T: Default>(
        &mut self,
        stage: Stage,
        ended: &Ended,
        call: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        let result = self.surviving(Some(ended.slice), call)?;
        let time = self.engine.device_time().unwrap_or_else(|| started.elapsed());
        self.plan.stats.latencies.record(stage, time);
        Ok(result)
    }

    fn warn(&mut self, report: &Report, ended: &Ended) {
        let (time, limit) = (report.time, self.host_limit());
        if report.overfull && self.warnings[1].is_due() {
            log::warn!(
                "at {time} the pool is {:.0} % full, too full to estimate from: counts are lower \
                 bounds and hosts may be missing; raise sketch.pool_bits",
                100.0 * report.pool_load
            );
        }
        if report.cut > 0 && self.warnings[2].is_due() {
            log::warn!(
                "at {time} the report is cut to the largest hosts, and leaves out up to {}; raise \
                 report.min, or report.max_hosts ({limit})",
                number(report.cut as u64)
            );
        }
        if ended.loss > Loss::None && self.warnings[3].is_due() {
            log::warn!("the slice that ends at {time} lacks packets, so its windows are partial");
        }
    }
}
