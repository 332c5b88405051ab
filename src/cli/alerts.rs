//! `vate alerts`: the open alerts, the orders by hand, and the alerts that have ended.

use anyhow::Result;
use serde::Serialize;

use super::client::Client;
use super::options::Settings;
use crate::alert::evidence::Vector;
use crate::alert::{AlertView, Event, OrderView};
use crate::output::table::{columns, number, plain, spreadsheet_text};
use crate::output::{Format, Tables, stdout};
use crate::support::amount::Unit;
use crate::support::time::Time;
use crate::support::values::{HostName, Span};

/// An alert or an order, as a line of the table or of `csv`.
#[derive(Serialize)]
struct Line {
    /// `open`, `limit`, `release` or `ended`.
    state: &'static str,
    host: HostName,
    alert: String,
    since: Time,
    /// When it ended, or for an order when it will.
    until: Option<Time>,
    /// The present count, or an ended alert's highest.
    count: Option<u64>,
    #[serde(skip)]
    unit: Unit,
    /// The present rates, or an ended alert's highest.
    packets_per_second: Option<u64>,
    bits_per_second: Option<u64>,
    limit: Option<u64>,
    limited: u64,
    attack: String,
    #[serde(skip)]
    note: &'static str,
}

/// An order as a line of `jsonl`, which `state` tells from an alert.
#[derive(Serialize)]
struct TaggedOrder {
    state: &'static str,
    #[serde(flatten)]
    view: OrderView,
}

pub fn run(settings: &Settings) -> Result<()> {
    let client = Client::new(&settings.load()?.http)?;
    let open: Vec<AlertView> = client.get("/api/v1/alerts")?;
    let orders: Vec<OrderView> = client.get("/ui/orders")?;
    let usual = if settings.format == Format::Table {
        settings.style(Tables::EachSlice).rows
    } else {
        usize::MAX
    };
    let ended: Vec<Event> =
        client.get(&format!("/ui/ended/{}", settings.top().unwrap_or(usual)))?;

    let of_all = open.iter().map(Line::of_open).chain(orders.iter().map(Line::of_order));
    let lines = of_all.chain(ended.iter().map(Line::of_ended));
    Ok(stdout::print(&match settings.format {
        Format::Table => table(lines.collect()),
        Format::Csv => {
            let safe = |line: Line| Line { alert: spreadsheet_text(&line.alert), ..line };
            stdout::csv(&lines.map(safe).collect::<Vec<_>>())?
        }
        Format::Jsonl => {
            let tagged =
                |&view: &OrderView| TaggedOrder { state: Line::of_order(&view).state, view };
            let orders: Vec<TaggedOrder> = orders.iter().map(tagged).collect();
            stdout::json_lines(&open)?
                + &stdout::json_lines(&orders)?
                + &stdout::json_lines(&ended)?
        }
    })?)
}

impl Line {
    fn of_open(AlertView { start, now, .. }: &AlertView) -> Self {
        let evidence = start.evidence.as_deref();
        Self {
            state: "open",
            host: start.host,
            alert: start.alert.to_string(),
            since: start.time,
            until: None,
            count: Some(now.count),
            unit: start.unit,
            packets_per_second: evidence.map(|own| own.packets_per_second),
            bits_per_second: evidence.map(|own| own.bits_per_second),
            limit: now.limit,
            limited: now.limited,
            attack: names_of(
                evidence.iter().flat_map(|own| own.vectors.iter().chain(&own.suspects)),
            ),
            note: match (now.released, now.dry_run) {
                (true, _) => "released",
                (false, true) => "dry run",
                (false, false) => "",
            },
        }
    }

    fn of_order(OrderView { order, gate }: &OrderView) -> Self {
        Self {
            state: if order.limit.is_some() { "limit" } else { "release" },
            host: order.host,
            alert: String::new(),
            since: order.since,
            until: Some(order.until),
            count: None,
            unit: Unit::Distinct,
            packets_per_second: None,
            bits_per_second: None,
            limit: order.limit,
            limited: gate.map_or(0, |gate| gate.held),
            attack: String::new(),
            note: "by hand",
        }
    }

    fn of_ended(end: &Event) -> Self {
        let record = end.record.clone().unwrap_or_default();
        Self {
            state: "ended",
            host: end.host,
            alert: end.alert.to_string(),
            since: Time { unix_millis: end.time.unix_millis.saturating_sub(1000 * record.seconds) },
            until: Some(end.time),
            count: Some(record.peak.count),
            unit: end.unit,
            packets_per_second: record.peak.packets_per_second,
            bits_per_second: record.peak.bits_per_second,
            limit: None,
            limited: record.limited,
            attack: names_of(record.vectors.iter()),
            note: "",
        }
    }
}

/// Returns each vector's name, or its match if it has none. No name comes twice.
fn names_of<'a>(vectors: impl Iterator<Item = &'a Vector>) -> String {
    let mut names = Vec::new();
    for name in vectors.map(|vector| vector.name.clone().unwrap_or(vector.matching.to_string())) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names.join("; ")
}

fn table(lines: Vec<Line>) -> String {
    if lines.is_empty() {
        return "No alert is open, and none has ended.\n".into();
    }
    let row = |line: Line| {
        let shown =
            |value: Option<u64>, unit: Unit| value.map(|own| unit.show(own)).unwrap_or_default();
        let seconds = line.until.unwrap_or(Time::now()).since(line.since).as_secs();
        [
            line.state.into(),
            line.host.to_string(),
            plain(&line.alert).into(),
            Time { unix_millis: line.since.unix_millis / 1000 * 1000 }.to_string(),
            Span(std::time::Duration::from_secs(seconds)).to_string(),
            shown(line.count, line.unit),
            shown(line.packets_per_second, Unit::PacketsPerSecond),
            shown(line.bits_per_second, Unit::BitsPerSecond),
            number(line.limited),
            line.note.into(),
            line.attack,
        ]
    };
    let headings = [
        "STATE", "HOST", "ALERT", "SINCE", ">FOR", ">COUNT", ">PACKETS", ">BITS", ">LIMITED", "",
        "ATTACK",
    ];
    columns(headings, lines.into_iter().map(row))
}
