use std::thread;
use std::time::Duration;

use sketch::threads::ThreadPlan;

use super::*;
use crate::channel;
use crate::channel::{BatchGuard, WhenFull};
use crate::config::Config;
use crate::dataplane::{ClassifierUpdates, Meter};
use crate::engine;
use crate::engine::{Estimates, Query};
use crate::report::Report;
use crate::source::generator::TrafficPair;
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// The exact engine, with a delay before each estimate.
struct Slow(Box<dyn Engine>, Duration);

impl Engine for Slow {
    fn name(&self) -> &'static str {
        "slow"
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.0.scan(batch)
    }

    fn estimate(&mut self, query: &Query) -> Result<Estimates> {
        thread::sleep(self.1);
        self.0.estimate(query)
    }

    fn preserve(&mut self) -> Result<()> {
        self.0.preserve()
    }
}

/// `more` is settings, a line each.
fn start<const N: usize>(more: &str, delay: u64) -> ([Meter; N], Pipeline) {
    let settings = ["report.min=1", "window.slices=3", "network.inside=['0.0.0.1']"];
    let settings: Vec<&str> = settings.into_iter().chain(more.lines()).collect();
    let mut resolved = Config::with(&settings).unwrap().resolve();
    resolved.count_exactly();
    let plan = resolved.setup(ThreadPlan::ALONE).plan;
    let mut classifiers = ClassifierUpdates::new(&resolved.dataplane, resolved.sketch);
    let mut receivers = Vec::new();
    let meters = std::array::from_fn(|index| {
        let name = format!("channel {index}");
        let (sender, receiver) =
            channel::open(&name, resolved.engine.batch, 8, WhenFull::Lose, &plan.stats).unwrap();
        receivers.push(receiver);
        classifiers.meter(sender, &plan.stats)
    });
    let profile = SourceProfile {
        timeout: Some(Timeout { after: Duration::from_millis(500), back_within: 0 }),
        live: Arc::new(true.into()),
        ..Default::default()
    };
    let engine = move |plan: &Plan| -> Result<Box<dyn Engine>> {
        let exact = engine::build(&resolved.engine, &plan.sketch, &plan.thread_plan)?;
        Ok(Box::new(Slow(exact, Duration::from_millis(delay))))
    };
    (
        meters,
        Pipeline::start(
            plan,
            WorkerInput { receivers, limits: Default::default(), profile, observer: None },
            engine,
        )
        .unwrap(),
    )
}

fn feed(meter: &mut Meter, peers: std::ops::Range<u32>) {
    for peer in peers {
        TrafficPair { host: 1, peer: peer + 2, is_inbound: true }.count_in(meter);
    }
}

fn counts(reports: impl Iterator<Item = Report>) -> Vec<(u64, bool)> {
    reports
        .map(|report| report.rows.first().map_or((0, false), |row| (row.count, row.partial)))
        .collect()
}

#[test]
fn items_of_the_next_slice_wait_until_every_channel_has_ended_this_one() {
    let ([mut early, mut late], mut pipeline) = start("window.slice=1h", 0);
    early.begin_slice(Slice(10));
    late.begin_slice(Slice(10));
    feed(&mut early, 0..5);
    early.begin_slice(Slice(11));
    feed(&mut early, 100..200);
    drop(early);
    feed(&mut late, 3..8);
    drop(late);
    assert_eq!(counts(pipeline.last_reports()), [(8, false), (108, false)]);
}

#[test]
fn a_loss_marks_exactly_the_windows_that_cover_it() {
    let ([mut meter], mut pipeline) = start("window.slice=1h", 0);
    for slice in 0..6 {
        meter.begin_slice(Slice(slice));
        feed(&mut meter, 0..1);
        meter.sender().note_loss(if slice == 1 { Loss::Light } else { Loss::None });
    }
    drop(meter);
    let partial: Vec<bool> = counts(pipeline.last_reports()).iter().map(|row| row.1).collect();
    assert_eq!(partial, [false, true, true, true, false, false]);
}

#[test]
fn a_stuck_channel_is_timed_out_and_its_items_count_when_they_come() {
    let ([mut moving, mut stuck], mut pipeline) = start("window.slice=1h", 0);
    for meter in [&mut moving, &mut stuck] {
        meter.begin_slice(Slice(10));
    }
    feed(&mut moving, 0..5);
    feed(&mut stuck, 5..7);
    moving.begin_slice(Slice(11));
    assert_eq!(counts(pipeline.last_reports().take(1)), [(5, true)]);
    stuck.begin_slice(Slice(11));
    drop((stuck, moving));
    assert_eq!(counts(pipeline.last_reports()), [(7, true)]);
}

#[test]
fn a_backlog_that_falls_into_one_slice_starts_no_alert() {
    let settings = "window={slice='1h',slices=9}\nalert=[{name='a',above=15,window=1}]";
    let ([mut moving, mut stuck], mut pipeline) = start(settings, 0);
    stuck.begin_slice(Slice(0));
    (0..=5).for_each(|slice| moving.begin_slice(Slice(slice)));
    assert_eq!(pipeline.last_reports().take(5).count(), 5);
    for slice in 0..5 {
        feed(&mut stuck, 10 * slice..10 * slice + 10);
        stuck.begin_slice(Slice(u64::from(slice) + 1));
    }
    drop((stuck, moving));
    let report = pipeline.last_reports().next().unwrap();
    assert!(
        report.rows[0].count == 50 && report.rows[0].partial && report.alerts.events.is_empty()
    );
}

#[test]
fn a_slow_engine_skips_reports_and_does_not_fall_further_behind() {
    let ([mut meter], mut pipeline) = start("window.slice=1ms", 20);
    (0..500).for_each(|slice| {
        meter.begin_slice(Slice(slice));
        feed(&mut meter, 0..u32::from(slice % 3 == 0));
    });
    drop(meter);
    let reports: Vec<Report> = pipeline.last_reports().collect();
    assert!(reports.len() < 250, "{} reports", reports.len());
    assert_eq!(reports.last().unwrap().time.unix_millis, 500);
}
