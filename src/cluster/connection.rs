//! The connection to NATS, and what to make of its failures.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Error, Result, anyhow};
use async_nats::jetstream::stream::Stream;
use async_nats::jetstream::{self, Context};
use async_nats::{ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr, ServerError};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, Semaphore, watch};

use super::servers::credentials;
use super::stream::{Role, Wanted};
use super::{Cluster, Parameters};
use crate::stats::{Part, Stats};
use crate::support::sync::lock;
use crate::support::threads;
use crate::support::throttle::Throttle;
use crate::support::values::ConfigError;

/// The most messages that are fetched at a time. The server cuts off a client for which 64 MB of
/// answers are pending.
const FETCHES_AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);
/// A start waits this long to learn of a mismatch, and then goes on without the server.
const FIRST_TRY: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

/// A process's one connection to NATS, which the tasks of all partitions share.
pub struct Connection {
    pub cluster: Cluster,
    wanted: Wanted,
    /// The digest of the settings, which every message carries.
    pub digest: u64,
    servers: Vec<ServerAddr>,
    context: OnceCell<Context>,
    /// The async runtime. It runs on the `nats` thread until the process ends.
    pub runtime: Handle,
    /// A permit for each message that is being fetched.
    pub fetches: Semaphore,
    /// The server's latest complaint about a permission that we lack, or an empty string. The
    /// complaint arrives as an event, and not as the answer to a request.
    denial: watch::Sender<String>,
    stats: Arc<Stats>,
    /// Failures and refusals are throttled separately, so that a passing failure cannot hide a
    /// refusal.
    failure_warnings: Mutex<Throttle>,
    refusal_warnings: Mutex<Throttle>,
    /// The first refusal. [`Self::check`] reports it to a process that can end instead of retrying.
    refusal: OnceLock<Refusal>,
}

/// A failure that no retry will mend.
enum Refusal {
    /// Our settings do not fit the stream, or our own files cannot be used.
    OfSettings(String),
    /// The server does not let us in, or does not let us do our work.
    OfServer(String),
}

/// A request that our NATS user lacks the permission for, with the server's own words.
#[derive(Debug, thiserror::Error)]
#[error("{0}; docs/cluster.md lists the permissions that this user needs")]
struct Denied(String);

