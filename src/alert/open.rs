//! Which alerts are open. A count that hovers at its threshold gives one start and one end.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::config::{Alert, Config};
use crate::engine::Estimates;
use crate::report::{HostName, SliceStatus, Time};
use crate::sketch::Host;

/// Each is counted in every slice, so there must be an end to them.
pub const MAX_OPEN: usize = 4096;
/// An alert ends when its count has been at most three quarters of the threshold for so many slices.
const CALM: u64 = 3;
/// Under heavy loss it waits for its window instead, or for this many slices if that is more.
const HOLD: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Start,
    End,
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Start { "start" } else { "end" })
    }
}

/// The start or the end of an alert on one host. An open alert is its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: Time,
    pub alert: Arc<str>,
    pub measure: Arc<str>,
    pub window: u32,
    pub state: State,
    pub host: HostName,
    pub count: u64,
    /// Says where to send it.
    #[serde(skip)]
    pub rule: Option<Arc<Alert>>,
}

impl std::fmt::Display for Event {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { time, alert, measure, window, state, host, count, .. } = self;
        write!(
            f,
            "alert {alert}: {state} for {host} at {time}, with {count} {measure} in {window} slices"
        )
    }
}

struct Rule {
    alert: Arc<Alert>,
    measure: u8,
    window: u32,
}

struct Open {
    start: Event,
    /// The first of the slices in a row in which its count has been low.
    calm_since: Option<u64>,
}

pub struct Alerts {
    config: Arc<Config>,
    rules: Vec<Rule>,
    open: BTreeMap<(Arc<str>, HostName), Open>,
}

impl Alerts {
    pub fn new(config: Arc<Config>) -> Self {
        let rule = |alert: &Alert| Rule {
            alert: Arc::new(alert.clone()),
            measure: config.measure_named(&alert.measure).unwrap_or(0),
            window: alert.window.unwrap_or(config.window.slices),
        };
        Self { rules: config.alerts.iter().map(rule).collect(), config, open: BTreeMap::new() }
    }

    /// Takes over alerts that are open, from before a reload or a restart.
    pub fn inherit(&mut self, starts: impl IntoIterator<Item = Event>) {
        for mut start in starts {
            start.rule = self.rule_of(&start).map(|rule| rule.alert.clone()).or(start.rule);
            self.open.insert((start.alert.clone(), start.host), Open { start, calm_since: None });
        }
    }

    fn rule_of(&self, start: &Event) -> Option<&Rule> {
        self.rules.iter().find(|Rule { alert, .. }| {
            *alert.name == *start.alert && *alert.measure == *start.measure
        })
    }

    pub fn open(&self) -> impl ExactSizeIterator<Item = &Event> {
        self.open.values().map(|open| &open.start)
    }

