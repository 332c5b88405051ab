//! Every part's state in words. `/healthz?verbose`, the page and `vate top` all show this one list,
//! so none of them can look well when another does not.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Status;
use crate::output::hints;
use crate::output::table::number;
use crate::report::Report;
use crate::stats::{EngineState, ExporterTotals, FlowTotals, Occurrence, Part, Stats, Totals};
use crate::support::time::Time;
use crate::support::words::plural;

/// A report is overdue when the latest is older than two slices plus this time.
const REPORT_GRACE: Duration = Duration::from_secs(3);
const EXPORTER_SILENT_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    Warning,
    Failed,
}

/// One line of the list: a part's name, how well it is, and its state in words.
#[derive(Clone, Serialize, Deserialize)]
pub struct PartState {
    pub part: String,
    pub level: Level,
    pub text: String,
}

impl PartState {
    fn new(part: impl Into<String>, level: Level, text: impl Into<String>) -> Self {
        Self { part: part.into(), level, text: text.into() }
    }
}

impl std::fmt::Display for PartState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Failed => "failed",
        };
        write!(f, "{level:8}{}: {}", self.part, self.text)
    }
}

/// Returns why `/healthz` answers 503, or `None` if it answers 200. A probe may drive a bypass, so
/// only the lcores and the engine count here.
pub fn failure(stats: &Stats) -> Option<&'static str> {
    if stats.health.stopped_lcore().is_some() {
        Some("an lcore has stopped")
    } else if stats.health.engine().has_stalled_or_failed() {
        Some("the engine has stalled or failed")
    } else {
        None
    }
}

/// Returns the state of every part, in the order in which they are shown.
pub fn parts(status: &Status) -> Vec<PartState> {
    let stats = &status.stats;
    let mut parts = vec![engine(stats.health.engine()), reports(status)];
    for (cpu, polls) in stats.health.lcores() {
        let (level, text) = match polls {
            true => (Level::Ok, "polling"),
            false => (Level::Failed, "it has stopped, and forwards nothing"),
        };
        parts.push(PartState::new(format!("lcore on CPU {cpu}"), level, text));
    }
    for (name, link) in stats.links() {
        let level = if link.is_up() { Level::Ok } else { Level::Failed };
        parts.push(PartState::new(format!("port {name}"), level, format!("the link is {link}")));
    }
    parts.extend(stats.health.parts().into_iter().map(|(part, why)| other(part, why, stats)));
    parts.extend(
        stats.flows().into_iter().flat_map(|flows| in_doubt("exporters", exporters(&flows))),
    );
    parts.extend(in_doubt("packets", packets(stats, &status.totals_of_last_minute())));
    parts
        .extend(status.latest().into_iter().flat_map(|report| in_doubt("counts", counts(&report))));
    parts
}

fn engine(state: EngineState) -> PartState {
    let (level, text) = match state {
        EngineState::Starting => (Level::Warning, "it is starting".into()),
        EngineState::Restoring(_) => (Level::Warning, "it is restoring the state".into()),
        EngineState::AtWork(kind) => (Level::Ok, kind.into()),
        EngineState::Stalled => (Level::Failed, "it has stalled".into()),
        EngineState::Failed(why) => (Level::Failed, format!("it has failed: {why}")),
    };
    PartState::new("engine", level, text)
}

/// Returns the age beyond which a report no longer tells of the present.
pub fn overdue_after(status: &Status) -> Duration {
    2 * status.parameters().slice_length.0 + REPORT_GRACE
}

fn reports(status: &Status) -> PartState {
    let overdue = overdue_after(status);
    let (level, text) = match status.age_of_latest() {
        None => (Level::Warning, "no slice has ended yet".into()),
        Some(age) if age > overdue => {
            (Level::Failed, format!("none for {} s, so the counts are old", age.as_secs()))
        }
        Some(_) => (Level::Ok, "on time".into()),
    };
    PartState::new("reports", level, text)
}

