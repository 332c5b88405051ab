//! Several edges, one count, through NATS JetStream. docs/cluster.md gives the protocol.
//!
//! An [`Edge`] publishes what its worker scans, and a [`Collector`] is a source that reads it back.

mod collector;
mod edge;
mod link;
mod message;
mod outbox;
mod reader;

pub use collector::Collector;
pub use edge::Edge;
#[cfg(any(test, fuzzing))]
pub use message::Decoder;
