//! One POST to a webhook, and what its answer means.

use std::io::Read;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::header::{AUTHORIZATION, RETRY_AFTER};
use ureq::http::{StatusCode, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::failure::{Failure, TIMEOUT};
use crate::alert::WebhookFormat;

/// The statuses after which a retry of the same bytes is futile: Bad Request, Content Too Large and
/// Unprocessable Content.
const FINAL_STATUSES: [u16; 3] = [400, 413, 422];
/// The most bytes of a refusal's body that go into the log.
const LONGEST_REASON: u64 = 300;
/// The first version of Discord's API whose `Retry-After` is in seconds. A URL without a version
/// gets version 6, and milliseconds.
const DISCORD_IN_SECONDS: u32 = 8;

static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots: Vec<_> = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    #[expect(
        deprecated,
        reason = "it lacks post-quantum algorithms; the other takes minutes to build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::new_with_certs(&roots))
        .unversioned_rustls_crypto_provider(Arc::new(provider));
    // A redirect would turn the POST into a GET, and lose the event.
    let config = ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).max_redirects(0);
    config
        .max_idle_connections(0)
        .http_status_as_error(false)
        .tls_config(tls.build())
        .build()
        .into()
});

/// What a webhook has answered.
struct Answer {
    status: StatusCode,
    retry_after: Option<String>,
    /// The start of the body, on one line.
    reason: String,
}

pub fn post(url: &str, format: WebhookFormat, json: &str) -> Result<(), Failure> {
    let mut request = AGENT.post(url).content_type("application/json");
    if let Some(credentials) = credentials_in(url) {
        let encoded = BASE64_STANDARD.encode(credentials);
        request = request.header(AUTHORIZATION, format!("Basic {encoded}"));
    }
    let mut response = request.send(json)?;
    let status = response.status();
    if status.is_success() && format != WebhookFormat::Teams {
        return Ok(());
    }
    let mut body = Vec::new();
    let _ = response.body_mut().as_reader().take(LONGEST_REASON).read_to_end(&mut body);
    let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let answer = Answer {
        status,
        retry_after: retry_after.map(String::from),
        reason: String::from_utf8_lossy(&body).replace(char::is_control, " ").trim().into(),
    };
    judge(&answer, url, format)
}

/// Returns the URL's `user:password`, decoded. ureq would send it as it stands.
fn credentials_in(url: &str) -> Option<Vec<u8>> {
    let uri: Uri = url.parse().ok()?;
    let (user_info, _) = uri.authority()?.as_str().rsplit_once('@')?;
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    Some(percent_decode_str(&format!("{user}:{password}")).collect())
}

fn judge(answer: &Answer, url: &str, format: WebhookFormat) -> Result<(), Failure> {
    let Answer { status, reason, .. } = answer;
    let code = match format {
        WebhookFormat::Teams if status.is_success() => status_within(reason).unwrap_or(*status),
        _ => *status,
    };
    if code.is_success() {
        return Ok(());
    }
    let is_discord = format == WebhookFormat::Discord;
    let is_in_millis = is_discord && discord_version(url).is_none_or(|n| n < DISCORD_IN_SECONDS);
    let unit = if is_in_millis { 1e-3 } else { 1.0 };
    Err(Failure {
        why: match reason.as_str() {
            "" => format!("it answered {status}"),
            reason => format!("it answered {status}: {reason}"),
        },
        // Discord bans a client that goes on posting to a webhook which has been deleted.
        is_final: FINAL_STATUSES.contains(&code.as_u16())
            || is_discord && code == StatusCode::NOT_FOUND,
        retry_after: answer.retry_after.as_ref().and_then(|text| time_to_wait(text, unit)),
    })
}

/// Teams' connectors answer 200 when they fail, and give the true status in the body.
fn status_within(body: &str) -> Option<StatusCode> {
    let (_, rest) = body.split_once("HTTP error ")?;
    rest.get(..3)?.parse().ok()
}

fn discord_version(url: &str) -> Option<u32> {
    let (_, rest) = url.split_once("/api/v")?;
    rest.split('/').next()?.parse().ok()
}

/// Parses `Retry-After`, which is a number or a date (RFC 9110, section 10.2.3). The number counts
/// in `unit` seconds, and Discord's can have a fraction. Returns `None` if the text is invalid or
/// the date has passed.
fn time_to_wait(text: &str, unit: f64) -> Option<Duration> {
    match text.trim().parse::<f64>() {
        Ok(number) => Duration::try_from_secs_f64(number * unit).ok(),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use WebhookFormat::{Discord, Json, Teams};

    /// Returns whether the failure is final, and its wait in milliseconds.
    fn failure(format: WebhookFormat, path: &str, status: u16, body: &str) -> Option<(bool, u128)> {
        let status = StatusCode::from_u16(status).unwrap();
        let answer = Answer { status, retry_after: Some("1500".into()), reason: body.into() };
        let failure = judge(&answer, &format!("http://localhost{path}"), format).err()?;
        Some((failure.is_final, failure.retry_after.unwrap().as_millis()))
    }

    #[test]
    fn discord_waits_in_milliseconds_before_version_8_and_its_404_is_final() {
        assert_eq!(failure(Discord, "/api/webhooks/1/x", 429, ""), Some((false, 1500)));
        assert_eq!(failure(Discord, "/api/v6/webhooks/1/x", 429, ""), Some((false, 1500)));
        assert_eq!(failure(Discord, "/api/v10/webhooks/1/x", 429, ""), Some((false, 1_500_000)));
        assert_eq!(failure(Discord, "/api/webhooks/1/x", 404, ""), Some((true, 1500)));
        assert_eq!(failure(Json, "/api/webhooks/1/x", 404, ""), Some((false, 1_500_000)));
    }

    #[test]
    fn teams_tells_of_a_failure_in_the_body_of_a_200() {
        let body =
            |status| format!("Webhook message delivery failed with error: HTTP error {status} x");
        assert_eq!(failure(Teams, "/", 200, &body(429)), Some((false, 1_500_000)));
        assert_eq!(failure(Teams, "/", 200, &body(413)), Some((true, 1_500_000)));
        assert_eq!(failure(Teams, "/", 200, "1"), None);
        assert_eq!(failure(Json, "/", 200, &body(429)), None);
    }
}
