//! The `[cluster]` table, and what a member of a cluster needs besides.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::servers::{Urls, credentials};
use crate::state::FormatSettings;
use crate::support::time::SliceLength;
use crate::support::values::{Span, table};

/// The `[cluster]` table, with the values that follow from the rest of the configuration.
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
        /// The URL of one server or several. A URL may hold a user and a password, or a token.
        url: Urls = Urls::Text("nats://127.0.0.1:4222".into()),
        stream: String = "vate".into(),
        /// The edges that a collector waits for.
        edges: Vec<String> = Vec::new(),
        /// The name under which this process publishes. Setting it makes the process an edge.
        edge: Option<String> = None,
        partitions: u16 = 4,
        /// The partitions that this collector reads. If unset, it reads all.
        owns: Option<Vec<u16>> = None,
        /// How long a collector waits for an edge.
        wait: Span = Span(Duration::from_secs(10)),
        /// How long the stream keeps a message. The default is the longest window plus ten minutes.
        retention: Option<Span> = None,
        /// The MiB that an edge queues, over all partitions, for a server that is slow or down.
        queue_mib: usize = 256,
        credentials_file: Option<PathBuf> = None,
        /// The certificates of the authorities to trust for TLS.
        ca_file: Option<PathBuf> = None,
        /// Our own TLS certificate, whose private key is in `key_file`.
        cert_file: Option<PathBuf> = None,
        key_file: Option<PathBuf> = None,
    }
}

impl Cluster {
    /// Returns whether the servers in `url` differ in their credentials.
    pub fn has_several_credentials(&self) -> bool {
        credentials(&self.url.servers().unwrap_or_default()).len() > 1
    }

    /// Returns the partitions that this collector reads, in ascending order.
    pub fn owned(&self) -> impl Iterator<Item = u16> {
        (0..self.partitions)
            .filter(|partition| self.owns.as_ref().is_none_or(|owns| owns.contains(partition)))
    }

    pub fn retention(&self, longest_window: Duration) -> Duration {
        self.retention.map_or(longest_window + Duration::from_secs(600), |span| span.0)
    }
}
