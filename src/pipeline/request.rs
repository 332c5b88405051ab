//! What other threads can ask of the worker. It answers between two batches, and never waits.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded, select};

use crate::alert::SavedAlerts;
use crate::engine::Section;
use crate::report;
use crate::report::Row;
use crate::state::{Head, SavedSection};

const WAITING_REQUESTS: usize = 256;

pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

pub enum Request {
    /// Go on with other rows and alerts.
    Reload(Arc<report::Parameters>),
    /// One address's rows, under every measure and in every window.
    CountAddress(IpAddr, Reply<Vec<Row>>),
    /// Alerts that were open in a state file which could not be read at the start.
    TakeOver(SavedAlerts),
    /// For the state file. Until there is a slice, these two go unanswered.
    CopyHead(Reply<Head>),
    CopySection(Section, Reply<SavedSection>),
    /// End now, with the open slice still open.
    Stop,
}

#[derive(Debug, thiserror::Error)]
#[error("the engine has stopped")]
pub struct Unanswered;

/// A way to the worker.
#[derive(Clone)]
pub struct WorkerHandle {
    requests: Sender<Request>,
    /// Disconnects when the worker takes no more requests.
    closing: Receiver<()>,
}

/// The worker's side of the [`WorkerHandle`].
pub struct RequestReceiver {
    requests: Receiver<Request>,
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

    /// If the worker has too many requests, or is gone, the request's reply is dropped.
    pub fn try_send(&self, request: Request) {
        let _ = self.requests.try_send(request);
    }

    pub fn send(&self, request: Request) -> Result<()> {
        Ok(self.requests.send(request).map_err(|_| Unanswered)?)
    }

    /// Waits for the answer.
    pub fn ask<T: Send + 'static>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, answer) = bounded(1);
        self.send(request(Box::new(move |value| drop(reply.send(value)))))?;
        select! {
            recv(answer) -> answer => Ok(answer.map_err(|_| Unanswered)?),
            recv(self.closing) -> _ => Err(Unanswered.into()),
        }
    }
}
