//! Alerts: their thresholds, which are open, and the delivery of their events.

mod notifier;
mod open;
mod thresholds;

pub use notifier::Notifier;
pub use open::{Alerts, Event, MAX_OPEN};
pub use thresholds::Thresholds;
