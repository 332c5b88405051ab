//! Which engine counts, and on what.

use serde::{Deserialize, Serialize};

use crate::channel::BatchSize;
use crate::support::values::choice;

/// The validated settings from which an engine is built.
#[derive(Clone, Debug)]
pub struct Parameters {
    pub method: Method,
    /// Where [`Method::Sketch`] runs.
    pub kind: EngineKind,
    /// Which GPU, as the driver numbers them.
    pub device: u32,
    pub batch: BatchSize,
    /// Threads of the CPU engine, or 0 to let vate choose.
    pub threads: usize,
    /// The CPUs for those threads, or none to let vate choose.
    pub cores: Vec<usize>,
}

/// How peers are counted.
#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    /// The tuned sketch.
    Sketch,
    /// The paper's sketch on the paper's packed counters.
    Paper(CounterKind, Blocks),
    /// An exact count from a hash map of every pair, in windows of these lengths.
    Exact(Vec<u32>),
}

choice!(CounterKind { Tagged = "tagged", At = "at", Dr = "dr", Ts = "ts" });
choice!(Blocks { Remainder = "remainder", Even = "even" });
choice!(EngineKind { Auto = "auto", Cpu = "cpu", Cuda = "cuda" });
