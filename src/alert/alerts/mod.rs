//! Starts and ends alerts by each slice's counts.

mod limiting;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use sketch::Host;

use super::evidence::{Case, EvidencePcap, PeerStore, Subject};
use super::gates::Gates;
use super::open::OpenAlert;
use super::orders::Orders;
use super::{AlertView, Event, EventState, Order, Parameters, Rule, SavedAlert, UsualCounts};
use crate::channel::Sightings;
use crate::engine::Estimates;
use crate::stats::loss::SliceStatus;
use crate::support::time::{Slice, Time};
use crate::support::values::HostName;
pub use limiting::GivenOrder;

/// The most alerts that can be open at once. A bound is needed because each open alert's host is
/// counted in every slice.
pub const MAX_OPEN: usize = 4096;
/// The most alerts whose evidence is brought up to date in a second. Each takes some 50 µs of the worker's
/// time, so with more alerts than this they take turns.
const MOST_FOLLOWED_A_SECOND: usize = 512;
/// The most alerts that a live source starts in a slice. Finding the evidence of each takes the worker some
/// 100 µs, so the smaller ones wait for the next slices.
const MOST_STARTS_IN_SLICE: usize = 1024;
/// The open alerts are saved at least this often, so that a crash costs their records little.
const BETWEEN_SAVES: Duration = Duration::from_secs(5);

/// What the source can do for alerts.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    /// Whether the source sees packets, of which evidence is made.
    pub sees_packets: bool,
    /// How many of its threads apply limits.
    pub limiters: usize,
    /// Whether those hold packets back, as they do inline, and do not only count them.
    pub holds_back: bool,
    /// Whether the source waits for the worker, as a replay does, and so loses nothing by a delay.
    pub waits_for_worker: bool,
}

/// What one slice has changed.
#[derive(Default)]
pub struct AlertChanges {
    pub events: Vec<Event>,
    /// The pcaps of the starts, and where they are to go.
    pub captures: Vec<(PathBuf, EvidencePcap)>,
    /// All open alerts, if they need saving. `None` if they and their vectors have not changed
    /// since the previous update.
    pub to_save: Option<Arc<[SavedAlert]>>,
    /// Alerts that did not start, because [`MAX_OPEN`] are open.
    pub unstarted: usize,
}

/// What a restart keeps of the alerts. This outlives a change of settings, since whoever heard of a
/// start waits for its end.
#[derive(Default)]
pub struct SavedAlerts {
    pub open: Vec<SavedAlert>,
    /// The usual counts, as the records that [`UsualCounts::save`] returns.
    pub usual: Vec<Vec<u8>>,
    pub orders: Vec<Order>,
}

/// The open alerts, with the usual counts and sampled peers that starting and explaining them
/// takes.
pub struct Alerts {
    parameters: Arc<Parameters>,
    reach: Reach,
    /// The open alerts, by their rule's name and their host.
    open: BTreeMap<(Arc<str>, HostName), OpenAlert>,
    usual: UsualCounts,
    peers: PeerStore,
    gates: Gates,
    orders: Orders,
    /// Whether the open alerts or their vectors have changed since they were last handed out for
    /// saving.
    is_unsaved: bool,
    saved_at: Time,
    /// Whether the open alerts or their vectors have changed since [`Self::take_new_limits`] last
    /// ran.
    has_new_limits: bool,
}

impl Alerts {
    /// `key` is the secret from which the gates draw their hashes.
    pub fn new(parameters: Arc<Parameters>, reach: Reach, key: u64) -> Self {
        let mut alerts = Self {
            parameters: parameters.clone(),
            reach,
            open: BTreeMap::new(),
            usual: UsualCounts::default(),
            peers: PeerStore::default(),
            gates: Gates::new(reach, key),
            orders: Orders::default(),
            is_unsaved: false,
            saved_at: Time { unix_millis: 0 },
            has_new_limits: false,
        };
        alerts.reload(parameters);
        alerts
    }

    /// Switches to new rules, and keeps the open alerts.
    pub fn reload(&mut self, parameters: Arc<Parameters>) {
        self.usual.follow(&parameters.rules);
        self.peers.follow(&parameters.rules, parameters.evidence.folder.is_some());
        self.parameters = parameters;
        self.apply_rules();
    }

