//! Each host's usual count, for `times_usual`.
//!
//! The usual count is the higher of these two, over today and the seven days before:
//!
//! - The highest mean of an hour without an alert. An hour under an alert counts too, once that
//!   alert has lasted for a day.
//! - The highest count that the host has reached on three whole days, alert or not.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Rule;
use crate::support::amount::Unit;
use crate::support::throttle::Throttle;
use crate::support::time::{SliceLength, Time};
use crate::support::values::HostName;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
/// The days that are remembered: today and the seven before.
const DAYS: usize = 8;
/// A count that a host has reached on this number of whole days is usual.
const DAYS_TO_RECUR: usize = 3;
/// The most hosts whose usual counts are kept. The rules that learn get equal shares.
const MOST_HOSTS: usize = 100_000;

/// What one rule has learned of one host. These bytes are part of the state file.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct History {
    /// The sum of the host's counts in the current period.
    sum: u64,
    /// Each day's highest mean of a period, indexed by the day's number modulo [`DAYS`].
    highest_means: [u32; DAYS],
    /// Each day's highest count, indexed like `highest_means`.
    peaks: [u32; DAYS],
    /// 1 if the current period's mean is not to count, because the host had an alert less than a
    /// day old.
    is_tainted: u32,
    usual: u32,
}

/// One host in a saved record.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SavedHost {
    /// The host's address. An IPv4 address is stored in its IPv4-mapped form.
    address: [u8; 16],
    is_v6: u64,
    history: History,
}

/// How far one rule's learning has come. Its JSON is part of the state file.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    alert: Arc<str>,
    measure: Arc<str>,
    window: u32,
    /// The milliseconds for which the rule has watched traffic in all.
    watched: u64,
    /// The milliseconds watched in the current period. A period is an hour, or what is left of the
    /// warm-up if that is less.
    watched_of_period: u64,
    /// The current day, in days since 1970.
    day: u64,
}

impl Progress {
    fn is_of(&self, rule: &Rule) -> bool {
        self.alert == rule.name && self.measure == rule.measure_name && self.window == rule.window
    }
}

/// The usual counts of one rule's hosts.
#[derive(Default)]
struct Learner {
    progress: Progress,
    hosts: HashMap<IpAddr, History>,
    most_hosts: usize,
    /// The end of the previous slice. This is not saved, so the time for which vate was down does
    /// not count as watched.
    last: Option<Time>,
    full_warning: Throttle,
}

/// A learner for each rule that has `times_usual`.
#[derive(Default)]
pub struct UsualCounts(HashMap<Arc<str>, Learner>);

impl UsualCounts {
    /// The bytes to allow for the usual counts. A hash table has up to twice the room that it
    /// needs.
    pub const MEMORY: u64 = (2 * MOST_HOSTS * size_of::<(IpAddr, History)>()) as u64;

    /// Gives each rule with `times_usual` a learner. A rule keeps what it has learned as long as
    /// its name, measure and window stay the same.
    pub fn follow(&mut self, rules: &[Rule]) {
        let learning: Vec<&Rule> = rules.iter().filter(|rule| rule.times_usual.is_some()).collect();
        let mut earlier = std::mem::take(&mut self.0);
        for rule in &learning {
            let kept = earlier.remove(&rule.name).filter(|learner| learner.progress.is_of(rule));
            let progress = Progress {
                alert: rule.name.clone(),
                measure: rule.measure_name.clone(),
                window: rule.window,
                ..Progress::default()
            };
            let mut learner = kept.unwrap_or(Learner { progress, ..Learner::default() });
            learner.most_hosts = MOST_HOSTS / learning.len();
            learner.make_room();
            self.0.insert(rule.name.clone(), learner);
        }
    }

