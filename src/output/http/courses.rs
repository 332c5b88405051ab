//! The course (the counts over time) of each open alert, and of those that have ended lately.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::alert::{AlertView, EventState};
use crate::report::Report;
use crate::support::time::Time;

/// The most points, one for each report, that are kept of an alert's course.
const POINTS: usize = 120;
/// The most open alerts that are sent to the page and `vate top`.
const SHOWN_OPEN: usize = 50;
/// The most ended alerts that are kept.
const KEPT_ENDED: usize = 20;

/// An open or ended alert, as the page and `vate top` show it.
#[derive(Clone, Serialize, Deserialize)]
pub struct ShownAlert {
    #[serde(flatten)]
    pub view: AlertView,
    pub ended: Option<Time>,
    /// The packets a second that were held back between the last two reports.
    pub limited_per_second: u64,
}

/// An alert's count and threshold at the end of one slice.
#[derive(Clone, Copy, Serialize)]
pub struct Point {
    time: Time,
    count: u64,
    threshold: u64,
}

struct Course {
    shown: ShownAlert,
    /// The latest points, oldest first.
    points: VecDeque<Point>,
}

#[derive(Default)]
pub struct Courses {
    /// The open alerts, by ID.
    open: HashMap<Arc<str>, Course>,
    /// The ended alerts, latest first.
    ended: VecDeque<Course>,
}

impl Courses {
    /// Adds a report's point to each course, and moves the alerts that the report ends to `ended`.
    pub fn follow(&mut self, report: &Report) {
        for end in report.alerts.events.iter().filter(|event| event.state == EventState::End) {
            let Some(mut course) = self.open.remove(&end.id) else { continue };
            let ShownAlert { view, ended, limited_per_second } = &mut course.shown;
            *ended = Some(end.time);
            *limited_per_second = 0;
            view.now.count = end.count;
            view.now.limit = None;
            view.now.dry_run = false;
            // The latest evidence describes the calm after the attack, so show that of the start.
            view.start.evidence = end.evidence.clone();
            course.add_point(end.time);
            self.ended.truncate(KEPT_ENDED - 1);
            self.ended.push_front(course);
        }
        for view in &report.open {
            let mut shown = ShownAlert { view: view.clone(), ended: None, limited_per_second: 0 };
            let course = self
                .open
                .entry(view.start.id.clone())
                .or_insert_with(|| Course { shown: shown.clone(), points: VecDeque::new() });
            let limited = view.now.limited.saturating_sub(course.shown.view.now.limited);
            let passed =
                course.points.back().map(|last| report.time.since(last.time).as_millis() as u64);
            shown.limited_per_second =
                (1000 * limited).checked_div(passed.unwrap_or(0)).unwrap_or(0);
            course.shown = shown;
            course.add_point(report.time);
        }
    }

    /// Returns the open alerts with the largest counts, and then the ended ones.
    pub fn shown(&self) -> Vec<ShownAlert> {
        let mut open: Vec<&Course> = self.open.values().collect();
        open.sort_by_key(|course| {
            (Reverse(course.shown.view.now.count), &course.shown.view.start.id)
        });
        open.into_iter()
            .take(SHOWN_OPEN)
            .chain(&self.ended)
            .map(|course| course.shown.clone())
            .collect()
    }

    /// Returns an alert's points, oldest first, or none if the ID is unknown.
    pub fn points_of(&self, id: &str) -> Vec<Point> {
        let ended = || self.ended.iter().find(|course| *course.shown.view.start.id == *id);
        self.open
            .get(id)
            .or_else(ended)
            .map_or(Vec::new(), |course| course.points.iter().copied().collect())
    }
}

impl Course {
    fn add_point(&mut self, time: Time) {
        if self.points.len() == POINTS {
            self.points.pop_front();
        }
        let now = self.shown.view.now;
        self.points.push_back(Point { time, count: now.count, threshold: now.threshold });
    }
}
