//! Hints for an operator when most of the traffic is not counted in the way they may expect.

use std::sync::atomic::Ordering::Relaxed;

use wire::packet::{LLC, Skip};

use super::table::number;
use crate::stats::{Stats, Totals};

/// Returns the hints that apply. `totals` may cover only a part of the run.
pub fn about_traffic(stats: &Stats, totals: &Totals) -> Vec<String> {
    mostly_skipped(stats, totals)
        .into_iter()
        .chain(unlisted_tunnel(stats))
        .chain(flow_export(stats))
        .collect()
}

/// Returns a hint that names the main reason, if more than half of the packets were skipped.
fn mostly_skipped(stats: &Stats, totals: &Totals) -> Option<String> {
    let worst = Skip::ALL.into_iter().max_by_key(|&skip| totals.skipped(skip))?;
    // A measure with a match is meant to pass over most packets, though not over all.
    let is_meant = worst == Skip::NoMeasure && totals.counted > 0 && stats.has_match.load(Relaxed);
    if totals.all_skipped() <= totals.packets / 2 || is_meant {
        return None;
    }
    let commonest = match (worst, stats.commonest_type(worst)) {
        (Skip::NotIp, Some(number)) if number == u32::from(LLC) => {
            "; most are LLC, without an EtherType".into()
        }
        (Skip::NotIp, Some(number)) => format!("; their commonest EtherType is {number:#06x}"),
        (_, Some(number)) => format!("; their commonest is link type {number}"),
        (_, None) => String::new(),
    };
    Some(format!(
        "most packets were skipped, {} of {}, mainly those that {} ({}){commonest}",
        number(totals.all_skipped()),
        number(totals.packets),
        worst.cause(),
        worst.name()
    ))
}

fn unlisted_tunnel(stats: &Stats) -> Option<String> {
    let tunnel = stats.main_unlisted_tunnel()?;
    Some(format!(
        "most packets are in a tunnel, and only its two ends count; to count what is inside, add \
         \"{tunnel}\" to network.decapsulate"
    ))
}

fn flow_export(stats: &Stats) -> Option<String> {
    let text = "most packets are flow export, and only its exporters and collectors count; to count the flows in \
        it, replay it with --flows, or have it sent to flows.listen";
    stats.is_mostly_export().then(|| text.into())
}