impl Connection {
    /// Starts the `nats` thread, but connects only on first use. `key` is the sketch's hash key.
    pub fn new(
        parameters: &Parameters,
        key: u64,
        role: Role,
        stats: &Arc<Stats>,
    ) -> Result<Arc<Self>> {
        let settings = parameters.settings.clone().and_seed(key);
        let servers = parameters.table.url.servers().context("cluster.url is not valid")?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = Arc::new(Self {
            cluster: parameters.table.clone(),
            digest: settings.digest(),
            wanted: Wanted {
                name: parameters.table.stream.clone(),
                settings,
                retention: parameters.retention,
                servers: servers.len(),
                role,
            },
            servers,
            context: OnceCell::new(),
            runtime: runtime.handle().clone(),
            fetches: Semaphore::new(FETCHES_AT_ONCE),
            denial: watch::Sender::default(),
            stats: stats.clone(),
            failure_warnings: Mutex::default(),
            refusal_warnings: Mutex::default(),
            refusal: OnceLock::new(),
        });
        stats.health.works(Part::Cluster);
        threads::spawn("nats", move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(connection)
    }

    /// Tries the server once, so that settings that differ from the stream's are refused at the
    /// start. Only a [`ConfigError`] is returned; other failures are left to later retries.
    pub fn try_once(&self) -> Result<()> {
        let first_try = async { tokio::time::timeout(FIRST_TRY, self.agree()).await };
        match self.runtime.block_on(first_try) {
            Ok(Err(error)) if error.is::<ConfigError>() => Err(error),
            _ => Ok(()),
        }
    }

    /// Names the servers for the log, without their credentials.
    fn name(&self) -> String {
        let place = |server: &ServerAddr| format!("{}:{}", server.host(), server.port());
        let places: Vec<String> = self.servers.iter().map(place).collect();
        let what = if places.len() == 1 { "server" } else { "cluster" };
        format!("the NATS {what} at {}", places.join(", "))
    }

    /// Returns the NATS subject on which `edge` publishes the messages of `partition`.
    pub fn subject(&self, partition: u16, edge: &str) -> String {
        format!("{}.{partition}.{edge}", self.cluster.stream)
    }

    async fn connect(&self) -> Result<Context> {
        let cluster = &self.cluster;
        let denial = self.denial.clone();
        // Once connected, the client reconnects by itself and for ever.
        let mut options = ConnectOptions::new()
            .name("vate")
            .connection_timeout(TIMEOUT)
            .ping_interval(TIMEOUT)
            .max_reconnects(None)
            .reconnect_delay_callback(|attempts| RETRY * attempts.saturating_sub(1).min(4) as u32)
            .event_callback(move |event| {
                if let Event::ServerError(ServerError::Other(text)) = event
                    && text.to_ascii_lowercase().contains("permissions violation")
                {
                    denial.send_replace(text);
                }
                std::future::ready(())
            });
        // The client does not use the credentials in a URL by itself.
        options = match credentials(&self.servers).pop() {
            Some((user, Some(password))) => options.user_and_password(user, password),
            Some((token, None)) => options.token(token),
            None => options,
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
        let mut context = jetstream::new(options.connect(&self.servers[..]).await?);
        context.set_timeout(TIMEOUT);
        Ok(context)
    }

    /// Runs `request`, and fails as soon as the server denies a permission, in the server's words.
    /// A request that is not permitted gets no answer, and would otherwise only time out.
    pub async fn attempt<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let mut denials = self.denial.subscribe();
        let result = tokio::select! {
            result = request => result,
            _ = denials.changed() => return Err(Denied(denials.borrow().clone()).into()),
        };
        // The client subscribes to its answers only once, so the server denies that only once. Such
        // a denial is therefore kept, and explains later failures until a request succeeds.
        let denial = denials.borrow().clone();
        match result {
            Ok(value) => {
                self.denial.send_if_modified(|denial| {
                    denial.clear();
                    false
                });
                Ok(value)
            }
            Err(_) if denial.contains("Subscription") => {
                // Only a new connection subscribes again, should the permission have come since.
                if let Some(context) = self.context.get() {
                    let _ = context.client().force_reconnect().await;
                }
                Err(Denied(denial).into())
            }
            Err(error) => Err(error),
        }
    }

    /// Connects if need be, and returns the stream once it has been created or checked.
    async fn agree(&self) -> Result<(&Context, Stream)> {
        let context = self.context.get_or_try_init(|| self.connect()).await?;
        Ok((context, self.attempt(self.wanted.agree(context)).await?))
    }

    /// Returns the JetStream context and the checked stream, retrying for as long as that takes.
    pub async fn stream(&self) -> (&Context, Stream) {
        loop {
            match self.agree().await {
                Ok(both) => return both,
                Err(error) => self.recover(error).await,
            }
        }
    }

    /// Marks the cluster as working, and logs it if it was not. Call this when a message has been
    /// stored or fetched.
    pub fn note_success(&self) {
        if self.stats.health.works(Part::Cluster) {
            log::info!("{} works again", self.name());
        }
    }

    /// Records and logs a failure, and waits until it is worth trying again. A refusal is also kept
    /// for [`Self::check`].
    pub async fn recover(&self, error: Error) {
        use ConnectErrorKind::{Authentication, AuthorizationViolation, Configuration, Tls};
        let kind = error.downcast_ref::<ConnectError>().map(ConnectError::kind);
        let keeps_us_out = error.is::<Denied>()
            || matches!(kind, Some(Authentication | AuthorizationViolation | Configuration | Tls));
        let why = format!("{} refuses: {error}", self.name());
        let refusal = match error.is::<ConfigError>() {
            true => Some(Refusal::OfSettings(why)),
            false => keeps_us_out.then_some(Refusal::OfServer(why)),
        };

        let trouble = format!("{} cannot be used, and is tried again: {error}", self.name());
        self.stats.health.fails(Part::Cluster, &trouble);
        let warnings =
            if refusal.is_some() { &self.refusal_warnings } else { &self.failure_warnings };
        if lock(warnings).is_due() {
            log::warn!("{trouble}");
        }
        if let Some(refusal) = refusal {
            let _ = self.refusal.set(refusal);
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
