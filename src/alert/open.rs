//! Which alerts are open. A count that hovers at its threshold gives one start and one end.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::event::EventState;
use super::{Event, Rule};
use crate::engine::Estimates;
use crate::loss::SliceStatus;
use crate::sketch::Host;
use crate::time::Slice;
use crate::values::HostName;

/// Each open alert's host is counted in every slice, so there must be an end to them.
pub const MAX_OPEN: usize = 4096;
/// An alert ends when its count has been at most three quarters of the threshold for so many slices.
const CALM_SLICES: u64 = 3;
/// Where counts are in doubt it waits for its whole window instead, and for at least so many slices.
const CALM_SLICES_IN_DOUBT: u64 = 10;

struct OpenAlert {
    start: Event,
    /// Its host's, when that was last counted.
    count: u64,
    /// `None` while its count is high.
    calm: Option<Calm>,
}

/// A run of slices in which a count has been low.
struct Calm {
    /// Those of a pause are left out.
    slices: u64,
    last: Slice,
}

/// What one slice has changed.
#[derive(Default)]
pub struct AlertChanges {
    pub events: Vec<Event>,
    /// Alerts that did not start, because [`MAX_OPEN`] are open.
    pub unstarted: usize,
}

pub struct Alerts {
    rules: Vec<Rule>,
    /// By the rule's name and the host.
    open: BTreeMap<(Arc<str>, HostName), OpenAlert>,
}

impl Alerts {
    pub fn new(rules: Vec<Rule>) -> Self {
        Self { rules, open: BTreeMap::new() }
    }

    /// Goes on under other rules, with the same alerts open.
    pub fn reload(&mut self, rules: Vec<Rule>) {
        self.rules = rules;
        self.update_recipients();
    }

    /// Takes over alerts that were open before a restart.
    pub fn take_over(&mut self, starts: impl IntoIterator<Item = Event>) {
        for start in starts {
            self.open.entry((start.alert.clone(), start.host)).or_insert(OpenAlert::new(start));
        }
        self.update_recipients();
    }

    /// An alert that is no longer configured keeps those that it had.
    fn update_recipients(&mut self) {
        for OpenAlert { start, .. } in self.open.values_mut() {
            if let Some(rule) = rule_of(&self.rules, start) {
                start.recipients = Some(rule.recipients.clone());
            }
        }
    }

    /// The open alerts, as their starts.
    pub fn open(&self) -> impl ExactSizeIterator<Item = &Event> {
        self.open.values().map(|open| &open.start)
    }

    /// The hosts whose counts are needed however low they fall.
    pub fn watched(&self) -> Vec<Host> {
        let host = |start: &Event| {
            Some(Host {
                measure: rule_of(&self.rules, start)?.measure,
                address: start.host.0.addr(),
            })
        };
        let distinct: BTreeSet<Host> = self.open().filter_map(host).collect();
        distinct.into_iter().collect()
    }

    /// The least count that would start an alert on this host.
    pub fn threshold(&self, host: Host) -> Option<u64> {
        let rules = self.rules.iter().filter(|rule| rule.measure == host.measure);
        let above = |rule: &Rule| rule.above.of(HostName::of(host.address, rule.host_prefix).0);
        Some(rules.filter_map(above).min()? + 1)
    }

    /// Ends and starts alerts by one slice's counts.
    pub fn update(&mut self, estimates: &Estimates, status: SliceStatus) -> AlertChanges {
        let mut changes = AlertChanges { events: self.end_calm(estimates, status), unstarted: 0 };
        for start in self.over_threshold(estimates, status) {
            let key = (start.alert.clone(), start.host);
            if self.open.contains_key(&key) {
                continue;
            }
            if self.open.len() >= MAX_OPEN {
                changes.unstarted += 1;
                continue;
            }
            changes.events.push(start.clone());
            self.open.insert(key, OpenAlert::new(start));
        }
        changes
    }

