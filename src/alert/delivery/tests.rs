//! The outbox against simulated destinations, in simulated time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::destination::Batching;
use super::failure::Failure;
use super::outbox::Outbox;
use super::queue::Attempt;
use super::{Undelivered, trial_events};
use crate::alert::{Event, EventState, SavedAlert};
use crate::config::Config;
use crate::support::time::Time;
use crate::support::values::HostName;
use EventState::{End, Start};

const PROGRAM: &str = "exec=['x']";
const WEBHOOK: &str = "webhook='http://localhost'";
const CHAT: &str = "webhook='http://localhost',webhook_format='slack'";
const ALERTMANAGER: &str = "webhook='http://localhost',webhook_format='alertmanager'";
const STEP_MILLIS: u64 = 100;

/// How many milliseconds an attempt takes, and whether it succeeds.
type Outcome = (u64, bool);

/// An event's part in an attempt.
struct Tried {
    millis: u64,
    event: Event,
    is_taken: bool,
}

struct Simulation {
    outbox: Outbox,
    template: Event,
    origin: Instant,
    millis: u64,
    open: Vec<SavedAlert>,
    /// The attempts that have begun, with when each ends and whether it succeeds.
    under_way: Vec<(Attempt, u64, bool)>,
    /// As of the last event, as on the disk.
    journal: BTreeMap<u64, Undelivered>,
    tried: Vec<Tried>,
}

fn host(number: u8) -> HostName {
    HostName(std::net::IpAddr::from([10, 0, 0, number]).into())
}

impl Simulation {
    fn new(recipient: &str) -> Self {
        let setting = format!("alert=[{{name='a',above=1,{recipient}}}]");
        let alerts = Config::with(&[&setting]).unwrap().resolve().report.alerts.clone();
        let [template, _] = trial_events(&alerts.rules[0]);
        Self {
            outbox: Outbox::new(Arc::default()),
            template,
            origin: Instant::now(),
            millis: 0,
            open: Vec::new(),
            under_way: Vec::new(),
            journal: BTreeMap::new(),
            tried: Vec::new(),
        }
    }

    fn now(&self) -> Instant {
        self.origin + Duration::from_millis(self.millis)
    }

    /// Starts the alert on the host, or ends it if it is open.
    fn toggle(&mut self, alert: &str, number: u8) -> Event {
        let time = self.template.time.plus(Duration::from_millis(self.millis));
        let is_it =
            |open: &SavedAlert| *open.start.alert == *alert && open.start.host == host(number);
        let event = match self.open.iter().position(is_it) {
            Some(place) => Event { state: End, time, ..self.open.remove(place).start },
            None => {
                let mut start = Event {
                    alert: alert.into(),
                    host: host(number),
                    time,
                    ..self.template.clone()
                };
                start.identify();
                self.open.push(SavedAlert::of(&start));
                start
            }
        };
        self.outbox.add(&event, self.now());
        self.outbox.set_open(&self.open, self.now());
        for (number, amendment) in self.outbox.take_amendments() {
            self.journal.remove(&number);
            self.journal.extend(amendment.map(|undelivered| (number, undelivered)));
        }
        event
    }

    fn crash(&mut self) {
        let left: Vec<Undelivered> = std::mem::take(&mut self.journal).into_values().collect();
        self.journal = (0..).zip(left.clone()).collect();
        self.under_way.clear();
        self.outbox = Outbox::new(Arc::default());
        self.outbox.take_over(left, self.now());
        self.outbox.set_open(&self.open, self.now());
    }

    fn step(&mut self, destination: &mut impl FnMut(&Self, &Event) -> Outcome) {
        let (now, millis) = (self.now(), self.millis);
        for (attempt, _, succeeds) in self.under_way.extract_if(.., |(_, end, _)| *end <= millis) {
            let failure = || Failure::from(anyhow::anyhow!("no"));
            self.outbox.conclude(&attempt, succeeds.then_some(()).ok_or_else(failure), now);
        }
        for attempt in self.outbox.due_attempts(now) {
            let (takes, is_taken) = destination(self, &attempt.events[0]);
            let tried = |event: &Event| Tried { millis, event: event.clone(), is_taken };
            self.tried.extend(attempt.events.iter().map(tried));
            self.under_way.push((attempt, millis + takes, is_taken));
        }
        self.millis += STEP_MILLIS;
    }

    fn run_until(&mut self, millis: u64, mut destination: impl FnMut(&Self, &Event) -> Outcome) {
        while self.millis < millis {
            self.step(&mut destination);
        }
    }

    /// Returns the attempts since the last call, each as its millisecond, host and state.
    fn story(&mut self) -> String {
        let tell = |Tried { millis, event, .. }: Tried| {
            format!("{millis} {} {}", event.host.to_string().replace("10.0.0.", ""), event.state)
        };
        self.tried.drain(..).map(tell).collect::<Vec<_>>().join(", ")
    }
}

