//! One open alert. A count that hovers at its threshold gives one start and one end.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sketch::Host;

use super::evidence::{Case, Evidence};
use super::{Event, EventState, Recipients, Rule};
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

/// An alert that has started on one host, and has not yet ended.
pub struct OpenAlert {
    pub start: Event,
    /// The evidence, kept up to date. `None` on a collector, which sees no packets.
    pub case: Option<Case>,
    pub now: Present,
    /// The current run of low counts. `None` while the count is high.
    calm: Option<Calm>,
    /// The gate that stands for this alert, and perhaps for others.
    pub gate: Option<Arc<GateState>>,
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
    /// The packets held back since the alert started, or since vate did if that is later.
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
}

impl SavedAlert {
    /// Returns an alert as it stands at its start.
    pub fn of(start: &Event) -> Self {
        let Event { evidence, recipients, .. } = start.clone();
        Self { start: start.clone(), evidence, recipients }
    }
}

impl OpenAlert {
    pub fn new(start: Event, case: Option<Case>) -> Self {
        let now = Present {
            count: start.count,
            threshold: start.threshold,
            limit: None,
            dry_run: false,
            limited: 0,
            gate: None,
        };
        Self { start, case, now, calm: None, gate: None, allowance: None }
    }

    /// Reopens an alert that was saved before a restart.
    pub fn restored(saved: SavedAlert) -> Self {
        let mut start = Event { recipients: saved.recipients, ..saved.start };
        start.identify();
        let case = saved.evidence.or(start.evidence.clone()).map(Case::restored);
        Self::new(start, case)
    }

    pub fn host(&self, rule: &Rule) -> Host {
        Host { measure: rule.measure, address: self.start.host.0.addr() }
    }

    pub fn evidence(&self) -> Option<Arc<Evidence>> {
        self.case.as_ref().map(|case| case.evidence.clone())
    }

    pub fn view(&self) -> AlertView {
        let gate = self.gate.as_ref().map(|gate| gate.counts());
        let by_vectors = self.allowance.as_ref().map_or(0, |allowance| allowance.held_back());
        let limited = gate.map_or(by_vectors, |gate| gate.held);
        AlertView {
            start: Event { evidence: self.evidence(), ..self.start.clone() },
            now: Present { limited, gate, ..self.now },
        }
    }

    pub fn saved(&self) -> SavedAlert {
        SavedAlert { evidence: self.evidence(), ..SavedAlert::of(&self.start) }
    }

    /// Returns the alert's end event, which has the latest count and the evidence of the start.
    pub fn end(&self, time: Time) -> Event {
        Event { time, state: EventState::End, count: self.now.count, ..self.start.clone() }
    }

    /// Returns the limit by vectors that the lcores are to apply, and notes its rate in `self.now`. Returns
    /// `None` if there is no rule, the rule sets no limit, or the evidence has no vector.
    pub fn limit(&mut self, rule: Option<&Rule>) -> Option<Limit> {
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