/// Returns the state of a part that reports on itself. `why` is its failure, or `None` if it works.
fn other(part: Part, why: Option<String>, stats: &Stats) -> PartState {
    let failed_saves = stats.occurrences(Occurrence::FailedSave);
    let level = if why.is_some() { Level::Failed } else { Level::Ok };
    let mut text = why.unwrap_or_else(|| "working".into());
    if part == Part::StateFile && failed_saves > 0 {
        text = format!("{text} ({} so far)", plural(failed_saves, "failed save"));
    }
    PartState::new(part.name(), level, text)
}

/// Returns a warning for each doubt, or one line that says that there is none.
fn in_doubt(part: &str, doubts: Vec<String>) -> Vec<PartState> {
    if doubts.is_empty() {
        return vec![PartState::new(part, Level::Ok, "nothing is amiss")];
    }
    doubts.into_iter().map(|text| PartState::new(part, Level::Warning, text)).collect()
}

/// Returns the doubts about packets: hints on the traffic, and the losses in `recent`.
fn packets(stats: &Stats, recent: &Totals) -> Vec<String> {
    let fates = [
        (recent.unmeasured, "unmeasured"),
        (recent.missed, "missed by a NIC or a socket"),
        (recent.refused, "refused by a NIC"),
        (recent.dropped_unwanted(), "dropped"),
        (recent.send_errors, "not sent by a NIC"),
    ];
    let lost = fates.into_iter().filter(|(count, _)| *count > 0);
    let lost = lost.map(|(count, fate)| format!("{} {fate} in the last minute", number(count)));
    hints::about_traffic(stats, recent).into_iter().chain(lost).collect()
}

/// Returns the doubts about exporters: none has sent, a template is missing, or one has gone
/// silent or cannot be read.
fn exporters(flows: &FlowTotals) -> Vec<String> {
    let those = |is_amiss: &dyn Fn(&ExporterTotals) -> bool, what: &str| {
        let mut amiss = flows.exporters.iter().filter(|exporter| is_amiss(exporter));
        let first = amiss.next()?.address;
        Some(match amiss.count() {
            0 => format!("{first} {what}"),
            more => format!("{first} {what}, like {more} more"),
        })
    };
    let is_silent = |exporter: &ExporterTotals| {
        exporter.last_seen.is_some_and(|seen| Time::now().since(seen) > EXPORTER_SILENT_AFTER)
    };
    let has_none = flows.exporters.iter().all(|exporter| exporter.last_seen.is_none());
    let stranger = flows
        .last_stranger
        .map(|address| format!("; {address} has, and is not in flows.exporters"));
    let unread = flows.exporters.iter().find(|exporter| exporter.is_all_skipped());
    let reasons = unread.map(ExporterTotals::skipped_in_words).unwrap_or_default();
    let doubts = [
        has_none.then(|| format!("none has sent anything yet{}", stranger.unwrap_or_default())),
        those(&|exporter| exporter.held_bytes > 0, "has sent data whose template has not come"),
        those(&is_silent, "has been silent for five minutes"),
        those(&|exporter| exporter.is_silent && !is_silent(exporter), "has fallen silent"),
        those(&ExporterTotals::is_all_skipped, &format!("sends nothing that counts ({reasons})")),
    ];
    doubts.into_iter().flatten().collect()
}

/// Returns the reasons why a report's counts may be too low or its hosts incomplete.
fn counts(report: &Report) -> Vec<String> {
    let cut = number(report.cut as u64);
    let doubts = [
        (report.partial, "the window lacks packets, so they may be too low"),
        (report.overfull, "small ones are lower bounds; raise sketch.pool_bits"),
        (report.crowded, "hosts may be missing; raise sketch.candidates"),
        (
            report.cut > 0,
            &format!("up to {cut} smaller hosts are left out; raise report.max_hosts"),
        ),
    ];
    doubts.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into()).collect()
}
