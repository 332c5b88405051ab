//! Several edges, one count, through NATS JetStream. docs/cluster.md gives the protocol.
//!
//! An [`Edge`] publishes what its worker scans, and a [`Collector`] is a source that reads it back.

mod connection;
mod edge;
pub mod message;
mod outbox;

pub use connection::Connection;
pub use edge::Edge;
