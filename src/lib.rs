//! Counts every host's distinct peers over a sliding window, in fixed memory.
//!
//! This crate is the `vate` appliance. To embed just its sketch, see [`Sketch`].

#![deny(unsafe_code)]

mod alert;
mod bench;
mod channel;
mod cli;
mod cluster;
mod config;
mod daemon;
mod dataplane;
mod embed;
mod engine;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod memory;
mod output;
mod pipeline;
mod report;
mod sketch;
mod source;
mod state;
mod stats;
#[cfg(test)]
mod testing;
mod values;
mod vector;
mod wire;

#[doc(hidden)]
pub use cli::main;
pub use embed::{Error, Sketch};
pub use sketch::Count;