    /// Restores the open alerts, the usual counts and the orders that were saved before a restart.
    pub fn take_over(&mut self, saved: SavedAlerts) {
        for alert in saved.open {
            let key = (alert.start.alert.clone(), alert.start.host);
            self.open.entry(key).or_insert_with(|| OpenAlert::restored(alert));
        }
        saved.usual.iter().for_each(|record| self.usual.restore(record));
        saved.orders.into_iter().for_each(|order| self.orders.restore(order));
        self.apply_rules();
    }

    /// Gives each open alert its rule's current recipients. An alert keeps a program or a webhook
    /// that is no longer configured, since that recipient still waits for the end.
    fn apply_rules(&mut self) {
        for OpenAlert { start, .. } in self.open.values_mut() {
            if let Some(rule) = self.parameters.rule_of(start) {
                start.recipients = Some(rule.recipients.or(start.recipients.as_deref()));
                // A state file of format 1 has no thresholds.
                if start.threshold == 0 {
                    start.threshold = rule.above.of(start.host.0).unwrap_or(0);
                }
            }
        }
        self.note_change();
    }

    fn note_change(&mut self) {
        self.is_unsaved = true;
        self.has_new_limits = true;
    }

    pub fn count_open(&self) -> usize {
        self.open.len()
    }

    pub fn views(&self) -> Vec<AlertView> {
        self.open.values().map(OpenAlert::view).collect()
    }

    /// Has the next update hand the open alerts out for saving, with their latest records.
    pub fn save_soon(&mut self) {
        self.is_unsaved |= !self.open.is_empty();
    }

    pub fn saved(&self) -> SavedAlerts {
        SavedAlerts {
            open: self.open.values().map(OpenAlert::saved).collect(),
            usual: self.usual.save(),
            orders: self.orders.all().copied().collect(),
        }
    }

    /// Returns the hosts with an open alert, whose counts are needed however low they fall.
    pub fn watched(&self) -> Vec<Host> {
        hosts_of(&self.open, &self.parameters)
    }

    /// Returns the least count of `host` that matters to any rule, or `None` if no rule applies to
    /// it.
    pub fn least_of_interest(&self, host: Host) -> Option<u64> {
        let rules = self.parameters.rules.iter().filter(|rule| rule.measure == host.measure);
        let least =
            |rule: &Rule| {
                Some(rule.least_of_interest(
                    rule.above.of(HostName::of(host.address, rule.host_prefix).0)?,
                ))
            };
        rules.filter_map(least).min()
    }

    /// Adds a batch's sightings to the sampled peers.
    pub fn take_sightings(&mut self, sightings: &Sightings, slice: Slice) {
        self.peers.take(sightings, slice, || hosts_of(&self.open, &self.parameters));
    }

    /// Ages the sampled peers. Call this for every slice, whether or not it is reported.
    pub fn close_slice(&mut self, slice: Slice) {
        self.peers.close_slice(slice, || hosts_of(&self.open, &self.parameters));
    }

    /// Ends and starts alerts by one slice's counts.
    pub fn update(&mut self, estimates: &Estimates, status: SliceStatus) -> AlertChanges {
        let parameters = self.parameters.clone();
        for rule in &parameters.rules {
            self.usual.pass_time(rule, status.time, parameters.slice_length);
        }
        let mut changes =
            AlertChanges { events: self.follow_open(estimates, status), ..Default::default() };
        let mut starts = Vec::new();
        for rule in parameters.rules.iter().filter(|rule| !status.is_inflated(rule.window)) {
            starts
                .extend(self.judge(rule, estimates, status).into_iter().map(|start| (rule, start)));
        }
        starts.sort_by_key(|(_, start)| (Reverse(start.count), start.host));
        let room = MAX_OPEN.saturating_sub(self.open.len());
        changes.unstarted = starts.len().saturating_sub(room);
        let most = if self.reach.waits_for_worker { room } else { room.min(MOST_STARTS_IN_SLICE) };
        for (rule, start) in starts.into_iter().take(most) {
            self.begin(rule, start, status.slice, &mut changes);
        }

        if !changes.events.is_empty() {
            self.note_change();
        }
        if status.time.since(self.saved_at) >= BETWEEN_SAVES {
            self.saved_at = status.time;
            self.save_soon();
        }
        let saved = || self.open.values().map(OpenAlert::saved).collect();
        changes.to_save = std::mem::take(&mut self.is_unsaved).then(saved);
        changes
    }

