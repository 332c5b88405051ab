//! `vate query`: any one host, in every window.

use anyhow::{Result, ensure};
use clap::Args;

use super::client::Client;
use super::{Settings, output};
use crate::config::Prefix;
use crate::report::table::{columns, interval, number, partial, plain};
use crate::report::{Format, Row};

#[derive(Args)]
pub struct Query {
    /// An address, reported or not; or a prefix, for measures that count by prefix
    host: Prefix,
}

impl Query {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let mut rows: Vec<Row> =
            Client::new(&settings.load()?)?.get(&format!("/api/v1/hosts/{}", self.host.0))?;
        ensure!(
            !rows.is_empty(),
            "no measure has {} as a host here: none counts by that prefix length, another \
             collector owns it, or no slice has begun",
            self.host.0
        );
        Ok(output::print(&match settings.format {
            Format::Jsonl => output::json_lines(&rows)?,
            Format::Csv => output::csv(&rows.iter().map(Row::for_spreadsheet).collect::<Vec<_>>())?,
            Format::Table => {
                rows.sort_by_key(|row| (row.measure.clone(), row.window));
                let rows = rows.iter().map(|row| {
                    [
                        row.time.to_string(),
                        row.host.to_string(),
                        plain(&row.measure).into(),
                        row.window.to_string(),
                        number(row.count),
                        interval(row),
                        partial(row),
                    ]
                });
                columns(
                    ["TIME", "HOST", "MEASURE", ">WINDOW", ">COUNT", ">95 % INTERVAL", ""],
                    rows,
                )
            }
        })?)
    }
}