/// Has a start and then an end waiting for each of two hosts.
fn two_short_attacks(recipient: &str) -> Simulation {
    let mut simulation = Simulation::new(recipient);
    for number in [1, 2, 1, 2] {
        simulation.toggle("a", number);
    }
    simulation
}

#[test]
fn a_program_gets_four_attempts_at_a_start_and_more_at_an_end_and_others_do_not_wait() {
    let mut simulation = two_short_attacks(PROGRAM);
    simulation.run_until(120_000, |own, event| (0, event.host != host(1) || own.millis >= 60_000));
    let expected = "0 1 start, 100 2 start, 200 2 end, 600 1 start, 2700 1 start, 10800 1 start, \
        10900 1 end, 11500 1 end, 13600 1 end, 21700 1 end, 36800 1 end, 66900 1 end";
    assert_eq!(simulation.story(), expected);
}

#[test]
fn a_post_that_hangs_holds_up_other_hosts_for_a_second_and_its_own_end_for_good() {
    let mut simulation = two_short_attacks(WEBHOOK);
    let takes = |event: &Event| if event.host == host(1) { 1_000_000 } else { 0 };
    simulation.run_until(120_000, |_, event| (takes(event), true));
    assert_eq!(simulation.story(), "0 1 start, 1000 2 start, 1100 2 end");
}

#[test]
fn a_slow_program_runs_once_at_a_time_and_in_order() {
    let mut simulation = two_short_attacks(PROGRAM);
    simulation.run_until(60_000, |_, _| (3000, true));
    assert_eq!(simulation.story(), "0 1 start, 3000 2 start, 6000 1 end, 9000 2 end");
}

#[test]
fn an_end_that_fails_neither_delays_the_next_start_nor_undoes_it() {
    for next_alert in ["a", "b"] {
        let mut simulation = Simulation::new(PROGRAM);
        simulation.toggle("a", 1);
        simulation.toggle("a", 1);
        simulation.run_until(1000, |_, event| (0, event.state == Start));
        assert_eq!(simulation.story(), "0 1 start, 100 1 end, 700 1 end");

        simulation.toggle(next_alert, 1);
        simulation.run_until(50_000, |_, _| (0, true));
        simulation.crash();
        simulation.run_until(100_000, |_, _| (0, true));
        let last_before_the_end = simulation.tried.last().unwrap().event.state;
        assert!(
            last_before_the_end == Start && simulation.story().starts_with("1000 1 start, 50000")
        );

        simulation.toggle(next_alert, 1);
        simulation.run_until(200_000, |_, _| (0, true));
        assert!(simulation.story().ends_with("1 end") && simulation.outbox.len() == 0);
    }
}

#[test]
fn a_webhook_that_was_down_gets_several_attacks_on_a_host_in_order() {
    let mut simulation = Simulation::new(WEBHOOK);
    let mut events = Vec::new();
    for attack in 1..=5 {
        events.push(simulation.toggle("a", 1));
        simulation.run_until(attack * 7000, |_, _| (0, false));
    }
    simulation.tried.clear();
    simulation.run_until(200_000, |_, _| (0, true));
    let taken = simulation.tried.iter().map(|tried| tried.event.time);
    assert!(taken.eq(events.iter().map(|event| event.time)));
}

#[test]
fn an_end_that_is_older_than_a_day_gets_the_usual_attempts_after_a_restart() {
    let mut simulation = Simulation::new(WEBHOOK);
    simulation.toggle("a", 1);
    simulation.run_until(1000, |_, _| (0, true));
    simulation.toggle("a", 1);
    for undelivered in simulation.journal.values_mut() {
        undelivered.since = Time { unix_millis: 0 };
        undelivered.failures = 3000;
    }
    simulation.crash();
    simulation.run_until(5000, |_, _| (0, false));
    assert_eq!(simulation.story(), "0 1 start, 1000 1 end, 1600 1 end, 3700 1 end");
}

#[test]
fn a_busy_alertmanager_hears_of_a_lasting_alert_in_time() {
    let mut simulation = Simulation::new(ALERTMANAGER);
    for second in 0..100 {
        simulation.toggle("a", second);
        simulation.run_until(1000 * (u64::from(second) + 1), |_, _| (1200, true));
    }
    let of_first = simulation.tried.iter().filter(|tried| tried.event.host == host(0));
    let times: Vec<u64> = of_first.map(|tried| tried.millis).collect();
    assert!(
        times.len() > 6 && times.windows(2).all(|pair| pair[1] - pair[0] < 17_000),
        "{times:?}"
    );
}

/// A destination that is by turns well, down, slow, flaky, and unable to undo.
struct Moody {
    rng: fastrand::Rng,
    mood: u8,
    is_program: bool,
}

