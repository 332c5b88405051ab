//! `vate run`: the appliance.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::options::{Reporting, Settings};
use crate::daemon;

#[derive(Args)]
pub struct Run {
    /// Stop after this long; without it, on SIGINT or SIGTERM
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    reporting: Reporting,
}

impl Run {
    pub fn run(self, settings: &Settings) -> Result<()> {
        daemon::run(self.reporting.for_daemon(settings), self.duration)
    }
}
