//! How an attempt at delivery can fail.

use std::time::Duration;

/// The longest that an attempt may take.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// Why an attempt failed.
pub struct Failure {
    pub why: String,
    /// Whether a retry would be futile.
    pub is_final: bool,
    /// How long the destination has asked us to wait.
    pub retry_after: Option<Duration>,
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { why: format!("{:#}", error.into()), is_final: false, retry_after: None }
    }
}
