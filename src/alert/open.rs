//! One open alert. A count that hovers at its threshold gives one start and one end.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sketch::Host;
use wire::matching::Fields;

use super::evidence::{Case, Evidence, SavedPast, Vector, may_be_crowd};
use super::{Event, EventState, Peak, Recipients, Record, Rule};
use crate::dataplane::{Allowance, Limit};
use crate::gate::{GateCounts, GateState};
use crate::stats::loss::SliceStatus;
use crate::support::time::{Slice, Time};

/// An alert ends when its count has been low, which is at most three quarters of the threshold, for
/// this number of slices in a row.
const CALM_SLICES: u64 = 3;
/// The shortest wait while counts are in doubt. An alert with a longer window waits for that
/// window.
const CALM_SLICES_IN_DOUBT: u64 = 10;
/// The least time between two updates of one alert.
const BETWEEN_UPDATES: Duration = Duration::from_secs(10);

/// An alert that has started on one host, and has not yet ended.
pub struct OpenAlert {
    pub start: Event,
    /// The evidence, kept up to date. `None` on a collector, which sees no packets.
    pub case: Option<Case>,
    pub now: Present,
    pub record: Record,
    /// What the gate or the token bucket had held back, when that was last added to the record.
    held_so_far: u64,
    /// The vectors that the receivers last heard of, and when that was if it was in an update.
    told: (Vec<Fields>, Option<Time>),
    /// The current run of low counts. `None` while the count is high.
    calm: Option<Calm>,
    /// The gate that stands for this alert, and perhaps for others.
    gate: Option<Arc<GateState>>,
    /// For an outside host, the token bucket that the lcores share. `None` until it first has a limit.
    allowance: Option<Arc<Allowance>>,
}

/// A run of slices in which a count has been low.
struct Calm {
    /// The length of the run, without the slices that fell in a pause.
    slices: u64,
    last: Slice,
}

/// How an alert stands in the latest slice.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Present {
    pub count: u64,
    pub threshold: u64,
    /// The limit in force, in packets a second.
    pub limit: Option<u64>,
    /// Whether that limit only counts what it would hold back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    /// Whether the host is released by hand, so that the alert has no limit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub released: bool,
    /// The packets held back since the alert started.
    pub limited: u64,
    /// What the host's gate has done with its packets, since it was put up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gate: Option<GateCounts>,
}

/// An open alert as the API shows it: its start event, but with the latest evidence.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AlertView {
    #[serde(flatten)]
    pub start: Event,
    pub now: Present,
    #[serde(skip)]
    pub peak: Peak,
    /// Whether the alert has ever had a vector, or a suspect that is no crowd.
    #[serde(skip)]
    pub has_named_attack: bool,
}

/// An open alert as the state file and the journal keep it.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedAlert {
    pub start: Event,
    /// The latest evidence, whereas `start` has the evidence of the start.
    pub evidence: Option<Arc<Evidence>>,
    /// The recipients are saved so that an alert which is no longer configured can still send its
    /// end.
    pub recipients: Option<Arc<Recipients>>,
    /// The record so far.
    #[serde(default)]
    pub record: Record,
    /// What the host had before the attack, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub past: Option<Arc<SavedPast>>,
}

impl SavedAlert {
    /// Returns an alert as it stands at its start.
    pub fn of(start: &Event) -> Self {
        let Event { evidence, recipients, .. } = start.clone();
        Self { start: start.clone(), evidence, recipients, record: Record::default(), past: None }
    }
}

impl OpenAlert {
    pub fn new(start: Event, case: Option<Case>) -> Self {
        let now = Present {
            count: start.count,
            threshold: start.threshold,
            limit: None,
            dry_run: false,
            released: false,
            limited: 0,
            gate: None,
        };
        let mut alert = Self {
            start,
            case,
            now,
            record: Record::default(),
            held_so_far: 0,
            told: (Vec::new(), None),
            calm: None,
            gate: None,
            allowance: None,
        };
        alert.told.0 = alert.vectors();
        alert.keep_record();
        alert
    }

    /// Reopens an alert that was saved before a restart.
    pub fn restored(saved: SavedAlert) -> Self {
        let mut start = Event { recipients: saved.recipients, ..saved.start };
        start.identify();
        let evidence = saved.evidence.or(start.evidence.clone());
        let case = evidence.map(|evidence| Case::restored(evidence, saved.past));
        let mut alert = Self { record: saved.record, ..Self::new(start, case) };
        alert.keep_record();
        alert
    }

    pub fn host(&self, rule: &Rule) -> Host {
        Host { measure: rule.measure, address: self.start.host.0.addr() }
    }

    pub fn evidence(&self) -> Option<Arc<Evidence>> {
        self.case.as_ref().map(|case| case.evidence.clone())
    }

    /// Returns the matches of the present vectors, in order.
    fn vectors(&self) -> Vec<Fields> {
        let vectors = self.case.iter().flat_map(|case| &case.evidence.vectors);
        let mut matches: Vec<Fields> = vectors.map(|vector| vector.matching.clone()).collect();
        matches.sort();
        matches
    }

