//! The routes. Those under `/ui` serve this version's page and commands, and are no API.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use serde::Deserialize;

use super::status::Period;
use super::views::{Latency, Overview, Uncounted};
use super::{Status, guard, health, metrics, page};
use crate::alert::{Event, History};
use crate::output::table::plain;
use crate::pipeline::Request;
use crate::report::Row;
use crate::support::values::Prefix;
use crate::upstream::Wanted;

/// The most rows in an answer.
const MAX_ROWS: usize = 10_000;

type Shared = State<Arc<Status>>;
type Refusal = (StatusCode, String);

pub fn router(status: Arc<Status>, token: Option<String>) -> Router {
    Router::new()
        .route("/", get(async || page::response()))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .route("/api/v1/top", get(top))
        .route("/api/v1/hosts/{*address}", get(host))
        .route("/api/v1/latency", get(latency))
        .route("/api/v1/alerts", get(alerts))
        .route(
            "/api/v1/history",
            get(async |State(status): Shared| Json(status.ended.newest(History::MOST))),
        )
        .route("/api/v1/exporters", get(exporters))
        .route("/ui/overview", get(async |State(status): Shared| Json(Overview::of(&status))))
        .route("/ui/history/{*address}", get(history))
        .route("/ui/course/{id}", get(course))
        .route("/ui/uncounted/{*address}", get(uncounted))
        .route("/ui/ended/{most}", get(ended))
        .route("/ui/orders", get(orders))
        .route("/ui/routes", get(routes))
        .route("/ui/units", get(units))
        .with_state(status)
        .layer(middleware::from_fn_with_state(token.map(Arc::from), guard::admit))
}

#[derive(Deserialize)]
struct HealthOptions {
    verbose: Option<String>,
}

async fn health(
    State(status): Shared,
    Query(options): Query<HealthOptions>,
) -> (StatusCode, String) {
    let (code, verdict) = match health::failure(&status.stats) {
        None => (StatusCode::OK, "ok"),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why),
    };
    let parts = options.verbose.map(|_| health::parts(&status)).unwrap_or_default();
    let lines: String =
        parts.iter().map(|part| format!("{}\n", plain(&part.to_string()))).collect();
    (code, format!("{verdict}\n{lines}"))
}

async fn metrics(State(status): Shared) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::text(status))
}

async fn top(State(status): Shared) -> Response {
    let report = status.latest();
    let rows = report.as_ref().map_or(&[][..], |report| &report.rows);
    Json(&rows[..rows.len().min(MAX_ROWS)]).into_response()
}

async fn alerts(State(status): Shared) -> Response {
    Json(status.latest().as_ref().map_or(&[][..], |report| &report.open)).into_response()
}

async fn ended(State(status): Shared, Path(most): Path<usize>) -> Json<Vec<Arc<Event>>> {
    Json(status.ended.newest(most))
}

async fn orders(State(status): Shared) -> Response {
    Json(status.latest().as_ref().map_or(&[][..], |report| &report.orders)).into_response()
}

/// Answers with the routes that the upstream should have. Without a fresh report that is not known.
async fn routes(State(status): Shared) -> Result<Json<Wanted>, Refusal> {
    let is_fresh = status.age_of_latest().is_some_and(|age| age <= health::overdue_after(&status));
    let report = status.latest().filter(|_| is_fresh);
    let report =
        report.ok_or((StatusCode::SERVICE_UNAVAILABLE, "it has no fresh report\n".into()))?;
    let parameters = &report.parameters;
    Ok(Json(Wanted::of(&report.open, &report.orders, &parameters.alerts, &parameters.network)))
}

async fn exporters(State(status): Shared) -> Response {
    Json(status.stats.flows().as_ref().map_or(&[][..], |flows| &flows.exporters)).into_response()
}

async fn units(State(status): Shared) -> Response {
    let parameters = status.parameters();
    let units = parameters.measures.iter().map(|measure| (&measure.name, measure.unit));
    Json(units.collect::<BTreeMap<_, _>>()).into_response()
}

async fn course(State(status): Shared, Path(id): Path<String>) -> Response {
    let points = status.courses().points_of(&id);
    Json(points).into_response()
}

#[derive(Deserialize)]
struct LatencyOptions {
    #[serde(default)]
    recent: bool,
}

async fn latency(State(status): Shared, Query(options): Query<LatencyOptions>) -> Response {
    let period = if options.recent { Period::LastMinute } else { Period::SinceStart };
    Json(Latency::all(&status, period)).into_response()
}

fn parse(address: &str) -> Result<Prefix, Refusal> {
    address.parse().map_err(|why| (StatusCode::BAD_REQUEST, format!("that is no host: {why}\n")))
}

/// Answers with a host's rows, which the worker counts on request.
async fn host(
    State(status): Shared,
    Path(address): Path<String>,
) -> Result<Json<Vec<Row>>, Refusal> {
    let Prefix(host) = parse(&address)?;
    let (reply, answer) = tokio::sync::oneshot::channel();
    status
        .worker
        .try_send(Request::CountAddress(host.addr(), Box::new(|rows| drop(reply.send(rows)))));
    let busy = |_| {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "the engine has too many queries, or has stopped\n".into(),
        )
    };
    let mut rows: Vec<Row> = answer.await.map_err(busy)?;
    // If a prefix was asked for, the count of its first address alone would be a wrong answer.
    rows.retain(|row| row.host.0.contains(&host));
    Ok(Json(rows))
}

/// Answers with a host's rows from the recent slices in which it was among the top hosts.
async fn history(State(status): Shared, Path(address): Path<String>) -> Result<Response, Refusal> {
    let Prefix(host) = parse(&address)?;
    let history = status.history();
    let rows = history.iter().flat_map(|rows| rows.iter()).filter(|row| row.host.0.contains(&host));
    Ok(Json(rows.collect::<Vec<_>>()).into_response())
}

/// Answers with the measures that never count an address, each with the reason.
async fn uncounted(
    State(status): Shared,
    Path(address): Path<String>,
) -> Result<Response, Refusal> {
    let Prefix(host) = parse(&address)?;
    Ok(Json(Uncounted::all(&status.parameters(), host.addr())).into_response())
}
