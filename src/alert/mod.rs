//! Alerts: their thresholds, which are open, their evidence, and the delivery of their events.

mod alerts;
pub mod delivery;
mod event;
pub mod evidence;
mod gate_memory;
mod gates;
mod open;
mod rule;
mod thresholds;
mod usual;

pub use alerts::{AlertChanges, Alerts, MAX_OPEN, Reach, SavedAlerts};
pub use event::{Event, EventState};
pub use open::{AlertView, SavedAlert};
pub use rule::{Parameters, Recipients, Rule, TimesUsual, WebhookFormat};
pub use thresholds::Thresholds;
pub use usual::UsualCounts;