    /// Adds the present count, the evidence and what has been held back to the record.
    pub fn keep_record(&mut self) {
        self.record.peak.note_count(self.now.count, self.start.unit);
        if let Some(case) = &self.case {
            self.record.note_evidence(&case.evidence);
        }
        let by_vectors = self.allowance.as_ref().map_or(0, |allowance| allowance.held_back());
        let held = self.gate.as_ref().map_or(by_vectors, |gate| gate.counts().held);
        self.record.limited += held.saturating_sub(self.held_so_far);
        self.held_so_far = held;
    }

    /// Notes the alert's gate. What that has held back before is not the alert's doing.
    pub fn set_gate(&mut self, gate: Option<Arc<GateState>>) {
        if self.gate.as_ref().map(Arc::as_ptr) != gate.as_ref().map(Arc::as_ptr) {
            self.keep_record();
            self.held_so_far = gate.as_ref().map_or(0, |gate| gate.counts().held);
            self.gate = gate;
        }
    }

    pub fn view(&self) -> AlertView {
        let gate = self.gate.as_ref().map(|gate| gate.counts());
        let lately = gate.map_or(0, |gate| gate.held.saturating_sub(self.held_so_far));
        AlertView {
            start: Event { evidence: self.evidence(), ..self.start.clone() },
            now: Present { limited: self.record.limited + lately, gate, ..self.now },
            peak: self.record.peak,
            has_named_attack: self.has_named_attack(),
        }
    }

    /// Once an alert has turned round, its record has vectors of the other direction, which prove nothing.
    fn has_named_attack(&self) -> bool {
        let is_attack = |vector: &Vector| !may_be_crowd(vector, self.start.unit);
        match (&self.start.evidence, self.evidence()) {
            (Some(first), Some(latest)) if first.host_is != latest.host_is => {
                latest.vectors.iter().chain(&latest.suspects).any(is_attack)
            }
            _ => self.record.vectors.iter().any(is_attack),
        }
    }

    pub fn saved(&self) -> SavedAlert {
        SavedAlert {
            evidence: self.evidence(),
            record: self.record.clone(),
            past: self.case.as_ref().and_then(|case| case.saved_past.clone()),
            ..SavedAlert::of(&self.start)
        }
    }

    /// Returns an update, if the vectors are not those that the receivers know, and one is due.
    pub fn update(&mut self, time: Time) -> Option<Event> {
        let (told, told_at) = &self.told;
        let vectors = self.vectors();
        if vectors == *told || told_at.is_some_and(|then| time.since(then) < BETWEEN_UPDATES) {
            return None;
        }
        self.told = (vectors, Some(time));
        let (count, evidence) = (self.now.count, self.evidence());
        Some(Event { time, state: EventState::Update, count, evidence, ..self.start.clone() })
    }

    /// Returns the alert's end event, which has the latest count, the evidence of the start, and the record.
    pub fn end(&mut self, time: Time) -> Event {
        self.keep_record();
        let seconds = (time.since(self.start.time).as_millis() as u64).div_ceil(1000);
        let record = Some(Arc::new(Record { seconds, ..self.record.clone() }));
        Event { time, state: EventState::End, count: self.now.count, record, ..self.start.clone() }
    }

    /// Returns the limit by vectors that the lcores are to apply, and notes its rate in `self.now`. Returns
    /// `None` if there is no rule, the rule sets no limit, the host is released, or the evidence has no vector.
    pub fn limit(&mut self, rule: Option<&Rule>) -> Option<Limit> {
        let rule = rule.filter(|_| !self.now.released);
        let evidence = self.evidence().filter(|evidence| !evidence.vectors.is_empty());
        self.now.limit = evidence.as_ref().and(rule).and_then(|rule| rule.limit);
        self.now.dry_run = self.now.limit.is_some() && rule.is_some_and(|rule| rule.is_dry_run);
        let (evidence, packets_a_second) = evidence.zip(self.now.limit)?;
        let allowance = self.allowance.get_or_insert_default();
        Some(Limit {
            host: self.start.host.0,
            host_end: evidence.host_is,
            vectors: evidence.vectors.iter().map(|vector| vector.matching.clone()).collect(),
            packets_a_second,
            is_dry_run: self.now.dry_run,
            allowance: allowance.clone(),
        })
    }

    /// Returns whether the alert stays open after this slice. `self.now` must already hold the
    /// slice's count and threshold.
    pub fn goes_on(&mut self, rule: &Rule, status: SliceStatus, is_overfull: bool) -> bool {
        // A flood is what causes loss, so a count that falls then proves little.
        let is_in_doubt = is_overfull || status.has_heavy_loss(rule.window);
        let wait =
            if is_in_doubt { CALM_SLICES_IN_DOUBT.max(rule.window.into()) } else { CALM_SLICES };
        self.calm_slices(status) < wait.max(rule.hold)
    }

    /// Extends or ends the run of low counts with this slice, and returns the run's length.
    fn calm_slices(&mut self, status: SliceStatus) -> u64 {
        let Present { count, threshold, .. } = self.now;
        // After a restart a collector reads slices again, and those may precede the alert's start.
        // A start in the future is not waited for.
        let is_read_again = status.time <= self.start.time && self.start.time <= Time::now();
        if count > threshold - threshold.div_ceil(4) || is_read_again {
            self.calm = None;
            return 0;
        }
        let calm = self.calm.get_or_insert(Calm { slices: 0, last: status.slice.minus(1) });
        calm.slices += status.watched_slices_after(calm.last);
        calm.last = status.slice;
        calm.slices
    }
}
