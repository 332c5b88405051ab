//! The read-only HTTP server: the API, the metrics and the page. It runs on one thread of low
//! priority.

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

/// The most open connections. A further one closes the oldest, so that idle connections cannot lock
/// anybody out.
const MAX_CONNECTIONS: usize = 128;
/// The most bytes in a request's head.
const MAX_HEAD: usize = 16 << 10;
/// The time allowed for a request's head to arrive.
const HEAD_TIME: Duration = Duration::from_secs(5);
/// The time allowed for a whole request and its answer.
const EXCHANGE_TIME: Duration = Duration::from_secs(15);
/// The pause between attempts to bind an address that is taken, or to read the token.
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
    /// Returns the server, or `None` if `http.listen` is empty.
    pub fn new(parameters: &Http) -> Option<Self> {
        Some(Self { address: parameters.listen.0?, parameters: parameters.clone(), opened: None })
    }

    /// Fails if the token cannot be read now, or if an address other than the default cannot be
    /// bound. The default address is left for the server's thread to bind, which keeps trying.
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

    /// Tries to read the token and bind the address until both succeed. Drops `first_attempt` after
    /// the first try, which tells [`Self::start`] that it may return.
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

    /// Starts the server's thread, which serves as soon as it has its token and its address.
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
        // Wait for the first attempt, since whoever is told that we are ready may ask at once. Only
        // a disk that hangs makes this time out.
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
            // The process is most likely out of file descriptors, which passes.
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
