//! Counts every host's distinct peers over a sliding window, in fixed memory.
//!
//! This crate is the `vate` appliance. To embed just its sketch, see [`Sketch`].

#![deny(unsafe_code)]

mod bench;
mod cli;
mod cluster;
mod config;
mod embed;
mod engine;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod lane;
mod measure;
mod memory;
mod packet;
mod pipeline;
mod report;
mod serve;
mod sketch;
mod source;
mod state;
mod stats;
#[cfg(test)]
mod testing;
mod vector;

#[doc(hidden)]
pub use cli::main;
pub use embed::{Error, Sketch};
pub use sketch::Count;
