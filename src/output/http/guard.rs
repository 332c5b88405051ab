//! Decides which requests the server answers.

use std::io::Read;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, WWW_AUTHENTICATE,
};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::Http;
use crate::support::values::ConfigError;

/// Reads the bearer token from `http.token_file`. Returns `None` if no such file is configured.
pub fn read_token(parameters: &Http) -> Result<Option<String>, ConfigError> {
    let Some(path) = &parameters.token_file else { return Ok(None) };
    let refuse = |why: String| ConfigError(format!("http.token_file is {}, {why}", path.display()));
    let mut text = String::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(4096).read_to_string(&mut text));
    read.map_err(|error| refuse(format!("which cannot be read: {error}")))?;
    let token = text.trim_start_matches('\u{feff}').trim();
    if !(1..=1024).contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(refuse("which must hold one word of up to 1,024 ASCII characters".into()));
    }
    Ok(Some(token.into()))
}

/// Passes a request on if it has no body and bears the token. Where no token is configured, the
/// request must name this machine instead.
pub async fn admit(
    State(token): State<Option<Arc<str>>>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    match token {
        Some(token) if !bears(headers, &token) => {
            // The page holds no data, and asks for the token itself.
            let body = if request.uri().path() == "/" {
                super::page::response()
            } else {
                "a bearer token is needed\n".into_response()
            };
            (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], body).into_response()
        }
        // Without this check any web page could read the API, through a name of its own that points
        // to loopback (DNS rebinding).
        None if !names_this_machine(headers) => {
            (StatusCode::FORBIDDEN, "without http.token_file, use an address or localhost\n")
                .into_response()
        }
        _ if headers.contains_key(TRANSFER_ENCODING)
            || headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0") =>
        {
            let is_read = request.method().is_safe();
            let status = if is_read {
                StatusCode::PAYLOAD_TOO_LARGE
            } else {
                StatusCode::METHOD_NOT_ALLOWED
            };
            (status, "the API is read-only, and takes no body\n").into_response()
        }
        _ => next.run(request).await,
    }
}

/// Returns whether the request has the bearer token, which is compared in constant time.
fn bears(headers: &HeaderMap, token: &str) -> bool {
    let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer")
            && given.trim().as_bytes().ct_eq(token.as_bytes()).into()
    })
}

/// Returns whether the `Host` header is absent, an IP address, or a name without a dot. Such a name
/// cannot be a stranger's.
fn names_this_machine(headers: &HeaderMap) -> bool {
    headers.get(HOST).is_none_or(|host| {
        let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
        !authority.host().contains('.') || authority.host().parse::<std::net::Ipv4Addr>().is_ok()
    })
}