impl Moody {
    fn answer(&mut self, simulation: &Simulation, event: &Event) -> Outcome {
        if self.is_program {
            assert!(simulation.under_way.is_empty(), "a program runs twice at once");
        }
        let (takes, succeeds) = match self.mood {
            0 => (0, true),
            1 => (self.rng.u64(..2000), false),
            2 => (self.rng.u64(..10_000), true),
            3 => (self.rng.u64(..3000), self.rng.bool()),
            _ => (0, event.state == Start),
        };
        // A program that fails a start four times never hears of the attack, so this one does not.
        let attempts = simulation.tried.iter().filter(|tried| tried.event.id == event.id).count();
        (takes, succeeds || self.is_program && event.state == Start && attempts >= 3)
    }
}

/// Fails if `start` has waited for a retry of an end, or for a second failure of older starts.
fn check_the_wait_of(start: &Event, came_at: u64, tried: &[Tried]) {
    let own = tried.iter().filter(|tried| tried.event.host == start.host);
    let mut ends = Vec::new();
    let mut failed_starts = 0;
    for Tried { millis, event, is_taken } in own.take_while(|tried| tried.event.id != start.id) {
        let is_since = *millis >= came_at;
        if event.state == End {
            assert!(!is_since || !ends.contains(&event.id), "{start} waits for {event}");
            ends.push(event.id.clone());
        } else if is_since && !is_taken && event.alert == start.alert {
            failed_starts += 1;
        }
    }
    assert!(failed_starts <= 1, "{start} waits for {failed_starts} failures");
}

#[test]
fn each_receivers_last_word_on_a_host_is_true_and_no_start_waits_for_an_older_alert() {
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let recipient = [PROGRAM, WEBHOOK, CHAT, ALERTMANAGER][seed as usize % 4];
        let mut simulation = Simulation::new(recipient);
        let mut moody = Moody { rng: rng.fork(), mood: 0, is_program: recipient == PROGRAM };
        let mut latest = BTreeMap::new();
        let mut crashed_at = 0;
        for _ in 0..60 {
            match rng.u8(..20) {
                0 => {
                    simulation.crash();
                    crashed_at = simulation.millis;
                }
                1..5 => moody.mood = rng.u8(..5),
                _ => {
                    let event = simulation.toggle(["a", "b"][rng.usize(..2)], rng.u8(..3));
                    latest.insert((event.alert.clone(), event.host), (event, simulation.millis));
                }
            }
            let until = simulation.millis + [100, 1000, 20_000][rng.usize(..3)];
            simulation.run_until(until, |own, event| moody.answer(own, event));
        }
        moody.mood = 0;
        simulation.run_until(simulation.millis + 200_000, |own, event| moody.answer(own, event));

        let tried = &simulation.tried;
        for (event, came_at) in latest.values() {
            let mut taken = tried.iter().filter(|tried| tried.is_taken).map(|tried| &tried.event);
            let last = taken.rfind(|other| other.alert == event.alert && other.host == event.host);
            let is_superseded = |open: &SavedAlert| {
                event.state == End && open.start.host == event.host && open.start.time >= event.time
            };
            assert!(
                last.is_some_and(|last| last.state == event.state)
                    || simulation.open.iter().any(is_superseded),
                "seed {seed}: the last word is not {event}"
            );
            let goes_alone =
                simulation.outbox.queues().all(|(own, _)| own.batching() == Batching::One);
            if event.state == Start && goes_alone && *came_at > crashed_at {
                let first = tried.partition_point(|tried| tried.millis < crashed_at);
                check_the_wait_of(event, *came_at, &tried[first..]);
            }
        }

        // With the last alerts over, nothing is left.
        for SavedAlert { start, .. } in simulation.open.clone() {
            let std::net::IpAddr::V4(address) = start.host.0.addr() else { unreachable!() };
            simulation.toggle(&start.alert, address.octets()[3]);
        }
        simulation.run_until(simulation.millis + 200_000, |own, event| moody.answer(own, event));
        assert_eq!(simulation.outbox.len(), 0, "seed {seed}");
        for (event, _) in latest.values() {
            let last = simulation.tried.iter().rfind(|tried| tried.event.host == event.host);
            assert_eq!(last.unwrap().event.state, End, "seed {seed}");
        }
    }
}

#[test]
fn only_the_latest_update_waits_and_none_comes_after_the_end() {
    let mut simulation = Simulation::new(WEBHOOK);
    let start = simulation.toggle("a", 1);
    let update = |simulation: &mut Simulation, count| {
        let time = start.time.plus(Duration::from_millis(simulation.millis + 1));
        let update = Event { state: EventState::Update, time, count, ..start.clone() };
        simulation.outbox.add(&update, simulation.now());
    };
    (1..=3).for_each(|count| update(&mut simulation, count));
    simulation.run_until(1000, |_, _| (0, true));
    assert_eq!(simulation.tried[1].event.count, 3);
    update(&mut simulation, 4);
    simulation.run_until(1100, |_, _| (500, false));
    simulation.toggle("a", 1);
    simulation.run_until(60_000, |_, _| (0, true));
    assert_eq!(simulation.story(), "0 1 start, 100 1 update, 1000 1 update, 1500 1 end");
}
