//! Why a gate is wanted: for an open alert, or by an order.

use std::sync::Arc;

use ipnet::IpNet;
use wire::packet::End;

use super::evidence::Evidence;
use super::open::OpenAlert;
use super::{Order, Parameters, Rule};
use crate::gate::LEARNING_SECONDS;
use crate::support::time::Time;

/// A gate is of one host, and one direction: the host's end of the packets that it judges.
pub type GateKey = (IpNet, End);

/// One call for a gate. All calls with the same key share one.
pub struct Call<'a> {
    pub key: GateKey,
    pub limit: u64,
    pub is_dry_run: bool,
    /// The second before which a peer must have come, to be known.
    pub learned_before: u64,
    /// `None` for an order.
    pub cause: Option<Cause<'a>>,
}

/// The alert behind a call.
pub struct Cause<'a> {
    pub rule: &'a Rule,
    pub threshold: u64,
    pub evidence: Arc<Evidence>,
}

impl<'a> Call<'a> {
    /// Returns `None` if the alert has no limit, is on an outside host, or is released.
    pub fn of_alert(alert: &OpenAlert, parameters: &'a Parameters) -> Option<Self> {
        let rule = parameters.rule_of(&alert.start)?;
        let evidence = alert.evidence().filter(|_| rule.has_gate() && !alert.now.released)?;
        Some(Self {
            key: (alert.start.host.0, evidence.host_is),
            limit: rule.limit?,
            is_dry_run: rule.is_dry_run,
            learned_before: learned_before(alert.start.time, parameters),
            cause: Some(Cause { rule, threshold: alert.now.threshold, evidence }),
        })
    }

    /// Returns `None` for a release.
    pub fn of_order(order: &Order, parameters: &Parameters) -> Option<Self> {
        Some(Self {
            key: (order.host.0, End::Destination),
            limit: order.limit?,
            is_dry_run: false,
            learned_before: learned_before(order.since, parameters),
            cause: None,
        })
    }
}

/// Returns the second before which a peer must have come, to be known under an alert with this `start`.
pub fn learned_before(start: Time, parameters: &Parameters) -> u64 {
    // The slice that raised the alert ended at its start.
    let doubted = parameters.slice_length.millis().div_ceil(1000) + LEARNING_SECONDS;
    (start.unix_millis / 1000).saturating_sub(doubted)
}
