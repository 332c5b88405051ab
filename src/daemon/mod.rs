//! What a command that stays up has around its pipeline.

mod cores;
mod memory;
mod reload;
mod saver;
mod service;

pub use cores::Cores;
pub use memory::MemoryNeeds;
pub use reload::ClassifierUpdates;
pub use service::{Prepared, Service};
