//! HTTP, read-only: the API, the metrics and the page. It runs on one thread of low priority.

mod guard;
mod metrics;
mod page;
mod parameters;
mod routes;
mod status;
pub mod views;

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use crate::threads;
pub use guard::read_token;
pub use parameters::{Http, Listen};
pub use status::Status;

/// One more makes room by closing the oldest, so that idle ones cannot lock anybody out.
const MAX_CONNECTIONS: usize = 128;
const MAX_HEAD: usize = 16 << 10;
/// For a request's head to arrive, and for the whole exchange.
const HEAD_TIME: Duration = Duration::from_secs(5);
const EXCHANGE_TIME: Duration = Duration::from_secs(15);

/// A bound socket, not yet served.
pub struct Server {
    listener: TcpListener,
    token: Option<String>,
}

impl Server {
    pub fn bind(parameters: &Http) -> Result<Option<Self>> {
        let Some(address) = parameters.listen.0 else { return Ok(None) };
        let token = read_token(parameters)?;
        match TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; change http.listen"))
        {
            Ok(listener) => Ok(Some(Self { listener, token })),
            // Nobody asked for this address, so it must not keep the link down.
            Err(error) if parameters.listen == Listen::DEFAULT => {
                log::warn!("running without HTTP: {error:#}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    pub fn start(self, status: Arc<Status>) -> Result<()> {
        let address = self.listener.local_addr()?;
        self.listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener =
            runtime.block_on(async { tokio::net::TcpListener::from_std(self.listener) })?;
        let router = routes::router(status.clone(), self.token);
        threads::spawn("http", move || {
            threads::give_way();
            runtime.spawn(async move { status.keep_time().await });
            runtime.block_on(accept(listener, router));
        })?;
        log::info!("serving on http://{address}");
        Ok(())
    }
}

async fn accept(listener: tokio::net::TcpListener, router: Router) {
    let mut connections = VecDeque::<tokio::task::JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; that passes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            connections.pop_front().inspect(|oldest| oldest.abort());
        }
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MAX_HEAD)
            .keep_alive(false)
            .half_close(true);
        let exchange =
            http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        connections.push_back(tokio::spawn(tokio::time::timeout(EXCHANGE_TIME, exchange)));
        // The new connection gets its turn before the next can push it out.
        tokio::task::yield_now().await;
    }
}
