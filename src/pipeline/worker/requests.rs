//! The worker's answers to other threads. The worker leaves a request unanswered by dropping its
//! reply, which the asker notices.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use sketch::Host;

use super::Worker;
use crate::engine::Query;
use crate::pipeline::Request;
use crate::pipeline::request::{Reply, RequestReceiver};
use crate::report::Row;
use crate::state::SavedSection;
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// The longest that a query waits for the end of the slice. After that it is answered in mid-slice.
const QUERY_WAIT: Duration = Duration::from_millis(1500);
/// The most queries that can wait. Those beyond them go unanswered.
const MAX_QUERIES: usize = 64;

/// The worker's inbox, and the queries that it has yet to answer.
pub struct Requests {
    /// `None` once the worker is to end.
    receiver: Option<RequestReceiver>,
    /// The queries that wait for the end of the slice, oldest first.
    queries: Vec<WaitingQuery>,
}

/// A [`Request::CountAddress`] that has not been answered yet.
struct WaitingQuery {
    address: IpAddr,
    reply: Reply<Vec<Row>>,
    since: Instant,
}

impl Requests {
    pub fn new(receiver: RequestReceiver) -> Self {
        Self { receiver: Some(receiver), queries: Vec::new() }
    }

    pub fn is_open(&self) -> bool {
        self.receiver.is_some()
    }

    pub fn close(&mut self) {
        self.receiver = None;
    }
}

impl Worker {
    /// Handles one request, if there is any. Then answers the waiting queries if the oldest has
    /// waited longer than [`QUERY_WAIT`].
    pub(super) fn handle_request(&mut self) -> Result<()> {
        if let Some(request) =
            self.requests.receiver.as_ref().and_then(RequestReceiver::try_receive)
        {
            self.handle(request)?;
        }
        let oldest = self.requests.queries.first();
        if oldest.is_some_and(|query| query.since.elapsed() > QUERY_WAIT)
            && let Some(slice) = self.slices.open_slice()
        {
            self.answer_queries(slice)?;
        }
        Ok(())
    }

    fn handle(&mut self, request: Request) -> Result<()> {
        match (request, self.slices.open_slice()) {
            (Request::Stop, _) => self.requests.close(),
            (Request::Reload(parameters), open) => {
                self.alerts.reload(parameters.alerts.clone());
                self.reporting.reload(parameters, open.unwrap_or_default());
            }
            (Request::Order(order, reply), open) => {
                let given =
                    self.alerts.give_order(order, &self.reporting.reporter.parameters().network);
                open.into_iter().for_each(|slice| self.renew_limits(slice));
                reply(given);
            }
            (Request::TakeOver(alerts), _) => self.alerts.take_over(alerts),
            (Request::CountAddress(_, reply), None) => reply(Vec::new()),
            (Request::CountAddress(address, reply), Some(_)) => {
                if self.requests.queries.len() < MAX_QUERIES {
                    self.requests.queries.push(WaitingQuery {
                        address,
                        reply,
                        since: Instant::now(),
                    });
                }
            }
            (Request::CopyHead(reply), Some(slice)) => {
                if let Some(head) = self.head(slice) {
                    reply(head);
                }
            }
            (Request::CopySection(section, reply), Some(slice)) => {
                if let Some(bytes) = self.engine.call(|engine| engine.save(section))? {
                    reply(SavedSection { section, slice: self.source.unix_slice(slice), bytes });
                }
            }
            // Before the first slice there is nothing to save.
            (Request::CopyHead(_) | Request::CopySection(..), None) => {}
        }
        Ok(())
    }

    /// Answers all the waiting queries, from one estimate of all their hosts.
    pub(super) fn answer_queries(&mut self, slice: Slice) -> Result<()> {
        let queries = std::mem::take(&mut self.requests.queries);
        if queries.is_empty() {
            return Ok(());
        }
        let reporter = &self.reporting.reporter;
        let parameters = reporter.parameters();
        let hosts = queries.iter().flat_map(|query| parameters.hosts_of(query.address));
        let hosts: BTreeSet<Host> = hosts.filter(|&host| (self.source.covers)(host)).collect();
        let (of_rates, of_sketch): (Vec<_>, Vec<_>) =
            hosts.into_iter().partition(|&host| self.rates.has(host));
        let windows = &parameters.counted_windows;
        let query = Query::only(&of_sketch, windows);
        let Some(mut estimates) = self.engine.call(|engine| engine.estimate(&query))? else {
            return Ok(());
        };
        estimates.counts.extend(self.rates.estimate(windows, |_| u64::MAX, &of_rates));
        let mut status = self.status_of(slice);
        if self.is_rebuilding {
            status.losses.note(Loss::ForNow, slice);
        }
        for WaitingQuery { address, reply, .. } in queries {
            let hosts: Vec<Host> = parameters.hosts_of(address).collect();
            let own = estimates.counts.iter().filter(|estimate| hosts.contains(&estimate.host));
            reply(reporter.rows(&own.copied().collect::<Vec<_>>(), status));
        }
        Ok(())
    }
}