    /// A start for each count that is over a rule's threshold, largest first.
    fn over_threshold(&self, estimates: &Estimates, status: SliceStatus) -> Vec<Event> {
        let mut starts = Vec::new();
        for rule in self.rules.iter().filter(|rule| !status.is_inflated(rule.window)) {
            for estimate in &estimates.counts {
                if estimate.host.measure != rule.measure || estimate.window != rule.window {
                    continue;
                }
                let host = HostName::of(estimate.host.address, rule.host_prefix);
                let count = estimate.count.count;
                if rule.above.of(host.0).is_some_and(|above| count > above) {
                    starts.push(Event {
                        time: status.time,
                        alert: rule.name.clone(),
                        measure: rule.measure_name.clone(),
                        window: rule.window,
                        state: EventState::Start,
                        host,
                        count,
                        recipients: Some(rule.recipients.clone()),
                    });
                }
            }
        }
        starts.sort_by_key(|start| (Reverse(start.count), start.host));
        starts
    }

    fn end_calm(&mut self, estimates: &Estimates, status: SliceStatus) -> Vec<Event> {
        if self.open.is_empty() {
            return Vec::new();
        }
        let by_host = estimates.counts.iter().map(|e| ((e.host, e.window), e.count.count));
        let counts: HashMap<(Host, u32), u64> = by_host.collect();
        let mut ends = Vec::new();
        self.open.retain(|_, alert| {
            let mut end = Event {
                time: status.time,
                state: EventState::End,
                count: alert.count,
                ..alert.start.clone()
            };
            // An alert that is no longer configured ends at once, with the last count that it had.
            let mut goes_on = false;
            if let Some(rule) = rule_of(&self.rules, &alert.start) {
                let host = Host { measure: rule.measure, address: alert.start.host.0.addr() };
                end.count = counts.get(&(host, rule.window)).copied().unwrap_or(0);
                end.window = rule.window;
                alert.count = end.count;
                // A flood is what causes loss, so a count that falls then proves little.
                let is_in_doubt = estimates.overfull || status.has_heavy_loss(rule.window);
                let wait = if is_in_doubt {
                    CALM_SLICES_IN_DOUBT.max(rule.window.into())
                } else {
                    CALM_SLICES
                };
                let above = rule.above.of(alert.start.host.0);
                goes_on =
                    above.is_some_and(|above| alert.calm_slices(end.count, above, status) < wait);
            }
            if !goes_on {
                ends.push(end);
            }
            goes_on
        });
        ends
    }
}

impl OpenAlert {
    fn new(start: Event) -> Self {
        Self { count: start.count, start, calm: None }
    }

    /// Notes this slice's count, and gives the slices in a row in which the count has been low.
    fn calm_slices(&mut self, count: u64, above: u64, status: SliceStatus) -> u64 {
        if count > above - above.div_ceil(4) {
            self.calm = None;
            return 0;
        }
        let calm = self.calm.get_or_insert(Calm { slices: 0, last: status.slice.minus(1) });
        calm.slices += status.watched_slices_after(calm.last);
        calm.last = status.slice;
        calm.slices
    }
}

fn rule_of<'a>(rules: &'a [Rule], start: &Event) -> Option<&'a Rule> {
    rules.iter().find(|rule| rule.name == start.alert && rule.measure_name == start.measure)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::engine::Estimate;
    use crate::loss::{Loss, Losses};
    use crate::sketch::Count;

    /// The slices in which the alert starts and ends.
    fn events(counts: &[u64], loss: Loss) -> Vec<u64> {
        let report =
            Config::with(&["alert=[{name='a',above=100,window=20}]"]).unwrap().resolve().report;
        let mut alerts = Alerts::new(report.alerts.clone());
        let host = Host { measure: 0, address: [10, 0, 0, 1].into() };
        let has_event = |&(slice, &count): &(u64, &u64)| {
            let slice = Slice(slice);
            let counts = vec![Estimate { host, window: 20, count: Count::exact(count) }];
            let mut losses = Losses::default();
            losses.note(loss, slice);
            let status = SliceStatus { slice, time: report.slice_length.end_of(slice), losses };
            !alerts.update(&Estimates { counts, ..Default::default() }, status).events.is_empty()
        };
        (0..).zip(counts).filter(has_event).map(|(slice, _)| slice).collect()
    }

    #[test]
    fn a_hovering_count_gives_one_start_and_one_end() {
        let counts = [100, 101, 90, 110, 76, 80, 85, 99, 120, 0, 0, 101, 75, 70, 10, 99];
        assert_eq!(events(&counts, Loss::Light), [1, 14]);
    }

    #[test]
    fn heavy_loss_holds_an_alert_open_for_one_window_at_most() {
        assert_eq!(events(&[[500].as_slice(), &[0; 100]].concat(), Loss::Heavy), [0, 20]);
    }
}