    /// Returns the count that `host` must exceed, or `None` if the rule does not apply to the host.
    pub fn threshold(&self, rule: &Rule, host: HostName) -> Option<u64> {
        let above = rule.above.of(host.0)?;
        let Some(times_usual) = rule.times_usual else { return Some(above) };
        let history = self.0.get(&rule.name).and_then(|learner| learner.hosts.get(&host.0.addr()));
        let usual = history.map_or(0, |history| history.usual);
        Some(above.max((times_usual.times * (u64::from(usual) * scale_of(rule)) as f64) as u64))
    }

    /// Returns whether the rule may start alerts: its warm-up is over, or it needs none.
    pub fn is_warm(&self, rule: &Rule) -> bool {
        let Some((times_usual, learner)) = rule.times_usual.zip(self.0.get(&rule.name)) else {
            return true;
        };
        Duration::from_millis(learner.progress.watched) >= times_usual.warm_up
    }

    /// Advances the rule's periods and days to `now`. Call this for each slice, before
    /// [`Self::learn`].
    pub fn pass_time(&mut self, rule: &Rule, now: Time, slice_length: SliceLength) {
        if let Some((times_usual, learner)) = rule.times_usual.zip(self.0.get_mut(&rule.name)) {
            learner.pass_time(now, slice_length, times_usual.warm_up);
        }
    }

    /// Adds one slice's count to the host's history. `alerted_for` is how long the host has had
    /// this alert, or `None` if it has none.
    pub fn learn(
        &mut self,
        rule: &Rule,
        host: HostName,
        count: u64,
        alerted_for: Option<Duration>,
    ) {
        let Some(learner) = self.0.get_mut(&rule.name) else { return };
        let address = host.0.addr();
        if !learner.hosts.contains_key(&address) {
            if rule.above.of(host.0).is_none_or(|above| count < rule.least_of_interest(above)) {
                return;
            }
            if learner.hosts.len() >= learner.most_hosts {
                if learner.full_warning.is_due() {
                    log::warn!(
                        "alert {} has no room for the usual counts of more than {} hosts, so `above` alone holds for the others; raise it",
                        rule.name,
                        learner.most_hosts
                    );
                }
                return;
            }
        }
        let history = learner.hosts.entry(address).or_default();
        let count = count.div_ceil(scale_of(rule));
        history.sum = history.sum.saturating_add(count);
        let peak = &mut history.peaks[learner.progress.day as usize % DAYS];
        *peak = count.try_into().unwrap_or(u32::MAX).max(*peak);
        history.is_tainted |= u32::from(alerted_for.is_some_and(|time| time < DAY));
    }

    /// Returns a record for each rule: its `Progress` as a line of JSON, and then its `SavedHost`s.
    /// This is a plain copy of 10 MB at most, so the worker can make it between two batches.
    pub fn save(&self) -> Vec<Vec<u8>> {
        let record = |learner: &Learner| {
            let mut bytes = serde_json::to_vec(&learner.progress).unwrap_or_default();
            bytes.push(b'\n');
            bytes.reserve(learner.hosts.len() * size_of::<SavedHost>());
            for (&address, &history) in &learner.hosts {
                let mapped = match address {
                    IpAddr::V4(v4) => v4.to_ipv6_mapped(),
                    IpAddr::V6(v6) => v6,
                };
                let host = SavedHost {
                    address: mapped.octets(),
                    is_v6: address.is_ipv6().into(),
                    history,
                };
                bytes.extend(bytemuck::bytes_of(&host));
            }
            bytes
        };
        self.0.values().map(record).collect()
    }

    /// Loads a record that [`Self::save`] made. The record is dropped if its rule has gone or
    /// changed.
    pub fn restore(&mut self, record: &[u8]) {
        let mut parts = record.splitn(2, |&byte| byte == b'\n');
        let Some(Ok(saved)) = parts.next().map(serde_json::from_slice::<Progress>) else { return };
        let is_same = |learner: &&mut Learner| {
            learner.progress.measure == saved.measure && learner.progress.window == saved.window
        };
        let Some(learner) = self.0.get_mut(&saved.alert).filter(is_same) else { return };
        learner.progress = saved;
        for bytes in parts.next().unwrap_or_default().chunks_exact(size_of::<SavedHost>()) {
            let SavedHost { address, is_v6, history } = bytemuck::pod_read_unaligned(bytes);
            let address = IpAddr::V6(Ipv6Addr::from(address));
            learner
                .hosts
                .insert(if is_v6 == 0 { address.to_canonical() } else { address }, history);
        }
        learner.make_room();
    }
}

