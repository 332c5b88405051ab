//! The options that commands share.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::config;
use crate::config::{Config, ConfigError, Override};
use crate::output::{Format, Style, Summary, logging};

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
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    pub min: Option<i64>,
    /// At most this many rows a window; 0 is all (report.top)
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    top: Option<i64>,
    /// How to print results; a table has 20 rows unless --top says otherwise
    #[arg(long, global = true, value_enum, ignore_case = true, default_value_t)]
    pub format: Format,
}

impl Settings {
    pub fn load(&self) -> Result<Config, ConfigError> {
        let mut overrides =
            self.set.iter().map(|text| Override::set(text)).collect::<Result<Vec<_>, _>>()?;
        if !self.inside.is_empty() {
            overrides.push(Override::new("--inside", "network.inside", self.inside.clone()));
        }
        overrides.extend(self.min.map(|min| Override::new("--min", "report.min", min)));
        overrides.extend(self.top.map(|top| Override::new("--top", "report.top", top)));
        config::load(self.config.as_deref(), &overrides)
    }

    pub fn style(&self, is_replay: bool) -> Style {
        Style {
            format: self.format,
            rows: if self.top == Some(0) { usize::MAX } else { 20 },
            is_replay,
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
    summary: Option<PathBuf>,
}

/// Where a run's summary goes.
pub struct SummaryFile(Option<(PathBuf, File)>);

impl Reporting {
    /// Opens the file at the start, so that a wrong path does not cost a whole run.
    pub fn summary_file(&self) -> Result<SummaryFile> {
        let open = |path: &PathBuf| {
            // What it holds stays until there is something to replace it.
            let file = File::options().create(true).append(true).open(path);
            file.map(|file| (path.clone(), file))
                .with_context(|| format!("cannot write {}", path.display()))
        };
        self.summary.as_ref().map(open).transpose().map(SummaryFile)
    }
}

impl SummaryFile {
    /// Shows the summary to people, and writes it to the file if there is one.
    pub fn write(self, summary: &Summary) -> Result<()> {
        summary.mostly_skipped().inspect(|why| log::warn!("{why}"));
        logging::print(summary.to_string());
        let Some((path, mut file)) = self.0 else { return Ok(()) };
        // A pipe or a terminal has no length.
        let _ = file.set_len(0);
        writeln!(file, "{}", serde_json::to_string(summary)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
