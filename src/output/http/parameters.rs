//! The `[http]` table.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::support::values::{Endpoint, table};

table! {
    /// The API, the metrics and the page.
    Http {
        listen: Listen = Listen::DEFAULT,
        /// Holds the bearer token, which any address but loopback needs.
        token_file: Option<PathBuf> = None,
        /// Whether the metrics have a series for each of the top hosts.
        host_metrics: bool = true,
    }
}

/// An address and a port to listen on, or `""` for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Listen(pub Option<SocketAddr>);

impl Listen {
    pub const DEFAULT: Self = Self(Some(SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9469)));
}

impl TryFrom<String> for Listen {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = (!text.trim().is_empty())
            .then(|| Endpoint::try_from(text).map(|endpoint| endpoint.0))
            .transpose();
        address.map(Self).map_err(|_| r#"it must be an address and a port, such as "127.0.0.1:9469" or "[::1]:9469", or "" for none"#)
    }
}

impl From<Listen> for String {
    fn from(listen: Listen) -> Self {
        listen.0.map(|address| address.to_string()).unwrap_or_default()
    }
}