/// Returns what a rule's counts are divided by in a [`History`]. Bits are kept in thousands, since 32 bits
/// would end at 4.3 Gb/s.
fn scale_of(rule: &Rule) -> u64 {
    if rule.unit() == Unit::BitsPerSecond { 1000 } else { 1 }
}

impl Learner {
    fn pass_time(&mut self, now: Time, slice_length: SliceLength, warm_up: Duration) {
        let passed =
            self.last.replace(now).map_or(Duration::ZERO, |last| now.since(last)).as_millis()
                as u64;
        let Progress { watched, watched_of_period, day, .. } = self.progress;
        let warm_up_left =
            (warm_up.as_millis() as u64).checked_sub(watched).filter(|&left| left > 0);
        let hour_left = (HOUR.as_millis() as u64).saturating_sub(watched_of_period);
        let period_left = warm_up_left.map_or(hour_left, |left| left.min(hour_left));
        self.progress.watched = watched.saturating_add(passed);
        self.progress.watched_of_period += passed.min(period_left);
        if passed >= period_left {
            self.end_period(slice_length);
        }
        let today = now.unix_millis / DAY.as_millis() as u64;
        if today > day {
            self.begin_day(today);
        }
    }

    /// Folds each host's mean of the period into today's highest mean, and updates its usual count.
    fn end_period(&mut self, slice_length: SliceLength) {
        let slices =
            std::mem::take(&mut self.progress.watched_of_period).div_ceil(slice_length.millis());
        let today = self.progress.day as usize % DAYS;
        for history in self.hosts.values_mut() {
            let mean = std::mem::take(&mut history.sum) / slices.max(1);
            if std::mem::take(&mut history.is_tainted) == 0 {
                let highest = &mut history.highest_means[today];
                *highest = mean.try_into().unwrap_or(u32::MAX).max(*highest);
            }
            history.work_out_usual(today);
        }
        self.make_room();
    }

    /// Clears the places of the days that have begun, and forgets the hosts that have no peak left.
    fn begin_day(&mut self, today: u64) {
        let begun = (self.progress.day + 1).max(today.saturating_sub(DAYS as u64))..=today;
        self.progress.day = today;
        self.hosts.retain(|_, history| {
            for day in begun.clone() {
                history.highest_means[day as usize % DAYS] = 0;
                history.peaks[day as usize % DAYS] = 0;
            }
            history.work_out_usual(today as usize % DAYS);
            history.highest_peak() > 0
        });
    }

    /// Cuts a full table to seven eighths by dropping its smallest hosts, so that larger ones can
    /// come in.
    fn make_room(&mut self) {
        if self.hosts.len() < self.most_hosts {
            return;
        }
        let mut by_size: Vec<(u32, IpAddr)> = self
            .hosts
            .iter()
            .map(|(&address, history)| (history.highest_peak(), address))
            .collect();
        by_size.sort_unstable();
        for (_, address) in by_size.iter().rev().skip(self.most_hosts - self.most_hosts / 8) {
            self.hosts.remove(address);
        }
    }
}

impl History {
    fn highest_peak(&self) -> u32 {
        self.peaks.into_iter().max().unwrap_or(0)
    }

    /// Sets `usual` as the module's comment describes. `today` is today's index in `peaks`.
    fn work_out_usual(&mut self, today: usize) {
        let mut of_whole_days = self.peaks;
        of_whole_days[today] = 0;
        of_whole_days.sort_unstable();
        self.usual =
            self.highest_means.into_iter().fold(of_whole_days[DAYS - DAYS_TO_RECUR], u32::max);
    }
}

