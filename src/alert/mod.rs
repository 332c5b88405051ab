//! Alerts: their thresholds, which are open, their evidence, and the delivery of their events.

mod alerts;
mod calls;
pub mod delivery;
mod event;
pub mod evidence;
mod gate_memory;
mod gates;
mod history;
mod open;
mod ordering;
mod orders;
mod record;
mod rule;
mod thresholds;
mod unlearning;
mod usual;

pub use alerts::{AlertChanges, Alerts, GivenOrder, MAX_OPEN, Reach, SavedAlerts};
pub use event::{Event, EventState};
pub use history::History;
pub use open::{AlertView, SavedAlert};
pub use orders::{Order, OrderView, released_by};
pub use record::{Peak, Record};
pub use rule::{Announce, MOST_LIMIT, Parameters, Recipients, Rule, TimesUsual, WebhookFormat};
pub use thresholds::Thresholds;
pub use usual::UsualCounts;
