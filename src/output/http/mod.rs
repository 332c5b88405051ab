//! HTTP, read-only: the API, the metrics and the page. It runs on one thread of low priority.

pub mod courses;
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
use crossbeam_channel::Sender;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use crate::support::threads;
pub use guard::read_token;
pub use parameters::{Http, Listen};
pub use status::Status;

/// One more makes room by closing the oldest, so that idle ones cannot lock anybody out.
const MAX_CONNECTIONS: usize = 128;
const MAX_HEAD: usize = 16 << 10;
/// For a request's head to arrive, and for the whole exchange.
const HEAD_TIME: Duration = Duration::from_secs(5);
const EXCHANGE_TIME: Duration = Duration::from_secs(15);
/// Between attempts at an address that is taken, or a token that cannot be read.
const RETRY: Duration = Duration::from_secs(1);

/// A server that does not serve yet.
pub struct Server {
    parameters: Http,
    address: SocketAddr,
    opened: Option<Opened>,
}

struct Opened {
    listener: TcpListener,
    token: Option<String>,
}

impl Server {
    /// `None` if there is to be none.
    pub fn new(parameters: &Http) -> Option<Self> {
        Some(Self { address: parameters.listen.0?, parameters: parameters.clone(), opened: None })
    }

    /// Fails if the token, or an address that the user chose, cannot be had now.
    pub fn require_open(&mut self) -> Result<()> {
        read_token(&self.parameters)?;
        if self.parameters.listen != Listen::DEFAULT {
            self.opened = Some(self.open()?);
        }
        Ok(())
    }

    fn open(&self) -> Result<Opened> {
        let token = read_token(&self.parameters)?;
        Ok(Opened { listener: bind(self.address)?, token })
    }

    /// Drops `first_attempt` once it has tried.
    fn open_at_last(mut self, first_attempt: Sender<()>) -> Opened {
        let mut first_attempt = Some(first_attempt);
        loop {
            match self.opened.take().map_or_else(|| self.open(), Ok) {
                Ok(opened) => {
                    announce(&opened.listener);
                    return opened;
                }
                Err(error) if first_attempt.take().is_some() => {
                    log::warn!("running without HTTP, and trying again: {error:#}");
                }
                Err(_) => {}
            }
            std::thread::sleep(RETRY);
        }
    }

    /// Serves as soon as it has its token and its address.
    pub fn start(self, status: Arc<Status>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (tell_of_attempt, attempt) = crossbeam_channel::bounded::<()>(0);
        threads::spawn("http", move || {
            let Opened { listener, token } = self.open_at_last(tell_of_attempt);
            threads::give_way();
            let router = routes::router(status.clone(), token);
            runtime.spawn(async move { status.keep_time().await });
            runtime.block_on(async {
                match tokio::net::TcpListener::from_std(listener) {
                    Ok(listener) => accept(listener, router).await,
                    Err(error) => log::error!("cannot serve HTTP: {error}"),
                }
            });
        })?;
        // Whoever is told that we are ready may ask at once. Only a disk that hangs takes this long.
        let _ = attempt.recv_timeout(RETRY);
        Ok(())
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; change http.listen"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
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