    /// Learns usual counts from the estimates of a rule's measure and window. Returns a start event
    /// for each host that is over its threshold and has no open alert under the rule.
    fn judge(&mut self, rule: &Rule, estimates: &Estimates, status: SliceStatus) -> Vec<Event> {
        let mut starts = Vec::new();
        for estimate in &estimates.counts {
            if estimate.host.measure != rule.measure || estimate.window != rule.window {
                continue;
            }
            let host = HostName::of(estimate.host.address, rule.host_prefix);
            let count = estimate.count.count;
            let Some(threshold) = self.usual.threshold(rule, host) else { continue };
            let is_over = count > threshold && self.usual.is_warm(rule);
            if !is_over && rule.times_usual.is_none() {
                continue;
            }
            let since = self.open.get(&(rule.name.clone(), host)).map(|alert| alert.start.time);
            let alerted_for =
                since.or(is_over.then_some(status.time)).map(|since| status.time.since(since));
            self.usual.learn(rule, host, count, alerted_for);
            if is_over && since.is_none() {
                starts.push(Event {
                    time: status.time,
                    alert: rule.name.clone(),
                    measure: rule.measure_name.clone(),
                    window: rule.window,
                    state: EventState::Start,
                    host,
                    count,
                    unit: rule.unit(),
                    id: Arc::default(),
                    threshold,
                    evidence: None,
                    record: None,
                    recipients: Some(rule.recipients.clone()),
                });
            }
        }
        starts
    }

    /// Opens an alert and gathers its evidence. Its start event and any pcap are added to
    /// `changes`.
    fn begin(&mut self, rule: &Rule, mut start: Event, slice: Slice, changes: &mut AlertChanges) {
        start.identify();
        let case = self.reach.sees_packets.then(|| {
            let Parameters { rules, evidence, slice_length, .. } = &*self.parameters;
            let subject = Subject {
                rule,
                host: start.host,
                threshold: start.threshold,
                slice,
                slice_length: *slice_length,
            };
            let mut alike = rules.iter().filter(|other| other.measure == rule.measure);
            let ongoing = alike
                .find_map(|other| self.open.get(&(other.name.clone(), start.host))?.case.as_ref());
            let (mut case, capture) = Case::open(&mut self.peers, &subject, ongoing);
            if let Some(path) =
                evidence.path_of(start.time, &start.id).filter(|_| capture.has_packets())
            {
                Arc::make_mut(&mut case.evidence).pcap = Some(path.clone());
                changes.captures.push((path, capture));
            }
            case
        });
        start.evidence = case.as_ref().map(|case| case.evidence.clone());
        changes.events.push(start.clone());
        self.open.insert((start.alert.clone(), start.host), OpenAlert::new(start, case));
    }

