//! Combines the traffic of several edges into one count, through NATS JetStream. docs/cluster.md
//! gives the protocol.
//!
//! An [`Edge`] publishes what its worker scans. The collector, which reads that back, is a source
//! and lives in `source/collector`.

mod connection;
mod edge;
pub mod message;
mod packer;
mod parameters;
mod publisher;
mod queue;
mod servers;
mod stream;

pub use connection::Connection;
pub use edge::Edge;
pub use packer::EdgeMode;
pub use parameters::{Cluster, Parameters};
pub use stream::Role;
