//! Counts every host's distinct peers over a sliding window, in fixed memory.
//!
//! With its default feature, `appliance`, this crate is the `vate` command. To embed just the
//! [`Sketch`], depend on it with `default-features = false`. It then needs no DPDK, CUDA, clang,
//! NATS or HTTP.

#![deny(unsafe_code)]

pub use sketch::{Count, Error, Sketch};

cfg_if::cfg_if! {
    if #[cfg(feature = "appliance")] {
        mod alert;
        mod bench;
        mod channel;
        mod cli;
        mod cluster;
        mod config;
        mod daemon;
        mod dataplane;
        mod engine;
        #[cfg(any(test, fuzzing))]
        #[doc(hidden)]
        pub mod fuzz;
        mod gate;
        mod output;
        mod pipeline;
        mod rates;
        mod report;
        mod source;
        mod state;
        mod stats;
        mod support;
        mod upstream;

        #[doc(hidden)]
        pub use cli::main;
    }
}
