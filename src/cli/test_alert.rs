//! `vate test-alert`: shows whether an alert's program and webhook work.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::options::Settings;
use crate::alert::delivery::{Batching, Destination, trial_events};
use crate::output::stdout::{self, Unwritten};
use crate::output::table::plain;
use crate::support::values::ConfigError;
use crate::support::words::plural;

/// The pause between two messages to a chat, since Slack accepts only one message a second.
const BETWEEN_CHAT_MESSAGES: Duration = Duration::from_millis(1100);

#[derive(Args)]
#[command(
    after_help = "The events are for 192.0.2.1, an address that is in no real network, and their \
    id is \"test\". A program acts on them as on any others."
)]
pub struct TestAlert {
    /// The alert's name; without it, every alert
    name: Option<String>,
}

impl TestAlert {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let alerts = settings.load()?.resolve().report.alerts.clone();
        let mut trials = Vec::new();
        for rule in alerts
            .rules
            .iter()
            .filter(|rule| self.name.as_ref().is_none_or(|name| **name == *rule.name))
        {
            trials.extend(
                Destination::all_of(&rule.recipients).map(|destination| (rule, destination)),
            );
        }
        if trials.is_empty() {
            let named = self.name.map(|name| format!(" named {name:?}")).unwrap_or_default();
            bail!(ConfigError(format!(
                "no alert{named} has exec or webhook; give the configuration with -c"
            )));
        }

        let mut out = stdout::buffered()?;
        let mut failures = 0;
        let mut has_chatted = false;
        for (rule, destination) in trials {
            for event in trial_events(rule) {
                if destination.batching() == Batching::Chat
                    && std::mem::replace(&mut has_chatted, true)
                {
                    std::thread::sleep(BETWEEN_CHAT_MESSAGES);
                }
                let state = event.state;
                let result = destination.send(&[event]);
                failures += u64::from(result.is_err());
                let outcome = match result {
                    Ok(()) => format!("took the {state}"),
                    Err(failure) => format!("did not take the {state}: {}", failure.why),
                };
                let line = format!("alert {}: {destination} {outcome}", rule.name);
                writeln!(out, "{}", plain(&line)).and_then(|()| out.flush()).map_err(Unwritten)?;
            }
        }
        ensure!(failures == 0, "{} did not arrive", plural(failures, "event"));
        Ok(())
    }
}
