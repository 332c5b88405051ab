//! The `[cluster]` table, and what a member of a cluster needs besides.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::servers::{Urls, credentials};
use crate::state::FormatSettings;
use crate::support::time::SliceLength;
use crate::support::values::{Span, table};

#[derive(Clone, Debug)]
pub struct Parameters {
    pub table: Cluster,
    /// What all members must agree on, but for the hash key, which may come from the state file.
    pub settings: FormatSettings,
    pub slice_length: SliceLength,
    /// How long the stream must keep a message.
    pub retention: Duration,
}

table! {
    /// Edges and collectors that share a NATS stream.
    Cluster {
        /// Of one server or several. It may hold a user and a password, or a token.
        url: Urls = Urls::Text("nats://127.0.0.1:4222".into()),
        stream: String = "vate".into(),
        /// The edges that a collector waits for.
        edges: Vec<String> = Vec::new(),
        /// On an edge: its name.
        edge: Option<String> = None,
        partitions: u16 = 4,
        /// On a collector: its partitions. Unset, all.
        owns: Option<Vec<u16>> = None,
        /// How long a collector waits for an edge.
        wait: Span = Span(Duration::from_secs(10)),
        /// How long the stream keeps a message. Unset, a window and ten minutes.
        retention: Option<Span> = None,
        /// What an edge queues for a server that is slow or down.
        queue_mib: usize = 256,
        credentials_file: Option<PathBuf> = None,
        /// For TLS: whom to trust, and our own certificate with its key.
        ca_file: Option<PathBuf> = None,
        cert_file: Option<PathBuf> = None,
        key_file: Option<PathBuf> = None,
    }
}

impl Cluster {
    /// Whether the servers in `url` differ in their credentials.
    pub fn has_several_credentials(&self) -> bool {
        credentials(&self.url.servers().unwrap_or_default()).len() > 1
    }

    pub fn owned(&self) -> impl Iterator<Item = u16> {
        (0..self.partitions)
            .filter(|partition| self.owns.as_ref().is_none_or(|owns| owns.contains(partition)))
    }

    pub fn retention(&self, longest_window: Duration) -> Duration {
        self.retention.map_or(longest_window + Duration::from_secs(600), |span| span.0)
    }
}
