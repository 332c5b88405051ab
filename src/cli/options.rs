//! The options that commands share.

use std::path::PathBuf;

use clap::Args;

use crate::config;
use crate::config::{Config, Override};
use crate::daemon;
use crate::output::{Format, Style, Tables};
use crate::pipeline::Reported;
use crate::support::amount::Amount;
use crate::support::values::ConfigError;

#[derive(Args, Clone)]
#[command(next_help_heading = "Settings")]
pub struct Settings {
    /// The configuration; without it, the defaults
    #[arg(short, long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Set a key to a TOML value or a bare word, as in window.slices=60; repeatable
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Our prefixes (network.inside)
    #[arg(long, global = true, value_name = "CIDR,…", value_delimiter = ',')]
    inside: Vec<String>,
    /// Report hosts with at least this count (report.min)
    #[arg(long, global = true, value_name = "N")]
    pub min: Option<Amount>,
    /// At most this many rows a window; 0 is all (report.top)
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    top: Option<i64>,
    /// How to print results; a table has 20 rows unless --top says otherwise
    #[arg(long, global = true, value_enum, ignore_case = true, default_value_t)]
    pub format: Format,
}

impl Settings {
    /// Loads the configuration file, if any, and applies the command line's overrides. `--inside`,
    /// `--min` and `--top` come last, so they win over `--set`.
    pub fn load(&self) -> Result<Config, ConfigError> {
        let mut overrides =
            self.set.iter().map(|text| Override::set(text)).collect::<Result<Vec<_>, _>>()?;
        if !self.inside.is_empty() {
            overrides.push(Override::new("--inside", "network.inside", self.inside.clone()));
        }
        overrides.extend(self.min.map(|min| Override::new("--min", "report.min", min.0 as i64)));
        overrides.extend(self.top.map(|top| Override::new("--top", "report.top", top)));
        config::load(self.config.as_deref(), &overrides)
    }

    /// Returns the most rows that `--top` asks for.
    pub fn top(&self) -> Option<usize> {
        self.top.map(|top| if top == 0 { usize::MAX } else { top as usize })
    }

    pub fn style(&self, tables: Tables) -> Style {
        Style {
            format: self.format,
            rows: if self.top == Some(0) { usize::MAX } else { 20 },
            tables,
        }
    }
}

/// For the commands that run the pipeline.
#[derive(Args)]
pub struct Reporting {
    /// Report, and raise alerts, only on the window that ends with the last slice
    #[arg(long)]
    pub last: bool,
    /// Write the run's totals and latencies as JSON at the end
    #[arg(long, value_name = "FILE")]
    pub summary: Option<PathBuf>,
}

impl Reporting {
    pub fn reported(&self) -> Reported {
        if self.last { Reported::LastSlice } else { Reported::EverySlice }
    }

    /// Returns the options for `run` or `collect`. Each reload applies the same overrides again.
    pub fn for_daemon(&self, settings: &Settings) -> daemon::Options {
        let for_reloads = settings.clone();
        daemon::Options {
            load: Box::new(move || for_reloads.load()),
            style: settings.style(Tables::EachSlice),
            reported: self.reported(),
            summary: self.summary.clone(),
        }
    }
}
