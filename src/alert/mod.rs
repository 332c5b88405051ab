//! Alerts: their thresholds, which are open, and the delivery of their events.

mod event;
mod notifier;
mod open;
mod rule;
mod thresholds;

pub use event::Event;
pub use notifier::Notifier;
pub use open::{AlertChanges, Alerts, MAX_OPEN};
pub use rule::{Recipients, Rule};
pub use thresholds::Thresholds;
