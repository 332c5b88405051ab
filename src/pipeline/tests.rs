use super::*;
use crate::channel::{BatchGuard, BatchSize, Loss, WhenFull, lane};
use crate::dataplane::{Classifier, Meter};
use crate::engine;
use crate::engine::{Estimates, Query};
use crate::source::generator::TrafficPair;
use crate::wire::packet::LinkType;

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
    let (config, stats) = (Arc::new(Config::with(&settings).unwrap()), Arc::new(Stats::default()));
    let mut inlets = Vec::new();
    let meters = std::array::from_fn(|index| {
        let buffers = (BatchSize::new(&config), 8);
        let (lane, inlet) =
            lane(&format!("lane {index}"), buffers, WhenFull::Lose, &stats).unwrap();
        inlets.push(inlet);
        Meter::new(lane, Arc::new(Classifier::new(&config, true)), &stats)
    });
    let pace = Pace::Live { skew: Arc::default() };
    let plan = Plan::new(&config, &stats, pace, ThreadPlan::ALONE);
    let engine = move |plan: &Plan| -> Result<Box<dyn Engine>> {
        Ok(Box::new(Slow(
            engine::build(&plan.config, true, &plan.thread_plan)?,
            Duration::from_millis(delay),
        )))
    };
    (meters, Pipeline::start(plan, inlets, engine).unwrap())
}

fn feed(meter: &mut Meter, peers: std::ops::Range<u32>) {
    for peer in peers {
        meter.feed(
            LinkType::ETHERNET,
            [&TrafficPair { host: 1, peer: peer + 2, is_inbound: true }.frame()[..]],
        );
    }
}

fn counts(reports: impl Iterator<Item = Report>) -> Vec<(u64, bool)> {
    reports
        .map(|report| report.rows.first().map_or((0, false), |row| (row.count, row.partial)))
        .collect()
}

#[test]
fn items_of_the_next_slice_wait_until_every_lane_has_ended_this_one() {
    let ([mut early, mut late], pipeline) = start("window.slice=1h", 0);
    early.begin_slice(10);
    late.begin_slice(10);
    feed(&mut early, 0..5);
    early.begin_slice(11);
    feed(&mut early, 100..200);
    drop(early);
    feed(&mut late, 3..8);
    drop(late);
    assert_eq!(counts(pipeline.reports()), [(8, false), (108, false)]);
}

#[test]
fn a_loss_marks_exactly_the_windows_that_cover_it() {
    let ([mut meter], pipeline) = start("window.slice=1h", 0);
    for slice in 0..6 {
        meter.begin_slice(slice);
        feed(&mut meter, 0..1);
        meter.lane().lose(if slice == 1 { Loss::Light } else { Loss::None });
    }
    drop(meter);
    let partial: Vec<bool> = counts(pipeline.reports()).iter().map(|row| row.1).collect();
    assert_eq!(partial, [false, true, true, true, false, false]);
}

#[test]
fn a_stuck_lane_is_timed_out_and_its_items_count_when_they_come() {
    let ([mut moving, mut stuck], pipeline) = start("window.slice=1h", 0);
    for meter in [&mut moving, &mut stuck] {
        meter.begin_slice(10);
    }
    feed(&mut moving, 0..5);
    feed(&mut stuck, 5..7);
    moving.begin_slice(11);
    assert_eq!(counts(pipeline.reports().take(1)), [(5, true)]);
    stuck.begin_slice(11);
    drop((stuck, moving));
    assert_eq!(counts(pipeline.reports()), [(7, true)]);
}

#[test]
fn a_backlog_that_falls_into_one_slice_starts_no_alert() {
    let settings = "window={slice='1h',slices=9}\nalert=[{name='a',above=15,window=1}]";
    let ([mut moving, mut stuck], pipeline) = start(settings, 0);
    stuck.begin_slice(0);
    (0..=5).for_each(|slice| moving.begin_slice(slice));
    assert_eq!(pipeline.reports().take(5).count(), 5);
    for slice in 0..5 {
        feed(&mut stuck, 10 * slice..10 * slice + 10);
        stuck.begin_slice(u64::from(slice) + 1);
    }
    drop((stuck, moving));
    let report = pipeline.reports().next().unwrap();
    assert!(report.rows[0].count == 50 && report.rows[0].partial && report.events.is_empty());
}

#[test]
fn a_slow_engine_skips_reports_and_does_not_fall_further_behind() {
    let ([mut meter], pipeline) = start("window.slice=1ms", 20);
    (0..500).for_each(|slice| {
        meter.begin_slice(slice);
        feed(&mut meter, 0..u32::from(slice % 3 == 0));
    });
    drop(meter);
    let reports: Vec<Report> = pipeline.reports().collect();
    assert!(reports.len() < 250, "{} reports", reports.len());
    assert_eq!(reports.last().unwrap().time.unix_millis, 500);
}
