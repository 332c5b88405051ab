//! `cluster.url`: one NATS server, or several of one cluster.

use async_nats::ServerAddr;
use serde::{Deserialize, Serialize};

/// The value of `cluster.url`, as the file has it. The text may hold credentials, so no message
/// quotes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "it must be a URL in quotes, or a list of them")]
pub enum Urls {
    /// One URL, or several with commas between them, as NATS's own tools take them.
    Text(String),
    List(Vec<String>),
}

/// A user and `Some(password)`, or a token and `None`.
pub type Credentials = (String, Option<String>);

impl Urls {
    /// Parses the URLs. Returns `None` if there are none, or if any is not valid. The parser's
    /// error may quote the URL, and so is not passed on.
    pub fn servers(&self) -> Option<Vec<ServerAddr>> {
        let servers: Vec<ServerAddr> = match self {
            Self::List(urls) => urls.iter().map(|url| parse(url)).collect::<Option<_>>()?,
            Self::Text(text) => split(text).map(parse).collect::<Option<_>>()?,
        };
        (!servers.is_empty()).then_some(servers)
    }
}

/// Splits `text` at its commas, unless it is a single URL with a comma in its password.
fn split(text: &str) -> impl Iterator<Item = &str> {
    let has_one_scheme = text.matches("://").count() <= 1;
    let is_in_password = text.find(',').is_some_and(|comma| text[comma..].contains('@'));
    text.splitn(if has_one_scheme && is_in_password { 1 } else { usize::MAX }, ',')
}

/// Parses one URL. Returns `None` unless it is a `nats` or `tls` URL without path, query or
/// fragment.
fn parse(url: &str) -> Option<ServerAddr> {
    let url = url.trim();
    let server: ServerAddr = url.parse().ok()?;
    // A stray slash in a password would turn the rest of it into a path.
    let is_plain = !url.rsplit("://").next()?.trim_end_matches('/').contains(['/', '?', '#']);
    (is_plain && matches!(server.scheme(), "nats" | "tls")).then_some(server)
}

/// Returns the credentials in the URLs, percent-decoded and without consecutive repeats. More than
/// one entry means that the URLs disagree, and a client can use only one set for all servers.
pub fn credentials(servers: &[ServerAddr]) -> Vec<Credentials> {
    let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into();
    let mut all = Vec::new();
    for server in servers {
        all.extend(server.username().map(|user| (decoded(user), server.password().map(decoded))));
    }
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(text: &str) -> Option<String> {
        let servers = Urls::Text(text.into()).servers()?;
        Some(servers.iter().map(ServerAddr::host).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn commas_part_servers_but_not_a_password() {
        assert_eq!(hosts("nats://a:1, tls://b:2,c").as_deref(), Some("a b c"));
        assert_eq!(hosts("nats://u:p@a,nats://u:p@b").as_deref(), Some("a b"));
        assert_eq!(hosts("nats://user:pass,word@a:1").as_deref(), Some("a"));
        assert_eq!(hosts("nats://a,http://b"), None);
    }
}
