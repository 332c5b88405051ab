//! The connection to NATS, and the stream whose description holds the cluster's settings.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Error, Result, anyhow, bail};
use async_nats::jetstream::stream::{self, Stream};
use async_nats::jetstream::{self, Context};
use async_nats::{ConnectError, ConnectErrorKind, ConnectOptions, ServerAddr};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, Semaphore};

use super::{Cluster, Parameters};
use crate::format_settings::FormatSettings;
use crate::sync::lock;
use crate::threads;
use crate::throttle::Throttle;
use crate::values::ConfigError;

/// The server cuts off a client for which 64 MB of answers are pending.
const FETCHES_AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);
/// A start waits this long to learn of a mismatch, and then goes on without the server.
const FIRST_TRY: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

pub struct Connection {
    pub cluster: Cluster,
    settings: FormatSettings,
    /// Of the settings, for each message.
    pub digest: u64,
    retention: Duration,
    server: ServerAddr,
    context: OnceCell<Context>,
    /// Runs on a thread of its own, for as long as the process.
    pub runtime: Handle,
    /// A permit for each message that is being fetched.
    pub fetches: Semaphore,
    warning: Mutex<Throttle>,
    /// Why no retry will help, for a process that can simply end.
    refusal: OnceLock<Refusal>,
}

enum Refusal {
    /// Our settings do not fit the stream, or our own files cannot be used.
    OfSettings(String),
    /// The server does not let us in.
    OfServer(String),
}

impl Connection {
    /// Tries the server once, so that settings that differ from the stream's are refused at once.
    pub fn open(parameters: &Parameters, key: u64) -> Result<Arc<Self>> {
        let settings = parameters.settings.clone().and_seed(key);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = Arc::new(Self {
            cluster: parameters.table.clone(),
            digest: settings.digest(),
            settings,
            retention: parameters.retention,
            server: parameters.table.server().context("cluster.url is not valid")?,
            context: OnceCell::new(),
            runtime: runtime.handle().clone(),
            fetches: Semaphore::new(FETCHES_AT_ONCE),
            warning: Mutex::default(),
            refusal: OnceLock::new(),
        });
        threads::spawn("nats", move || runtime.block_on(std::future::pending::<()>()))?;
        let first_try = async { tokio::time::timeout(FIRST_TRY, connection.agree()).await };
        match connection.runtime.block_on(first_try) {
            Ok(Err(error)) if error.is::<ConfigError>() => Err(error),
            _ => Ok(connection),
        }
    }

    /// The server, without its credentials.
    fn name(&self) -> String {
        format!("the NATS server at {}:{}", self.server.host(), self.server.port())
    }

    pub fn subject(&self, partition: u16, edge: &str) -> String {
        format!("{}.{partition}.{edge}", self.cluster.stream)
    }

    async fn connect(&self) -> Result<Context> {
        let cluster = &self.cluster;
        // Once connected, the client reconnects by itself and for ever.
        let mut options = ConnectOptions::new()
            .name("vate")
            .connection_timeout(TIMEOUT)
            .ping_interval(TIMEOUT)
            .max_reconnects(None)
            .reconnect_delay_callback(|attempts| RETRY * attempts.saturating_sub(1).min(4) as u32);
        // The client leaves credentials in a URL to its caller.
        let decoded =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        options = match (self.server.username(), self.server.password()) {
            (Some(user), Some(password)) => {
                options.user_and_password(decoded(user), decoded(password))
            }
            (Some(token), None) => options.token(decoded(token)),
            _ => options,
        };
        if let Some(path) = &cluster.credentials_file {
            let unusable =
                |error| ConfigError(format!("cluster.credentials_file cannot be used: {error}"));
            options = options.credentials_file(path).await.map_err(unusable)?;
        }
        if let Some(path) = &cluster.ca_file {
            options = options.add_root_certificates(path.clone());
        }
        if let (Some(certificate), Some(key)) = (&cluster.cert_file, &cluster.key_file) {
            options = options.add_client_certificate(certificate.clone(), key.clone());
        }
        let mut context = jetstream::new(options.connect(self.server.clone()).await?);
        context.set_timeout(TIMEOUT);
        Ok(context)
    }

    /// Creates the stream, or checks that it is under our settings.
    async fn agree(&self) -> Result<(&Context, Stream)> {
        let context = self.context.get_or_try_init(|| self.connect()).await?;
        let name = &self.cluster.stream;
        let wanted = stream::Config {
            name: name.clone(),
            subjects: vec![format!("{name}.>")],
            description: Some(self.settings.to_json()),
            max_age: self.retention,
            allow_direct: true,
            ..Default::default()
        };
        // Of two that create it at once, one fails, and finds it on its next try.
        let stream = context.get_or_create_stream(wanted).await?;
        let mut theirs = stream.cached_info().config.clone();
        let Ok(settings) = serde_json::from_str(theirs.description.as_deref().unwrap_or_default())
        else {
            bail!(ConfigError(format!(
                "the stream {name} is not vate's; name another in cluster.stream"
            )));
        };
        if let Some(difference) = self.settings.difference(&settings) {
            bail!(ConfigError(format!(
                "the stream {name} has other settings: {difference}; make them agree, or name a \
                 new stream in cluster.stream"
            )));
        }
        // Each has a window of its own, and the longest must fit. No age is no limit.
        if !theirs.max_age.is_zero() && theirs.max_age < self.retention {
            theirs.max_age = self.retention;
            context.update_stream(theirs).await?;
        }
        Ok((context, stream))
    }

    /// The stream, however long that takes.
    pub async fn stream(&self) -> (&Context, Stream) {
        loop {
            match self.agree().await {
                Ok(both) => return both,
                Err(error) => self.recover(error).await,
            }
        }
    }

    /// Tells of a failure, and waits until it is worth trying again.
    pub async fn recover(&self, error: Error) {
        use ConnectErrorKind::{Authentication, AuthorizationViolation, Configuration, Tls};
        let kind = error.downcast_ref::<ConnectError>().map(ConnectError::kind);
        let why = format!("{} refuses: {error}", self.name());
        if error.is::<ConfigError>() {
            let _ = self.refusal.set(Refusal::OfSettings(why));
        } else if matches!(
            kind,
            Some(Authentication | AuthorizationViolation | Configuration | Tls)
        ) {
            let _ = self.refusal.set(Refusal::OfServer(why));
        }
        if lock(&self.warning).is_due() {
            log::warn!("{} cannot be used, and is tried again: {error}", self.name());
        }
        tokio::time::sleep(RETRY).await;
    }

    /// Fails once the server or the stream has refused us.
    pub fn check(&self) -> Result<()> {
        match self.refusal.get() {
            None => Ok(()),
            Some(Refusal::OfSettings(why)) => Err(ConfigError(why.clone()).into()),
            Some(Refusal::OfServer(why)) => Err(anyhow!(why.clone())),
        }
    }
}
