//! `vate query`: any one host, in every window.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Args;

use super::client::Client;
use super::options::Settings;
use crate::output::http::views::Uncounted;
use crate::output::table::{columns, for_spreadsheet, interval, partial, plain};
use crate::output::{Format, stdout};
use crate::report::Row;
use crate::support::amount::Unit;
use crate::support::values::{HostName, Prefix};

#[derive(Args)]
pub struct Query {
    /// An address, reported or not; or a prefix, for measures that count by prefix
    host: Prefix,
}

impl Query {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let client = Client::new(&settings.load()?.http)?;
        let host = self.host.0;
        let mut rows: Vec<Row> = client.get(&format!("/api/v1/hosts/{host}"))?;
        ensure!(
            !rows.is_empty(),
            "no measure has {host} as a host here: none counts by that prefix length, another \
             collector owns it, or no slice has begun"
        );
        // A failure is ignored, because an appliance of an earlier version has no such route.
        let uncounted: Vec<Uncounted> =
            client.get(&format!("/ui/uncounted/{host}")).unwrap_or_default();
        for Uncounted { measure, why } in uncounted {
            log::warn!("the measure {measure} does not count {}: {why}", HostName(host));
        }
        Ok(stdout::print(&match settings.format {
            Format::Jsonl => stdout::json_lines(&rows)?,
            Format::Csv => stdout::csv(&rows.iter().map(for_spreadsheet).collect::<Vec<_>>())?,
            Format::Table => {
                rows.sort_by_key(|row| (row.measure.clone(), row.window));
                let units: BTreeMap<Arc<str>, Unit> = client.get("/ui/units").unwrap_or_default();
                let rows = rows.iter().map(|row| {
                    let unit = units.get(&row.measure).copied().unwrap_or_default();
                    [
                        row.time.to_string(),
                        row.host.to_string(),
                        plain(&row.measure).into(),
                        row.window.to_string(),
                        unit.show(row.count),
                        interval(row, unit),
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
