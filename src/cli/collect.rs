//! `vate collect`: the pipeline on what the edges publish.

use std::time::Instant;

use anyhow::{Result, bail};
use clap::Args;

use super::options::{Reporting, Settings};
use crate::config::ConfigError;
use crate::daemon::{ClassifierUpdates, Cores, MemoryNeeds, Prepared};
use crate::source::collector::Collector;

#[derive(Args)]
pub struct Collect {
    /// Exit once every edge has ended its input
    #[arg(long)]
    drain: bool,
    #[command(flatten)]
    reporting: Reporting,
}

impl Collect {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let config = settings.load()?;
        if self.reporting.last && !self.drain {
            bail!(ConfigError("a collector has a last slice only with --drain".into()));
        }
        let Some(cluster) = config.cluster.clone().filter(|cluster| !cluster.edges.is_empty())
        else {
            bail!(ConfigError(
                "cluster.edges is empty; name the edges there, as conf/cluster.toml does".into()
            ));
        };
        if Collector::lanes(&cluster) > 1024 {
            bail!(ConfigError(
                "one collector reads at most 1,024 partitions of edges; shorten cluster.owns"
                    .into()
            ));
        }
        let (thread_plan, seed) =
            (Cores::beside_a_reader(&config)?, config.sketch_parameters().key);
        MemoryNeeds::buffers(&config, Collector::lanes(&cluster) * Collector::BUFFERS)
            .and_sketch(&config)
            .require()?;
        let prepared = Prepared::new(settings, &self.reporting, config, seed)?;
        let (mut collector, pace, inlets) = Collector::start(
            &prepared.config,
            &cluster,
            &prepared.stats,
            prepared.saved(),
            self.drain,
        )?;
        let mut service =
            prepared.start(pace, thread_plan, inlets, ClassifierUpdates::default(), None)?;
        log::info!(
            "collecting partitions {:?} of {} edges",
            Vec::from_iter(cluster.owned()),
            cluster.edges.len()
        );
        service.announce_ready();

        if self.drain {
            service.wait_for_reader();
        }

        let (started, mut result) = (Instant::now(), Ok(()));
        while result.is_ok() && !service.is_interrupted() && service.attend(None) {
            result = collector.attend();
        }
        // The open slice is left to the stream, from which the next start reads it again.
        service.stop();
        service.finish(started.elapsed(), None).and(result)
    }
}
