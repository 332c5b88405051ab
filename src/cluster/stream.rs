//! Creates and checks the JetStream stream, whose description holds the cluster's settings.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, RetentionPolicy, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use serde_json::Value;

use crate::state::FormatSettings;
use crate::support::values::ConfigError;

/// The replicas of a new stream, if `cluster.url` names at least as many servers. With fewer
/// servers, a stream cannot outlive one of them.
const REPLICAS: usize = 3;
/// The smallest `max_msg_size` that an edge can work with. It leaves room for NATS's headers, our
/// own header and some data.
pub const LEAST_MESSAGE_SIZE: usize = 256;

/// Whether this process publishes to the stream or reads it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Edge,
    Collector,
}

/// What a member of the cluster needs the stream to be.
pub struct Wanted {
    pub name: String,
    pub settings: FormatSettings,
    pub retention: Duration,
    /// How many servers `cluster.url` names.
    pub servers: usize,
    pub role: Role,
}

impl Wanted {
    /// Creates the stream, or checks that the existing one will do. Raises the stream's retention
    /// if it is too short.
    pub async fn agree(&self, context: &Context) -> Result<Stream> {
        let stream = self.find_or_create(context).await?;
        let theirs = &stream.cached_info().config;
        self.check_settings(theirs)?;
        if let Some(obstacle) = self.obstacle(theirs) {
            bail!(ConfigError(format!("the stream {} {obstacle}", self.name)));
        }
        // Each member has a window of its own, and the stream must keep the longest. A `max_age` of
        // zero keeps messages for ever.
        if !theirs.max_age.is_zero() && theirs.max_age < self.retention {
            self.raise_retention(context).await?;
        }
        Ok(stream)
    }

    fn subjects(&self) -> String {
        format!("{}.>", self.name)
    }

    /// Returns the stream, which is created if it is missing: with one replica, if the servers
    /// cannot hold more. If two members create it at once, one fails, and finds it on its next try.
    async fn find_or_create(&self, context: &Context) -> Result<Stream> {
        let with_replicas = |num_replicas| Config {
            name: self.name.clone(),
            subjects: vec![self.subjects()],
            description: Some(self.settings.to_json()),
            max_age: self.retention,
            allow_direct: true,
            num_replicas,
            ..Default::default()
        };
        let replicas = if self.servers >= REPLICAS { REPLICAS } else { 1 };
        let error = match context.get_or_create_stream(with_replicas(replicas)).await {
            Ok(stream) => return Ok(stream),
            Err(error) => error,
        };
        let too_few_servers = [
            ErrorCode::CLUSTER_NO_PEERS,
            ErrorCode::INSUFFICIENT_RESOURCES,
            ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED,
        ];
        match error.kind() {
            CreateStreamErrorKind::JetStream(cause)
                if replicas > 1 && too_few_servers.contains(&cause.error_code()) =>
            {
                let stream = context.get_or_create_stream(with_replicas(1)).await?;
                let name = &self.name;
                log::warn!(
                    "the stream {name} has only one replica: {cause}; once all servers are up, \
                     run: nats stream edit {name} --replicas {REPLICAS}"
                );
                Ok(stream)
            }
            CreateStreamErrorKind::JetStreamUnavailable => {
                Err(anyhow!("it has no JetStream for this account; start it with -js"))
            }
            _ => Err(error.into()),
        }
    }

    /// Fails unless the stream's description holds the same settings as ours.
    fn check_settings(&self, theirs: &Config) -> Result<(), ConfigError> {
        let name = &self.name;
        let settings = serde_json::from_str(theirs.description.as_deref().unwrap_or_default())
            .map_err(|_| {
                ConfigError(format!(
                    "the stream {name} is not vate's; name another in cluster.stream"
                ))
            })?;
        match self.settings.difference(&settings) {
            Some(difference) => Err(ConfigError(format!(
                "the stream {name} has other settings: {difference}; make them agree, or name a \
                 new stream in cluster.stream"
            ))),
            None => Ok(()),
        }
    }

    /// Looks for an operator's change to the stream that would leave us waiting for ever. Returns
    /// the fault and its remedy, worded to follow "the stream NAME".
    fn obstacle(&self, theirs: &Config) -> Option<String> {
        let edit = |what: &str, option: &str| {
            Some(format!("{what}; run: nats stream edit {} {option}", self.name))
        };
        if theirs.retention != RetentionPolicy::Limits {
            return Some(
                "keeps messages only for consumers, and collectors are none; delete it, or name a \
                 new stream in cluster.stream"
                    .into(),
            );
        }
        match self.role {
            Role::Collector if !theirs.allow_direct => {
                edit("has allow_direct off, so it cannot be read", "--allow-direct")
            }
            Role::Edge if theirs.sealed => {
                Some("is sealed; name a new stream in cluster.stream".into())
            }
            Role::Edge if theirs.no_ack => edit("has no_ack on, so nothing is confirmed", "--ack"),
            Role::Edge if largest_message(theirs) < LEAST_MESSAGE_SIZE => edit(
                &format!("has a max_msg_size under {LEAST_MESSAGE_SIZE}, which no message fits"),
                "--max-msg-size=-1",
            ),
            Role::Edge | Role::Collector => None,
        }
    }

    /// Sets the stream's `max_age` to our retention.
    ///
    /// An update replaces the whole configuration. So this edits the server's own JSON, which keeps
    /// the settings that our client library does not know.
    async fn raise_retention(&self, context: &Context) -> Result<()> {
        let ask = async |action: &str, body: &Value| match context
            .request(format!("STREAM.{action}.{}", self.name), body)
            .await?
        {
            Response::<Value>::Ok(answer) => Ok(answer),
            Response::Err { error } => {
                Err(anyhow!("cannot raise the retention of the stream {}: {error}", self.name))
            }
        };
        let Some(Value::Object(mut config)) =
            ask("INFO", &Value::Null).await?.get("config").cloned()
        else {
            bail!("it gave no configuration for the stream {}", self.name);
        };
        config.insert("max_age".into(), (self.retention.as_nanos() as u64).into());
        ask("UPDATE", &config.into()).await.map(drop)
    }
}

/// Returns the size of the largest message that the stream takes, including NATS's headers, or
/// `usize::MAX` if the stream sets none.
pub fn largest_message(config: &Config) -> usize {
    usize::try_from(config.max_message_size).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX)
}
