//! The HTTP client with which commands ask a running appliance.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;

use crate::output::http::{Http, read_token};
use crate::support::values::ConfigError;

/// A client of the appliance that listens at the configuration's `http.listen`.
pub struct Client {
    agent: ureq::Agent,
    pub address: SocketAddr,
    token: Option<String>,
}

impl Client {
    /// Makes a client without connecting. An appliance that listens on every address is asked on
    /// loopback.
    pub fn new(http: &Http) -> Result<Self> {
        let Some(mut address) = http.listen.0 else {
            bail!(ConfigError("http.listen is empty, so there is nothing to ask".into()));
        };
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = agent.timeout_global(Some(Duration::from_secs(10))).build().into();
        Ok(Self { agent, address, token: read_token(http)? })
    }

    /// Requests `path`, and parses the answer as JSON. Any status but 200 is an error.
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let address = self.address;
        let mut request = self.agent.get(format!("http://{}{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let mut response = request.call().with_context(|| {
            format!(
                "no appliance answers at {address}; start one, or give its configuration with -c"
            )
        })?;
        let body = response.body_mut().with_config().limit(64 << 20).read_to_string()?;
        match response.status().as_u16() {
            200 => serde_json::from_str(&body)
                .with_context(|| format!("{address} does not answer as this vate would")),
            401 => bail!(
                "the appliance at {address} wants its token; name the file in http.token_file"
            ),
            status => bail!("the appliance at {address} answers {status}: {}", body.trim()),
        }
    }
}
