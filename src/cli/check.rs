//! `vate check`: the effective configuration, and what this machine lacks for it.

use anyhow::Result;

use super::options::Settings;
use crate::daemon;
use crate::output::stdout;

pub fn run(settings: &Settings) -> Result<()> {
    let config = settings.load()?;
    stdout::print(&toml::to_string(&config)?)?;
    for warning in [config.advice(), daemon::check::inspect(&config.resolve())].concat() {
        log::warn!("{warning}");
    }
    Ok(())
}
