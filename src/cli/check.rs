//! `vate check`: the effective configuration, and what this machine lacks for it.

use anyhow::{Result, ensure};
use clap::Args;

use super::options::Settings;
use crate::daemon::check::{Purpose, lacks};
use crate::output::stdout;
use crate::support::words::plural;

#[derive(Args)]
pub struct Check {
    /// Exit with status 1 if this machine lacks anything for running it
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let config = settings.load()?;
        stdout::print(&toml::to_string(&config)?)?;
        let purpose = Purpose::of(settings.config.as_deref(), self.strict);
        let resolved = config.resolve();
        let lacks = lacks(&resolved, purpose);
        if resolved.report.alerts.has_gates() {
            log::info!("{}", config.gate);
        }
        config.advice().iter().for_each(|advice| log::warn!("{advice}"));
        lacks.iter().for_each(|lack| log::warn!("{lack}"));
        let count = plural(lacks.len() as u64, "thing");
        ensure!(!self.strict || lacks.is_empty(), "this machine lacks {count}, as listed above");
        Ok(())
    }
}
