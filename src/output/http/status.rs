//! What the server shows: the latest report, and a little of the past.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::courses::Courses;
use crate::alert::History;
use crate::pipeline::WorkerHandle;
use crate::report;
use crate::report::{Report, Row, largest};
use crate::stats::{Histogram, Stage, Stats, Totals};
use crate::support::sync::lock;

/// The most hosts of each measure and window on the page, in the metrics and in the history.
pub const SHOWN: usize = 50;
/// The number of reports whose top rows are kept.
const HISTORY: usize = 120;
/// The number of snapshots that are kept. "The last minute" is the time since the oldest of them.
const SNAPSHOTS: usize = 13;
const SECONDS_BETWEEN_SNAPSHOTS: u64 = 5;

/// Packets a second, received and forwarded.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Rates {
    pub packets: u64,
    pub forwarded: u64,
}

/// The time over which latencies are given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Period {
    SinceStart,
    LastMinute,
}

/// The counters at one moment, to be subtracted from later ones.
struct Snapshot {
    latencies: [Histogram; Stage::ALL.len()],
    totals: Totals,
}

/// The control thread publishes reports here, and the server reads them.
pub struct Status {
    pub stats: Arc<Stats>,
    pub worker: WorkerHandle,
    pub has_host_metrics: bool,
    /// The alerts that have ended.
    pub ended: Arc<History>,
    /// The parameters to use until a report brings its own.
    first_parameters: Arc<report::Parameters>,
    /// The latest report, and when it came. The lock is held only to swap or to clone an `Arc`, so
    /// that the control thread never waits for long.
    latest: Mutex<Option<(Arc<Report>, Instant)>>,
    /// The top rows of the recent reports, newest first.
    history: Mutex<VecDeque<Arc<[Row]>>>,
    courses: Mutex<Courses>,
    rates: Mutex<Rates>,
    /// The snapshots of the last minute, newest first.
    snapshots: Mutex<VecDeque<Snapshot>>,
}

impl Status {
    pub fn new(
        stats: Arc<Stats>,
        worker: WorkerHandle,
        parameters: Arc<report::Parameters>,
        has_host_metrics: bool,
    ) -> Self {
        Self {
            stats,
            worker,
            has_host_metrics,
            ended: Arc::default(),
            first_parameters: parameters,
            latest: Mutex::default(),
            history: Mutex::default(),
            courses: Mutex::default(),
            rates: Mutex::default(),
            snapshots: Mutex::default(),
        }
    }

    pub fn publish(&self, report: Arc<Report>) {
        let shown = largest(&report.rows, SHOWN).cloned().collect();
        lock(&self.courses).follow(&report);
        // The binding keeps the older report from being freed while `latest` is locked.
        let _older = lock(&self.latest).replace((report, Instant::now()));
        let mut history = lock(&self.history);
        history.truncate(HISTORY - 1);
        history.push_front(shown);
    }

    pub fn latest(&self) -> Option<Arc<Report>> {
        lock(&self.latest).as_ref().map(|(report, _)| report.clone())
    }

    /// Locks the alerts' courses. Drop the guard soon, since the control thread waits for it.
    pub fn courses(&self) -> MutexGuard<'_, Courses> {
        lock(&self.courses)
    }

    /// Returns the time since the latest report came, or `None` before the first.
    pub fn age_of_latest(&self) -> Option<Duration> {
        lock(&self.latest).as_ref().map(|(_, came_at)| came_at.elapsed())
    }

    pub fn parameters(&self) -> Arc<report::Parameters> {
        self.latest().map_or(self.first_parameters.clone(), |report| report.parameters.clone())
    }

    pub fn totals_of_last_minute(&self) -> Totals {
        let earlier = lock(&self.snapshots).get(SNAPSHOTS - 1).map(|then| then.totals.clone());
        self.stats.totals().since(&earlier.unwrap_or_default())
    }

    /// Returns the rows that were shown in each slice, oldest first.
    pub fn history(&self) -> Vec<Arc<[Row]>> {
        lock(&self.history).iter().rev().cloned().collect()
    }

    pub fn latency(&self, stage: Stage, period: Period) -> Histogram {
        let mut histogram = self.stats.latencies.get(stage);
        if let Some(snapshot) =
            lock(&self.snapshots).get(SNAPSHOTS - 1).filter(|_| period == Period::LastMinute)
        {
            histogram
                .subtract(&snapshot.latencies[stage as usize])
                .expect("a histogram only grows");
        }
        histogram
    }

    /// Returns the rates over the last second.
    pub fn rates(&self) -> Rates {
        *lock(&self.rates)
    }

    /// Keeps the rates and the snapshots up to date.
    pub async fn keep_time(&self) {
        let mut before = self.stats.totals();
        let mut since = Instant::now();
        for second in 0u64.. {
            if second % SECONDS_BETWEEN_SNAPSHOTS == 0 {
                let mut snapshots = lock(&self.snapshots);
                snapshots.truncate(SNAPSHOTS - 1);
                let latencies = Stage::ALL.map(|stage| self.stats.latencies.get(stage));
                snapshots.push_front(Snapshot { latencies, totals: before.clone() });
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
            let now = self.stats.totals();
            let seconds = since.elapsed().as_secs_f64();
            let rate = |now: u64, before| ((now - before) as f64 / seconds) as u64;
            *lock(&self.rates) = Rates {
                packets: rate(now.packets, before.packets),
                forwarded: rate(now.forwarded, before.forwarded),
            };
            before = now;
            since = Instant::now();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_last_minute_forgets_what_is_older() {
        let parameters = crate::config::Config::with(&[]).unwrap().resolve().report;
        let status =
            Arc::new(Status::new(Arc::default(), WorkerHandle::open().0, parameters, true));
        let keeper = status.clone();
        tokio::spawn(async move { keeper.keep_time().await });
        for (millis, wait) in [(900, 40), (7, 30)] {
            status.stats.latencies.record(Stage::Scan, Duration::from_millis(millis));
            tokio::time::sleep(Duration::from_secs(wait)).await;
        }
        let [ever, recent] = [Period::SinceStart, Period::LastMinute]
            .map(|period| status.latency(Stage::Scan, period));
        assert_eq!((ever.len(), recent.len(), recent.max() / 1_000_000), (2, 1, 7));
    }
}
