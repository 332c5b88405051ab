//! What other threads can ask of the worker. The worker answers between two batches, and never
//! waits for a request.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded, select};

use crate::alert::{GivenOrder, Order, SavedAlerts};
use crate::engine::Section;
use crate::report;
use crate::report::Row;
use crate::state::{Head, SavedSection};

const WAITING_REQUESTS: usize = 256;

/// The callback through which the worker answers. If the worker drops it, the request goes
/// unanswered.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

pub enum Request {
    /// Go on with new settings for rows and alerts.
    Reload(Arc<report::Parameters>),
    /// Reply with one address's rows, under every measure and in every window.
    CountAddress(IpAddr, Reply<Vec<Row>>),
    /// Carry out an order by hand, or reply why not.
    Order(Order, Reply<Result<GivenOrder>>),
    /// Take over the alerts that were open in a state file which could not be read at the start.
    TakeOver(SavedAlerts),
    /// Reply with the head of the state file. This goes unanswered before the first slice.
    CopyHead(Reply<Head>),
    /// Reply with one section of the state file. This goes unanswered before the first slice.
    CopySection(Section, Reply<SavedSection>),
    /// End now, with the open slice still open.
    Stop,
}

/// The error of a request that the worker did not take or did not answer.
#[derive(Debug, thiserror::Error)]
#[error("the engine has stopped")]
pub struct Unanswered;

/// The handle through which another thread sends requests to the worker.
#[derive(Clone)]
pub struct WorkerHandle {
    requests: Sender<Request>,
    /// Disconnects when the worker takes no more requests.
    closing: Receiver<()>,
}

/// The worker's side of the [`WorkerHandle`].
pub struct RequestReceiver {
    requests: Receiver<Request>,
    /// Never sends. Dropping it disconnects every handle's `closing`.
    _open: Sender<()>,
}

impl RequestReceiver {
    pub fn try_receive(&self) -> Option<Request> {
        self.requests.try_recv().ok()
    }
}

impl WorkerHandle {
    pub fn open() -> (Self, RequestReceiver) {
        let (sender, requests) = bounded(WAITING_REQUESTS);
        let (_open, closing) = bounded(0);
        (Self { requests: sender, closing }, RequestReceiver { requests, _open })
    }

    /// Sends a request without waiting. If the worker has too many requests, or is gone, the
    /// request and its reply are dropped.
    pub fn try_send(&self, request: Request) {
        let _ = self.requests.try_send(request);
    }

    /// Sends a request, and waits for room in the queue if need be. Fails if the worker is gone.
    pub fn send(&self, request: Request) -> Result<()> {
        Ok(self.requests.send(request).map_err(|_| Unanswered)?)
    }

    /// Sends the request that `request` builds around a reply, and waits for the answer.
    pub fn ask<T: Send + 'static>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, answer) = bounded(1);
        self.send(request(Box::new(move |value| drop(reply.send(value)))))?;
        select! {
            recv(answer) -> answer => Ok(answer.map_err(|_| Unanswered)?),
            recv(self.closing) -> _ => Err(Unanswered.into()),
        }
    }
}
