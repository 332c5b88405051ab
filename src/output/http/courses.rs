//! The course of each open alert, and of those that have ended lately.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::alert::{AlertView, EventState};
use crate::report::Report;
use crate::support::time::Time;

/// Slices of each alert's course.
const POINTS: usize = 120;
/// Open alerts that the page and `top` list, and ended ones that are kept.
const SHOWN_OPEN: usize = 50;
const KEPT_ENDED: usize = 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct ShownAlert {
    #[serde(flatten)]
    pub view: AlertView,
    pub ended: Option<Time>,
    /// Packets held back in the last slice, for each second.
    pub limited_per_second: u64,
}

#[derive(Clone, Copy, Serialize)]
pub struct Point {
    time: Time,
    count: u64,
    threshold: u64,
}

struct Course {
    shown: ShownAlert,
    /// Oldest first.
    points: VecDeque<Point>,
}

#[derive(Default)]
pub struct Courses {
    /// By ID.
    open: HashMap<Arc<str>, Course>,
    /// Latest first.
    ended: VecDeque<Course>,
}

impl Courses {
    pub fn follow(&mut self, report: &Report) {
        for end in report.alerts.events.iter().filter(|event| event.state == EventState::End) {
            let Some(mut course) = self.open.remove(&end.id) else { continue };
            let ShownAlert { view, ended, limited_per_second } = &mut course.shown;
            *ended = Some(end.time);
            *limited_per_second = 0;
            view.now.count = end.count;
            view.now.limit = None;
            // By now the latest evidence is of the calm.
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

    /// The open alerts with the largest counts, and then the ended ones.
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
