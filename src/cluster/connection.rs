//! The connection to NATS, and the stream whose description holds the cluster's terms.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Error, Result, anyhow, bail};
use async_nats::jetstream::stream::{self, Stream};
use async_nats::jetstream::{self, Context};
use async_nats::{ConnectError, ConnectErrorKind, ConnectOptions, ServerAddr};
use ring::digest::{SHA256, digest};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, Semaphore};

use crate::config::{Cluster, Config, ConfigError, FormatSettings};
use crate::pipeline::Throttle;
use crate::sketch::sieve::sampled_slots;
use crate::sync::lock;

const TIMEOUT: Duration = Duration::from_secs(5);
/// A start waits this long to learn of a mismatch, and then goes on without the server.
const FIRST_TRY: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

pub struct Connection {
    pub cluster: Cluster,
    terms: FormatSettings,
    /// Of the terms, for each message.
    pub digest: u64,
    retention: Duration,
    server: ServerAddr,
    context: OnceCell<Context>,
    /// Runs on a thread of its own, for as long as the process.
    pub runtime: Handle,
    /// Answers under way. The server cuts off a client for which 64 MB are pending.
    pub fetches: Semaphore,
    warning: Mutex<Throttle>,
    /// Why no retry will help, for a process that can simply end.
    refusal: OnceLock<(bool, String)>,
}

fn fingerprint(text: &str) -> u64 {
    u64::from_le_bytes(
        *digest(&SHA256, text.as_bytes()).as_ref().first_chunk().expect("SHA-256 has 32 bytes"),
    )
}

impl Connection {
    /// Tries the server once, so that settings that differ from the stream's are refused at once.
    pub fn open(config: &Config, cluster: &Cluster) -> Result<Arc<Self>> {
        let (slots, seed) = (
            config.sketch.slots,
            fingerprint(&format!("vate seed {}", config.sketch_parameters().key)),
        );
        let terms = (config.terms())
            .with("cluster.partitions", cluster.partitions)
            .with("sketch.seed", format_args!("{seed:016x}"))
            .with(
                "the sample, set by the lowest of report.min and the alerts' thresholds,",
                format_args!("{} slots", sampled_slots(slots, config.lowest_threshold())),
            );
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = Arc::new(Self {
            cluster: cluster.clone(),
            digest: fingerprint(&serde_json::to_string(&terms)?),
            terms,
            retention: cluster.retention(&config.window),
            server: cluster.server().context("cluster.url is not valid")?,
            context: OnceCell::new(),
            runtime: runtime.handle().clone(),
            fetches: Semaphore::new(16),
            warning: Mutex::default(),
            refusal: OnceLock::new(),
        });
        std::thread::Builder::new()
            .name("nats".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        match connection
            .runtime
            .block_on(async { tokio::time::timeout(FIRST_TRY, connection.agree()).await })
        {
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

    /// Creates the stream, or checks that it is under our terms.
    async fn agree(&self) -> Result<(&Context, Stream)> {
        let (context, name) =
            (self.context.get_or_try_init(|| self.connect()).await?, &self.cluster.stream);
        let wanted = stream::Config {
            name: name.clone(),
            subjects: vec![format!("{name}.>")],
            description: Some(serde_json::to_string(&self.terms)?),
            max_age: self.retention,
            allow_direct: true,
            ..Default::default()
        };
        // Of two that create it at once, one fails, and finds it on its next try.
        let stream = context.get_or_create_stream(wanted).await?;
        let mut theirs = stream.cached_info().config.clone();
        let Ok(terms) = serde_json::from_str(theirs.description.as_deref().unwrap_or_default())
        else {
            bail!(ConfigError(format!(
                "the stream {name} is not vate's; name another in cluster.stream"
            )));
        };
        if let Some(difference) = self.terms.difference(&terms) {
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
        let is_ours = error.is::<ConfigError>();
        if is_ours
            || matches!(kind, Some(Authentication | AuthorizationViolation | Configuration | Tls))
        {
            let _ = self.refusal.set((is_ours, format!("{} refuses: {error}", self.name())));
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
            Some((true, why)) => Err(ConfigError(why.clone()).into()),
            Some((false, why)) => Err(anyhow!(why.clone())),
        }
    }
}
