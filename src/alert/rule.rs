//! One `[[alert]]`, resolved.

use std::sync::Arc;

use super::Thresholds;
use crate::values::Lengths;

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: Arc<str>,
    /// The measure's number, its name, and the prefixes that are its hosts.
    pub measure: u8,
    pub measure_name: Arc<str>,
    pub host_prefix: Lengths,
    /// In slices.
    pub window: u32,
    /// An alert starts on a count above this.
    pub above: Thresholds,
    pub recipients: Arc<Recipients>,
}

/// Whom to tell of an alert's events.
#[derive(Clone, Debug)]
pub struct Recipients {
    /// A program and its arguments, or nothing.
    pub exec: Vec<String>,
    pub webhook: Option<String>,
}
