//! `vate collect`: the pipeline on what the edges publish.

use anyhow::Result;
use clap::Args;

use super::options::{Reporting, Settings};
use crate::daemon;
use crate::source::collector::Until;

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
        let until = if self.drain { Until::Drained } else { Until::Interrupted };
        daemon::collect(self.reporting.for_daemon(settings), until)
    }
}
