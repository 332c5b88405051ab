//! Small helpers that every part of the appliance may use. They import nothing from those parts.

pub mod amount;
pub mod memory;
pub mod sync;
pub mod threads;
pub mod throttle;
pub mod time;
pub mod values;
pub mod words;