    /// Brings the open alerts up to date, and returns their ends and their updates.
    fn follow_open(&mut self, estimates: &Estimates, status: SliceStatus) -> Vec<Event> {
        if self.open.is_empty() {
            return Vec::new();
        }
        let by_host = estimates.counts.iter().map(|e| ((e.host, e.window), e.count.count));
        let counts: HashMap<(Host, u32), u64> = by_host.collect();
        let mut events = Vec::new();
        let mut has_new_vectors = false;
        let slices_between_turns = match self.open.len().div_ceil(MOST_FOLLOWED_A_SECOND) {
            1 => 1,
            seconds => {
                self.parameters.slice_length.slices_in(Duration::from_secs(seconds as u64)).max(1)
            }
        };
        let mut turn = status.slice.0;
        self.open.retain(|_, alert| {
            turn += 1;
            // An alert that is no longer configured ends at once, with the last count that it had.
            let Some(rule) = self.parameters.rule_of(&alert.start) else {
                events.push(alert.end(status.time));
                return false;
            };
            let host = alert.host(rule);
            let threshold = self.usual.threshold(rule, alert.start.host);
            alert.now.count = counts.get(&(host, rule.window)).copied().unwrap_or(0);
            if let Some(threshold) = threshold.filter(|&new| new != alert.now.threshold) {
                alert.now.threshold = threshold;
                // The threshold of a rate is what its gate keeps the host under.
                self.has_new_limits = true;
            }
            let is_overfull = estimates.overfull && rule.unit().is_distinct();
            if threshold.is_none() || !alert.goes_on(rule, status, is_overfull) {
                alert.case.iter().for_each(|case| case.close(&mut self.peers, host));
                events.push(Event { window: rule.window, ..alert.end(status.time) });
                return false;
            }
            let subject = Subject {
                rule,
                host: alert.start.host,
                threshold: alert.now.threshold,
                slice: status.slice,
                slice_length: self.parameters.slice_length,
            };
            if let Some(case) = &mut alert.case
                && turn.is_multiple_of(slices_between_turns)
                && case.follow(&mut self.peers, &subject)
            {
                let Event { alert, host, .. } = &alert.start;
                log::info!(
                    "alert {alert} on {host} has changed at {}: {}",
                    status.time,
                    case.evidence
                );
                has_new_vectors = true;
            }
            if alert.case.is_some() {
                let (packets, bits) = subject.rates(&mut self.peers);
                alert.record.peak.note_rates(packets, bits);
            }
            alert.keep_record();
            if rule.has_updates {
                events.extend(alert.update(status.time));
            }
            true
        });
        if has_new_vectors {
            self.note_change();
        }
        events
    }
}

/// Returns each host that has an open alert under a rule that is still configured, once.
fn hosts_of(
    open: &BTreeMap<(Arc<str>, HostName), OpenAlert>,
    parameters: &Parameters,
) -> Vec<Host> {
    let host = |alert: &OpenAlert| Some(alert.host(parameters.rule_of(&alert.start)?));
    let distinct: BTreeSet<Host> = open.values().filter_map(host).collect();
    distinct.into_iter().collect()
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::config::Config;
    use crate::engine::Estimate;
    use crate::stats::loss::{Loss, Losses};

    /// Returns the slices in which an alert starts or ends, given one count for each slice.
    fn events(counts: &[u64], loss: Loss) -> Vec<u64> {
        let report =
            Config::with(&["alert=[{name='a',above=100,window=20}]"]).unwrap().resolve().report;
        let mut alerts = Alerts::new(report.alerts.clone(), Reach::default(), 0);
        let host = Host { measure: 0, address: [10, 0, 0, 1].into() };
        let has_event = |&(slice, &count): &(u64, &u64)| {
            let slice = Slice(slice);
            let counts = vec![Estimate { host, window: 20, count: sketch::exact_count(count) }];
            let mut losses = Losses::default();
            losses.note(loss, slice);
            let status = SliceStatus { slice, time: report.slice_length.end_of(slice), losses };
            !alerts.update(&Estimates { counts, ..Default::default() }, status).events.is_empty()
        };
        (0..).zip(counts).filter(has_event).map(|(slice, _)| slice).collect()
    }

    #[test]
    fn thousands_of_starts_are_spread_over_slices_and_the_largest_come_first() {
        let report =
            Config::with(&["alert=[{name='a',above=100,window=20}]"]).unwrap().resolve().report;
        let mut alerts = Alerts::new(report.alerts.clone(), Reach::default(), 0);
        let estimate = |number: u32| Estimate {
            host: Host { measure: 0, address: std::net::Ipv4Addr::from_bits(1 + number).into() },
            window: 20,
            count: sketch::exact_count((1000 + number).into()),
        };
        let estimates =
            Estimates { counts: (0..2500).map(estimate).collect(), ..Default::default() };
        let started = [1, 2, 3, 4].map(Slice).map(|slice| {
            let time = report.slice_length.end_of(slice);
            let changes =
                alerts.update(&estimates, SliceStatus { slice, time, losses: Losses::default() });
            assert_eq!(changes.unstarted, 0);
            (changes.events.len(), changes.events.first().map(|start| start.count))
        });
        assert_eq!(started, [(1024, Some(3499)), (1024, Some(2475)), (452, Some(1451)), (0, None)]);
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
