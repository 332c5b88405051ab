//! Writes reports as JSON lines, CSV or tables.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;

use foldhash::HashMap;

use super::json_rows;
use super::table::{columns, for_spreadsheet, interval, partial, plain};
use crate::alert::{Event, EventState};
use crate::report;
use crate::report::{Report, Row};
use crate::support::values::{HostName, Span};

const CSV_HEADER: &str = "time,measure,window,host,count,low,high,partial\n";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Jsonl,
    Csv,
}

#[derive(Clone, Copy)]
pub struct Style {
    pub format: Format,
    /// The most rows of a table for each measure and window, unless `report.top` says.
    pub rows: usize,
    pub tables: Tables,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tables {
    /// A table for each slice. Alerts are left to the log.
    EachSlice,
    /// One table at the end, with each host's peak. Alerts are printed too.
    Peaks,
    /// One table at the end of a replay that reports only its last slice. It has counts and no peaks.
    LastSlice,
}

/// The measure and the window that one table is about.
type TableKey = (Arc<str>, u32);

pub struct Printer<W> {
    out: W,
    style: Style,
    parameters: Arc<report::Parameters>,
    /// The rows of the table to come: each host's highest so far.
    pending: BTreeMap<TableKey, HashMap<HostName, Row>>,
    events: Vec<Event>,
    has_slices: bool,
    has_rows: bool,
}

impl<W: Write> Printer<W> {
    pub fn new(out: W, style: Style, parameters: Arc<report::Parameters>) -> Self {
        Self {
            out,
            style,
            parameters,
            pending: BTreeMap::new(),
            events: Vec::new(),
            has_slices: false,
            has_rows: false,
        }
    }

    pub fn print(&mut self, report: &Report) -> io::Result<()> {
        self.parameters = report.parameters.clone();
        self.rows(&report.rows)?;
        for event in report.alerts.events.iter().filter(|_| self.style.tables != Tables::EachSlice)
        {
            match self.style.format {
                Format::Table => self.events.push(event.clone()),
                Format::Jsonl => json_line(&mut self.out, event)?,
                Format::Csv => log::warn!("{event}"),
            }
        }
        if self.style.format == Format::Table && self.style.tables == Tables::EachSlice {
            self.tables()?;
        }
        self.out.flush()
    }

    pub fn rows(&mut self, rows: &[Row]) -> io::Result<()> {
        match self.style.format {
            Format::Table => rows.iter().for_each(|row| self.keep(row)),
            Format::Jsonl => json_rows::write(&mut self.out, rows)?,
            Format::Csv if rows.is_empty() => {}
            Format::Csv => {
                let mut csv =
                    csv::WriterBuilder::new().has_headers(!self.has_rows).from_writer(Vec::new());
                for row in rows {
                    csv.serialize(for_spreadsheet(row))?;
                }
                self.out.write_all(&csv.into_inner().map_err(|error| error.into_error())?)?;
            }
        }
        self.has_slices = true;
        self.has_rows |= !rows.is_empty();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.tables()?;
        if !self.events.is_empty() {
            let rows = self.events.iter().map(|event| {
                [
                    event.time.to_string(),
                    plain(&event.alert).into(),
                    event.state.to_string(),
                    event.host.to_string(),
                    event.unit.show(event.count),
                    event
                        .evidence
                        .as_ref()
                        .filter(|_| event.state != EventState::End)
                        .map(|evidence| evidence.to_string())
                        .unwrap_or_default(),
                ]
            });
            writeln!(
                self.out,
                "Alerts\n{}",
                columns(["TIME", "ALERT", "STATE", "HOST", ">COUNT", "EVIDENCE"], rows)
            )?;
        }
        if !self.has_rows {
            let advice = self.why_no_rows();
            match self.style.format {
                Format::Table => writeln!(self.out, "{advice}")?,
                _ => log::info!("{advice}"),
            }
            if self.style.format == Format::Csv {
                self.out.write_all(CSV_HEADER.as_bytes())?;
            }
        }
        self.out.flush()
    }

    fn why_no_rows(&self) -> String {
        let is_replay = self.style.tables != Tables::EachSlice;
        if !self.has_slices && !is_replay {
            return "It ended before any slice was reported.".into();
        }
        // The sketch is slow when nearly every address is reported.
        let example = if is_replay { "--min 1 --exact" } else { "--min 1" };
        let measures = &self.parameters.measures;
        let advice = match measures.iter().find(|measure| measure.unit.is_distinct()) {
            Some(measure) => {
                format!("a count of {}. Try a lower --min, such as {example}", measure.min)
            }
            None => format!(
                "{} as its mean over a window. Try a shorter one in report.windows, or a lower min in the [[measure]]",
                measures[0].unit.show(measures[0].min)
            ),
        };
        format!("No host reached {advice}, and check that network.inside covers the hosts.")
    }

    fn most_rows(&self) -> usize {
        if self.parameters.top > 0 { self.parameters.top } else { self.style.rows }
    }

    fn keep(&mut self, row: &Row) {
        let most = self.most_rows();
        let peaks = self.pending.entry((row.measure.clone(), row.window)).or_default();
        let peak = peaks.entry(row.host).or_insert_with(|| row.clone());
        if row.count > peak.count {
            *peak = row.clone();
        }
        // A host that falls out can come back only with a higher peak, so nothing is lost.
        if peaks.len() / 2 > most.max(4096) {
            let kept = highest(std::mem::take(peaks), most);
            peaks.extend(kept.into_iter().map(|row| (row.host, row)));
        }
    }

    fn tables(&mut self) -> io::Result<()> {
        for ((measure, window), rows) in std::mem::take(&mut self.pending) {
            let is_cut = rows.len() > self.most_rows();
            let rows = highest(rows, self.most_rows());
            let title = format!(
                "{} over {}",
                plain(&measure),
                Span(self.parameters.slice_length.0 * window)
            );
            let unit = self.parameters.unit_of(&measure);
            let cells = |row: &Row| {
                (row.host.to_string(), unit.show(row.count), interval(row, unit), partial(row))
            };
            let tells_of_more = is_cut && self.style.tables != Tables::EachSlice;
            let more =
                if tells_of_more { "(more hosts reached --min; --top 0 shows all)\n" } else { "" };
            if self.style.tables == Tables::Peaks {
                let rows = rows.iter().map(|row| {
                    let (host, count, interval, partial) = cells(row);
                    [host, count, interval, row.time.to_string(), partial]
                });
                let table = columns(["HOST", ">PEAK", ">95 % INTERVAL", "AT", ""], rows);
                writeln!(self.out, "Peak {title}\n{table}{more}")?;
            } else {
                let table = columns(
                    ["HOST", ">COUNT", ">95 % INTERVAL", ""],
                    rows.iter().map(|row| cells(row).into()),
                );
                writeln!(self.out, "{}  {title}\n{table}{more}", rows[0].time)?;
            }
        }
        Ok(())
    }
}

fn json_line(out: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

fn highest(rows: HashMap<HostName, Row>, most: usize) -> Vec<Row> {
    let mut rows: Vec<Row> = rows.into_values().collect();
    rows.sort_unstable_by_key(|row| (Reverse(row.count), row.host));
    rows.truncate(most);
    rows
}