    /// The hosts whose counts are needed however low they fall.
    pub fn watched(&self) -> Vec<Host> {
        let host = |start: &Event| {
            Some(Host { measure: self.rule_of(start)?.measure, address: start.host.0.addr() })
        };
        self.open()
            .filter_map(host)
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// The least count that would start an alert on this host.
    pub fn threshold(&self, host: Host) -> Option<u64> {
        let rules = self.rules.iter().filter(|rule| rule.measure == host.measure);
        rules
            .filter_map(|rule| rule.alert.above.of(HostName::of(host, &self.config).0))
            .min()
            .map(|above| above + 1)
    }

    /// Gives the slice's events, and how many alerts did not start for want of room.
    pub fn update(&mut self, estimates: &Estimates, status: SliceStatus) -> (Vec<Event>, usize) {
        let (mut events, mut refused) = (self.end(estimates, status), 0);
        let mut over = Vec::new();
        for rule in self.rules.iter().filter(|rule| !status.is_inflated(rule.window)) {
            for estimate in estimates
                .counts
                .iter()
                .filter(|e| (e.host.measure, e.window) == (rule.measure, rule.window))
            {
                let host = HostName::of(estimate.host, &self.config);
                if rule.alert.above.of(host.0).is_some_and(|above| estimate.count.count > above) {
                    over.push((std::cmp::Reverse(estimate.count.count), host, rule));
                }
            }
        }
        over.sort_by_key(|&(count, host, _)| (count, host));
        for (count, host, Rule { alert, window, .. }) in over {
            let key = (Arc::from(alert.name.as_str()), host);
            if self.open.contains_key(&key) {
            } else if self.open.len() >= MAX_OPEN {
                refused += 1;
            } else {
                let start = Event {
                    time: status.time,
                    alert: key.0.clone(),
                    measure: alert.measure.as_str().into(),
                    window: *window,
                    state: State::Start,
                    host,
                    count: count.0,
                    rule: Some(alert.clone()),
                };
                events.push(start.clone());
                self.open.insert(key, Open { start, calm_since: None });
            }
        }
        (events, refused)
    }

    fn end(&mut self, estimates: &Estimates, status: SliceStatus) -> Vec<Event> {
        if self.open.is_empty() {
            return Vec::new();
        }
        let counts: HashMap<_, _> =
            estimates.counts.iter().map(|e| ((e.host, e.window), e.count.count)).collect();
        let (mut open, mut events) = (std::mem::take(&mut self.open), Vec::new());
        open.retain(|_, Open { start, calm_since }| {
            let mut end = Event { time: status.time, state: State::End, count: 0, ..start.clone() };
            // One that is no longer configured for this host ends at once.
            if let Some(rule) = self.rule_of(start) {
                let host = Host { measure: rule.measure, address: start.host.0.addr() };
                (end.count, end.window) =
                    (counts.get(&(host, rule.window)).copied().unwrap_or(0), rule.window);
                if let Some(above) = rule.alert.above.of(start.host.0) {
                    let is_calm = end.count <= above - above.div_ceil(4);
                    *calm_since = is_calm.then(|| calm_since.unwrap_or(status.slice));
                    // A flood is what causes loss, so a count that falls then proves little.
                    let is_doubtful = estimates.overfull || status.has_heavy_loss(rule.window);
                    let wait = if is_doubtful { HOLD.max(rule.window.into()) } else { CALM };
                    if calm_since.is_none_or(|since| status.slice - since + 1 < wait) {
                        return true;
                    }
                }
            }
            events.push(end);
            false
        });
        self.open = open;
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Estimate;
    use crate::report::Losses;
    use crate::sketch::Count;

    /// The slices in which the alert starts and ends.
    fn events(counts: &[u64], has_heavy_loss: bool) -> Vec<u64> {
        let config = Arc::new(Config::with(&["alert=[{name='a',above=100,window=20}]"]).unwrap());
        let (mut alerts, host) =
            (Alerts::new(config.clone()), Host { measure: 0, address: [10, 0, 0, 1].into() });
        let has_event = |&(slice, &count): &(u64, &u64)| {
            let counts = vec![Estimate { host, window: 20, count: Count::exact(count) }];
            let losses =
                Losses { any: Some(slice), heavy: has_heavy_loss.then_some(slice), backlog: None };
            let status = SliceStatus { slice, time: Time::end_of(slice, &config), losses };
            !alerts.update(&Estimates { counts, ..Default::default() }, status).0.is_empty()
        };
        (0..).zip(counts).filter(has_event).map(|(slice, _)| slice).collect()
    }

    #[test]
    fn a_hovering_count_gives_one_start_and_one_end() {
        assert_eq!(
            events(&[100, 101, 90, 110, 76, 80, 85, 99, 120, 0, 0, 101, 75, 70, 10, 99], false),
            [1, 14]
        );
    }

    #[test]
    fn heavy_loss_holds_an_alert_open_for_one_window_at_most() {
        assert_eq!(events(&[[500].as_slice(), &[0; 100]].concat(), true), [0, 20]);
    }
}
