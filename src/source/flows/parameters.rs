//! The `[flows]` table.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::support::values::{Endpoint, Prefix, table};

table! {
    /// NetFlow, IPFIX and sFlow, for `vate run`.
    Flows {
        /// UDP addresses and ports. Each takes all the protocols.
        listen: Vec<Endpoint> = Vec::new(),
        /// Who may send. Unset, anyone may, and `listen` must be loopback.
        exporters: Vec<Prefix> = Vec::new(),
    }
}

impl Flows {
    pub fn allows(&self, sender: IpAddr) -> bool {
        self.exporters.is_empty() || self.exporters.iter().any(|prefix| prefix.0.contains(&sender))
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listen.iter().map(|endpoint| endpoint.0).collect()
    }
}
