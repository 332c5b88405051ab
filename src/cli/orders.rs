//! `vate release` and `vate limit`: orders by hand to a running appliance.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;

use super::options::Settings;
use crate::alert::{MOST_LIMIT, Order};
use crate::daemon::give_order;
use crate::output::stdout;
use crate::support::amount::Amount;
use crate::support::time::Time;
use crate::support::values::{ConfigError, Prefix, Span};

const LONGEST: Duration = Duration::from_secs(365 * 86_400);

#[derive(Args)]
pub struct Release {
    #[command(flatten)]
    subject: Subject,
}

#[derive(Args)]
pub struct Limit {
    #[command(flatten)]
    subject: Subject,
    /// Strangers' packets a second that pass unproven, in each of the gate's buckets
    #[arg(long, value_name = "N", default_value = "100")]
    limit: Amount,
}

#[derive(Args)]
struct Subject {
    /// An address or a prefix
    host: Prefix,
    /// How long it lasts; 0s only ends what was ordered for the host before
    #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = time_to_last)]
    time: Duration,
}

fn time_to_last(text: &str) -> Result<Duration, &'static str> {
    let Span(time) = Span::try_from(toml::Value::from(text))?;
    if time > LONGEST { Err("it must be a year at most") } else { Ok(time) }
}

impl Release {
    pub fn run(self, settings: &Settings) -> Result<()> {
        self.subject.order(None, settings)
    }
}

impl Limit {
    pub fn run(self, settings: &Settings) -> Result<()> {
        if self.limit.0 > MOST_LIMIT {
            bail!(ConfigError(format!("--limit must be from 0 to {MOST_LIMIT}")));
        }
        self.subject.order(Some(self.limit.0), settings)
    }
}

impl Subject {
    fn order(self, limit: Option<u64>, settings: &Settings) -> Result<()> {
        let Some(state) = settings.load()?.resolve().state else {
            bail!(ConfigError(
                "state.file is not set, and orders reach the appliance through a socket beside it; give the appliance's configuration with -c".into()
            ));
        };
        let since = Time::now();
        let order = Order { host: self.host.into(), since, until: since.plus(self.time), limit };
        for warning in give_order(&state, order)? {
            log::warn!("{warning}");
        }
        Ok(stdout::print(&format!("{order}\n"))?)
    }
}
