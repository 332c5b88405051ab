//! `vate query`: any one host, in every window.

use anyhow::{Result, ensure};
use clap::Args;

use super::client::Client;
use super::options::Settings;
use crate::output::table::{columns, for_spreadsheet, interval, number, partial, plain};
use crate::output::{Format, stdout};
use crate::report::Row;
use crate::values::Prefix;

#[derive(Args)]
pub struct Query {
    /// An address, reported or not; or a prefix, for measures that count by prefix
    host: Prefix,
}

impl Query {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let mut rows: Vec<Row> =
            Client::new(&settings.load()?.http)?.get(&format!("/api/v1/hosts/{}", self.host.0))?;
        ensure!(
            !rows.is_empty(),
            "no measure has {} as a host here: none counts by that prefix length, another \
             collector owns it, or no slice has begun",
            self.host.0
        );
        Ok(stdout::print(&match settings.format {
            Format::Jsonl => stdout::json_lines(&rows)?,
            Format::Csv => stdout::csv(&rows.iter().map(for_spreadsheet).collect::<Vec<_>>())?,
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
