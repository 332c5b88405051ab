//! Whether each part of the appliance is at work, as the parts themselves say.

use std::collections::BTreeMap;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Release},
};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::Counter;
use crate::support::sync::lock;

/// A worker that has not gone round its loop, or restored a section, for this long has stalled.
const ENGINE_STALLED_AFTER: Duration = Duration::from_secs(5);
/// An lcore that has not polled for this long has stopped.
pub const LCORE_STOPPED_AFTER: Duration = Duration::from_secs(2);
/// A shorter time without a poll is the scheduler's doing, and a NIC counts what it loses then.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// Shows that an lcore polls, and adds up the times when it did not.
#[repr(align(128))]
pub struct Pulse {
    origin: Instant,
    /// The time of the last beat, in nanoseconds since `origin`.
    last_beat: AtomicU64,
    /// The total length of the pauses that have ended, in nanoseconds.
    paused: Counter,
}

impl Pulse {
    /// Notes that the lcore is polling. The lcore must call this far more often than
    /// [`SHORTEST_PAUSE`].
    pub fn beat(&self) {
        let now = self.origin.elapsed();
        self.paused.add(self.pause_at(now).as_nanos() as u64);
        self.last_beat.store(now.as_nanos() as u64, Release);
    }

    /// Returns the length of the pause that the lcore is in, or zero if it is in none.
    fn pause_at(&self, now: Duration) -> Duration {
        let silence = now.saturating_sub(Duration::from_nanos(self.last_beat.load(Acquire)));
        if silence > SHORTEST_PAUSE { silence } else { Duration::ZERO }
    }

    /// Returns the total length of the lcore's pauses so far. A pause that ends during this call
    /// may be counted twice, but is never left out.
    pub fn unpolled(&self) -> Duration {
        self.pause_at(self.origin.elapsed()) + Duration::from_nanos(self.paused.get())
    }
}

/// A part that can fail while the rest goes on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    StateFile,
    Journal,
    Events,
    Cluster,
    Sockets,
    Output,
}

impl Part {
    pub fn name(self) -> &'static str {
        match self {
            Self::StateFile => "state",
            Self::Journal => "journal",
            Self::Events => "events",
            Self::Cluster => "cluster",
            Self::Sockets => "sockets",
            Self::Output => "output",
        }
    }
}

/// What the engine is doing. `Restoring` and `AtWork` hold the kind of engine, and `Failed` the
/// reason.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum EngineState {
    #[default]
    Starting,
    Restoring(&'static str),
    AtWork(&'static str),
    Stalled,
    Failed(String),
}

impl EngineState {
    /// Returns the kind of engine, if one is at work or restoring the state.
    pub fn kind(&self) -> Option<&'static str> {
        match self {
            Self::Restoring(kind) | Self::AtWork(kind) => Some(kind),
            Self::Starting | Self::Stalled | Self::Failed(_) => None,
        }
    }

    pub fn has_stalled_or_failed(&self) -> bool {
        matches!(self, Self::Stalled | Self::Failed(_))
    }
}

/// What the engine, the lcores and the other parts last said of themselves.
#[derive(Default)]
pub struct Health {
    /// What the worker said last, and when.
    engine: Mutex<Option<(EngineState, Instant)>>,
    /// Each lcore's CPU and pulse.
    lcores: Mutex<Vec<(usize, Arc<Pulse>)>>,
    /// The parts that are in use, each with why it fails, or `None` if it works.
    parts: Mutex<BTreeMap<Part, Option<String>>>,
}

impl Health {
    pub fn set_engine(&self, state: EngineState) {
        *lock(&self.engine) = Some((state, Instant::now()));
    }

    /// Notes that the engine is at work. The worker calls this in each round of its loop, so the
    /// beat is skipped if a reader holds the lock.
    pub fn engine_beats(&self, kind: &'static str) {
        if let Ok(mut engine) = self.engine.try_lock() {
            *engine = Some((EngineState::AtWork(kind), Instant::now()));
        }
    }

    /// Returns the engine's state, which is `Stalled` if a working or restoring engine has gone
    /// silent.
    pub fn engine(&self) -> EngineState {
        match lock(&self.engine).clone() {
            Some((EngineState::AtWork(_) | EngineState::Restoring(_), since))
                if since.elapsed() > ENGINE_STALLED_AFTER =>
            {
                EngineState::Stalled
            }
            Some((state, _)) => state,
            None => EngineState::Starting,
        }
    }

    /// Registers an lcore that is about to start, and returns the pulse that it must beat.
    pub fn add_lcore(&self, cpu: usize) -> Arc<Pulse> {
        let pulse =
            Pulse { origin: Instant::now(), last_beat: 0.into(), paused: Counter::default() };
        lock(&self.lcores).push_mut((cpu, Arc::new(pulse))).1.clone()
    }

    /// Returns each lcore's CPU, and whether the lcore polls.
    pub fn lcores(&self) -> Vec<(usize, bool)> {
        let polls = |pulse: &Pulse| pulse.pause_at(pulse.origin.elapsed()) < LCORE_STOPPED_AFTER;
        lock(&self.lcores).iter().map(|(cpu, pulse)| (*cpu, polls(pulse))).collect()
    }

    /// Returns the CPU of an lcore that has stopped, if any has.
    pub fn stopped_lcore(&self) -> Option<usize> {
        self.lcores().into_iter().find(|(_, polls)| !polls).map(|(cpu, _)| cpu)
    }

    /// Notes that a part works. Returns whether it was failing until now.
    pub fn works(&self, part: Part) -> bool {
        lock(&self.parts).insert(part, None).flatten().is_some()
    }

    /// Notes why a part fails. Returns whether that is news: the part was not failing for this
    /// reason.
    pub fn fails(&self, part: Part, why: &str) -> bool {
        lock(&self.parts).insert(part, Some(why.into())).flatten().as_deref() != Some(why)
    }

    /// Returns the parts that are in use, each with why it fails, or `None` if it works.
    pub fn parts(&self) -> BTreeMap<Part, Option<String>> {
        lock(&self.parts).clone()
    }

    pub fn is_failing(&self, part: Part) -> bool {
        lock(&self.parts).get(&part).is_some_and(Option::is_some)
    }
}
