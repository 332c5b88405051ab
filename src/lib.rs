//! Counts every host's distinct peers over a sliding window, in fixed memory.
//!
//! With its default feature, `appliance`, this crate is the `vate` command. To embed just the
//! [`Sketch`], depend on it with `default-features = false`. It then needs no DPDK, CUDA, clang,
//! NATS or HTTP.

#![deny(unsafe_code)]
// Much of the sketch serves only the appliance. The usual build finds what is really dead.
#![cfg_attr(not(feature = "appliance"), allow(dead_code, unused_imports))]

mod embed;
mod memory;
mod sketch;
mod sync;
#[cfg(test)]
mod testing;
mod vector;

#[cfg(feature = "appliance")]
mod alert;
#[cfg(feature = "appliance")]
mod bench;
#[cfg(feature = "appliance")]
mod channel;
#[cfg(feature = "appliance")]
mod cli;
#[cfg(feature = "appliance")]
mod cluster;
#[cfg(feature = "appliance")]
mod config;
#[cfg(feature = "appliance")]
mod daemon;
#[cfg(feature = "appliance")]
mod dataplane;
#[cfg(feature = "appliance")]
mod engine;
#[cfg(feature = "appliance")]
mod format_settings;
#[cfg(feature = "appliance")]
mod loss;
#[cfg(feature = "appliance")]
mod output;
#[cfg(feature = "appliance")]
mod pipeline;
#[cfg(feature = "appliance")]
mod report;
#[cfg(feature = "appliance")]
mod source;
#[cfg(feature = "appliance")]
mod state;
#[cfg(feature = "appliance")]
mod stats;
#[cfg(feature = "appliance")]
mod threads;
#[cfg(feature = "appliance")]
mod throttle;
#[cfg(feature = "appliance")]
mod time;
#[cfg(feature = "appliance")]
mod traffic;
#[cfg(feature = "appliance")]
mod values;
#[cfg(feature = "appliance")]
mod wire;
#[cfg(feature = "appliance")]
mod words;

#[cfg(all(feature = "appliance", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzz;

#[cfg(feature = "appliance")]
#[doc(hidden)]
pub use cli::main;
pub use embed::{Error, Sketch};
pub use sketch::Count;
