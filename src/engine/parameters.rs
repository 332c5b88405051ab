//! Which engine counts, and on what.

use serde::{Deserialize, Serialize};

use crate::channel::BatchSize;
use crate::support::values::choice;

#[derive(Clone, Debug)]
pub struct Parameters {
    pub method: Method,
    /// Where [`Method::Sketch`] runs.
    pub kind: EngineKind,
    /// Which GPU, as the driver numbers them.
    pub device: u32,
    pub batch: BatchSize,
    /// Threads of the CPU engine, or 0 to choose; and CPUs for them, or none to choose.
    pub threads: usize,
    pub cores: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    /// The tuned sketch.
    Sketch,
    /// The paper's sketch on the paper's packed counters.
    Paper(CounterKind, Blocks),
    /// A hash map of every pair, for these windows.
    Exact(Vec<u32>),
}

choice!(CounterKind { Tagged = "tagged", At = "at", Dr = "dr", Ts = "ts" });
choice!(Blocks { Remainder = "remainder", Even = "even" });
choice!(EngineKind { Auto = "auto", Cpu = "cpu", Cuda = "cuda" });
