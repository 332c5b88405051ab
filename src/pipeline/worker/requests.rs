//! The worker's answers to other threads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Worker;
use crate::config::Config;
use crate::engine::Query;
use crate::pipeline::Pace;
use crate::pipeline::request::Request;
use crate::report::{HostName, Reporter};
use crate::sketch::Host;
use crate::sketch::hash::Hasher;

/// A query is answered at the slice's end, unless that is further off than this.
const QUERY_WAIT: Duration = Duration::from_millis(1500);
/// The most queries in one slice. A query beyond them is dropped, which its asker sees.
const MAX_QUERIES: usize = 64;

impl Worker {
    /// Sees to one request, if there is any.
    pub(super) fn attend(&mut self) -> Result<()> {
        let open = self.slices.open();
        match (self.inbox.as_ref().and_then(|inbox| inbox.requests.try_recv().ok()), open) {
            (Some(Request::Retune(config)), _) => self.retune(config),
            (Some(Request::Query(_, reply)), None) => reply(Vec::new()),
            (Some(Request::Query(address, reply)), _) if self.queries.len() < MAX_QUERIES => {
                self.queries.push((address, reply, Instant::now()));
            }
            (Some(Request::Head(reply)), Some(slice)) => reply(self.head(slice)),
            (Some(Request::Copy(part, reply)), Some(slice)) => reply(self.piece(part, slice)?),
            (Some(Request::Stop), _) => self.inbox = None,
            _ => {}
        }
        match (self.queries.first(), open) {
            (Some((_, _, since)), Some(slice)) if since.elapsed() > QUERY_WAIT => {
                self.answer_queries(slice)
            }
            _ => Ok(()),
        }
    }

    fn retune(&mut self, config: Arc<Config>) {
        let slice = self.slices.open().unwrap_or(0);
        self.sampled_for = (self.sampled_for(slice), slice + 1 + u64::from(config.window.slices));
        let before = std::mem::replace(&mut self.reporter, Reporter::new(config.clone()));
        self.reporter.alerts.inherit(before.alerts.open().cloned());
        self.plan.config = config;
    }

    /// A collector knows nothing of the hosts in other partitions.
    fn owns(&self, host: Host) -> bool {
        let config = &self.plan.config;
        let cluster =
            config.cluster.as_ref().filter(|_| matches!(self.plan.pace, Pace::Collected { .. }));
        cluster.is_none_or(|cluster| {
            let key = Hasher::key_of(&Hasher::all(&config.sketch_parameters()), host);
            cluster.owned().any(|own| own == key.partition(cluster.partitions))
        })
    }

    pub(super) fn answer_queries(&mut self, slice: u64) -> Result<()> {
        let (config, queries) = (self.plan.config.clone(), std::mem::take(&mut self.queries));
        if queries.is_empty() {
            return Ok(());
        }
        let hosts_of = |address| -> Vec<Host> {
            let host = |measure| Host {
                measure,
                address: HostName::of(Host { measure, address }, &config).0.addr(),
            };
            (0..config.measures.len() as u8).map(host).collect()
        };
        let all: BTreeSet<Host> = queries
            .iter()
            .flat_map(|query| hosts_of(query.0))
            .filter(|&host| self.owns(host))
            .collect();
        let counts =
            self.engine.estimate(&Query::only(&Vec::from_iter(all), &config.windows()))?.counts;
        for (address, reply, _) in queries {
            let hosts = hosts_of(address);
            let own = counts.iter().filter(|estimate| hosts.contains(&estimate.host));
            reply(self.reporter.rows(own.copied().collect(), self.moment(slice)));
        }
        Ok(())
    }
}