#[cfg(test)]
mod tests {
    use sketch::Host;

    use crate::alert::{Alerts, EventState, Reach};
    use crate::config::Config;
    use crate::engine::{Estimate, Estimates};
    use crate::stats::loss::SliceStatus;
    use crate::support::time::Slice;

    /// Runs ten days in slices of a minute, with a restart every five hours. Returns the hours in
    /// which an alert starts, and the hours in which one ends.
    fn starts_and_ends(count_at_minute: impl Fn(u64) -> u64) -> [Vec<u64>; 2] {
        let settings = ["window.slice=1m", "alert=[{name='a',above=100,window=1,times_usual=5}]"];
        let parameters = Config::with(&settings).unwrap().resolve().report.alerts.clone();
        let mut alerts = Alerts::new(parameters.clone(), Reach::default(), 0);
        let host = Host { measure: 0, address: [10, 0, 0, 1].into() };
        let mut hours = [Vec::new(), Vec::new()];
        for minute in 0..10 * 24 * 60 {
            if minute % 300 == 150 {
                let saved = alerts.saved();
                alerts = Alerts::new(parameters.clone(), Reach::default(), 0);
                alerts.take_over(saved);
            }
            let slice = Slice(20_000 * 24 * 60 + minute);
            let status = SliceStatus {
                slice,
                time: parameters.slice_length.end_of(slice),
                losses: Default::default(),
            };
            let counts = vec![Estimate {
                host,
                window: 1,
                count: sketch::exact_count(count_at_minute(minute)),
            }];
            for event in alerts.update(&Estimates { counts, ..Default::default() }, status).events {
                hours[usize::from(event.state == EventState::End)].push(minute / 60);
            }
        }
        hours
    }

    #[test]
    fn the_most_usual_counts_are_saved_by_one_plain_copy_of_ten_megabytes() {
        let settings = ["alert=[{name='a',above=100,times_usual=5}]"];
        let rules = Config::with(&settings).unwrap().resolve().report.alerts.rules.clone();
        let mut usual = super::UsualCounts::default();
        usual.follow(&rules);
        for number in 0..super::MOST_HOSTS as u32 + 10 {
            let address =
                std::net::IpAddr::from(std::net::Ipv4Addr::from_bits(0x0A00_0000 + number));
            usual.learn(&rules[0], super::HostName(address.into()), 50, None);
        }
        let started = std::time::Instant::now();
        let records = usual.save();
        println!("the copy took {:?}", started.elapsed());
        let hosts = records[0].splitn(2, |&byte| byte == b'\n').nth(1).unwrap();
        assert_eq!(hosts.len(), 104 * super::MOST_HOSTS);
    }

    #[test]
    fn an_attack_of_hours_does_not_become_usual() {
        let is_attacked = |hour| (30..40).contains(&hour) || (80..82).contains(&hour) || hour == 90;
        let [starts, ends] =
            starts_and_ends(|minute| if is_attacked(minute / 60) { 9000 } else { 450 });
        assert_eq!((starts, ends), (vec![30, 80, 90], vec![40, 82, 91]));
    }

    #[test]
    fn a_daily_rhythm_is_usual_from_its_fourth_day_and_a_flood_on_top_of_it_is_not() {
        let count = |minute: u64| match minute % (24 * 60) {
            600..610 if minute / (24 * 60) == 9 => 60_000,
            600..610 => 9000,
            _ => 450,
        };
        assert_eq!(starts_and_ends(count)[0], [10, 34, 58, 226]);
    }

    #[test]
    fn a_host_that_has_grown_for_good_is_usual_after_a_day() {
        let [starts, ends] = starts_and_ends(|minute| if minute >= 30 * 60 { 9000 } else { 450 });
        assert!(
            starts == [30] && ends.len() == 1 && (54..57).contains(&ends[0]),
            "{starts:?} {ends:?}"
        );
    }
}
