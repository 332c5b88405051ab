//! The `[flows]` table.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::support::values::{Endpoint, Prefix, table};

table! {
    /// NetFlow, IPFIX and sFlow, for `vate run`.
    Flows {
        /// The UDP addresses and ports to listen on. Each takes all the protocols.
        listen: Vec<Endpoint> = Vec::new(),
        /// The prefixes that may send. If there are none, anyone may, and `listen` must be
        /// loopback.
        exporters: Vec<Prefix> = Vec::new(),
    }
}

impl Flows {
    /// Returns whether `sender` may send flow export.
    pub fn allows(&self, sender: IpAddr) -> bool {
        self.exporters.is_empty() || self.exporters.iter().any(|prefix| prefix.0.contains(&sender))
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listen.iter().map(|endpoint| endpoint.0).collect()
    }
}
