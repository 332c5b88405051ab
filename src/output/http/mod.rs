//! HTTP, read-only: the API, the metrics and the page. It runs on one thread of low priority.

mod guard;
pub mod health;
mod metrics;
mod page;
mod parameters;
mod routes;
mod status;
pub mod views;

use std::collections::VecDeque;
use std::net::{SocketAddr, TcpListener};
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
/// Between attempts at an address that is taken.
const RETRY: Duration = Duration::from_secs(1);

/// A server that does not serve yet.
pub struct Server {
    listen: Listen,
    address: SocketAddr,
    listener: Option<TcpListener>,
    token: Option<String>,
}

impl Server {
    /// `None` if there is to be none.
    pub fn new(parameters: &Http) -> Result<Option<Self>> {
        let Some(address) = parameters.listen.0 else { return Ok(None) };
        let token = read_token(parameters)?;
        Ok(Some(Self { listen: parameters.listen, address, listener: None, token }))
    }

    /// Fails if an address that the user chose cannot be had now.
    pub fn require_address(&mut self) -> Result<()> {
        if self.listen != Listen::DEFAULT {
            self.listener = Some(bind(self.address)?);
        }
        Ok(())
    }

    /// Serves as soon as it has its address.
    pub fn start(self, status: Arc<Status>) -> Result<()> {
        let Self { address, listener, token, .. } = self;
        let listener = listener.map_or_else(|| bind(address), Ok);
        match &listener {
            Ok(listener) => announce(listener),
            Err(error) => log::warn!("running without HTTP, and trying again: {error:#}"),
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let router = routes::router(status.clone(), token);
        threads::spawn("http", move || {
            threads::give_way();
            let listener = listener.unwrap_or_else(|_| bind_at_last(address));
            runtime.spawn(async move { status.keep_time().await });
            runtime.block_on(async {
                match tokio::net::TcpListener::from_std(listener) {
                    Ok(listener) => accept(listener, router).await,
                    Err(error) => log::error!("cannot serve HTTP: {error}"),
                }
            });
        })?;
        Ok(())
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; change http.listen"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

fn bind_at_last(address: SocketAddr) -> TcpListener {
    loop {
        std::thread::sleep(RETRY);
        if let Ok(listener) = bind(address) {
            announce(&listener);
            return listener;
        }
    }
}

fn announce(listener: &TcpListener) {
    if let Ok(address) = listener.local_addr() {
        log::info!("serving on http://{address}");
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
