use super::*;
use crate::channel::{BatchSize, Loan, Loss, WhenFull, lane};
use crate::dataplane::{Classifier, Feeder};
use crate::engine;
use crate::engine::{Ask, Estimates};
use crate::source::generator::Pair;
use crate::wire::packet::Link;

/// The exact engine, with a delay before each estimate.
struct Slow(Box<dyn Engine>, Duration);

impl Engine for Slow {
    fn name(&self) -> &'static str {
        "slow"
    }

    fn scan(&mut self, batch: Loan) -> Result<()> {
        self.0.scan(batch)
    }

    fn estimate(&mut self, ask: &Ask) -> Result<Estimates> {
        thread::sleep(self.1);
        self.0.estimate(ask)
    }

    fn advance(&mut self) -> Result<()> {
        self.0.advance()
    }
}

/// `more` is settings, a line each.
fn start<const N: usize>(more: &str, delay: u64) -> ([Feeder; N], Pipeline) {
    let settings = ["report.min=1", "window.slices=3", "network.inside=['0.0.0.1']"];
    let settings: Vec<&str> = settings.into_iter().chain(more.lines()).collect();
    let (config, stats) = (Arc::new(Config::with(&settings).unwrap()), Arc::new(Stats::default()));
    let mut inlets = Vec::new();
    let feeders = std::array::from_fn(|index| {
        let buffers = (BatchSize::new(&config), 8);
        let (lane, inlet) =
            lane(&format!("lane {index}"), buffers, WhenFull::Lose, &stats).unwrap();
        inlets.push(inlet);
        Feeder::new(lane, Arc::new(Classifier::new(&config, true)), &stats)
    });
    let pace = Pace::Live { skew: Arc::default() };
    let plan = Plan::new(&config, &stats, pace, Crew::ALONE);
    let engine = move |plan: &Plan| -> Result<Box<dyn Engine>> {
        Ok(Box::new(Slow(
            engine::build(&plan.config, true, &plan.crew)?,
            Duration::from_millis(delay),
        )))
    };
    (feeders, Pipeline::start(plan, inlets, engine).unwrap())
}

fn feed(feeder: &mut Feeder, peers: std::ops::Range<u32>) {
    for peer in peers {
        feeder.feed(
            Link::ETHERNET,
            [&Pair { host: 1, peer: peer + 2, is_inbound: true }.frame()[..]],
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
    early.advance(10);
    late.advance(10);
    feed(&mut early, 0..5);
    early.advance(11);
    feed(&mut early, 100..200);
    drop(early);
    feed(&mut late, 3..8);
    drop(late);
    assert_eq!(counts(pipeline.reports()), [(8, false), (108, false)]);
}

#[test]
fn a_loss_marks_exactly_the_windows_that_cover_it() {
    let ([mut feeder], pipeline) = start("window.slice=1h", 0);
    for slice in 0..6 {
        feeder.advance(slice);
        feed(&mut feeder, 0..1);
        feeder.lane().lose(if slice == 1 { Loss::Light } else { Loss::None });
    }
    drop(feeder);
    let partial: Vec<bool> = counts(pipeline.reports()).iter().map(|row| row.1).collect();
    assert_eq!(partial, [false, true, true, true, false, false]);
}

#[test]
fn a_stuck_lane_is_timed_out_and_its_items_count_when_they_come() {
    let ([mut moving, mut stuck], pipeline) = start("window.slice=1h", 0);
    for feeder in [&mut moving, &mut stuck] {
        feeder.advance(10);
    }
    feed(&mut moving, 0..5);
    feed(&mut stuck, 5..7);
    moving.advance(11);
    assert_eq!(counts(pipeline.reports().take(1)), [(5, true)]);
    stuck.advance(11);
    drop((stuck, moving));
    assert_eq!(counts(pipeline.reports()), [(7, true)]);
}

#[test]
fn a_backlog_that_falls_into_one_slice_starts_no_alert() {
    let settings = "window={slice='1h',slices=9}\nalert=[{name='a',above=15,window=1}]";
    let ([mut moving, mut stuck], pipeline) = start(settings, 0);
    stuck.advance(0);
    (0..=5).for_each(|slice| moving.advance(slice));
    assert_eq!(pipeline.reports().take(5).count(), 5);
    for slice in 0..5 {
        feed(&mut stuck, 10 * slice..10 * slice + 10);
        stuck.advance(u64::from(slice) + 1);
    }
    drop((stuck, moving));
    let report = pipeline.reports().next().unwrap();
    assert!(report.rows[0].count == 50 && report.rows[0].partial && report.events.is_empty());
}

#[test]
fn a_slow_engine_skips_reports_and_does_not_fall_further_behind() {
    let ([mut feeder], pipeline) = start("window.slice=1ms", 20);
    (0..500).for_each(|slice| {
        feeder.advance(slice);
        feed(&mut feeder, 0..u32::from(slice % 3 == 0));
    });
    drop(feeder);
    let reports: Vec<Report> = pipeline.reports().collect();
    assert!(reports.len() < 250, "{} reports", reports.len());
    assert_eq!(reports.last().unwrap().time.unix_millis, 500);
}
