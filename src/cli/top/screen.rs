//! What `vate top` draws.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span as Styled, Text};

use crate::output::http::courses::ShownAlert;
use crate::output::http::health::Level;
use crate::output::http::views::{Link, Overview, Ranking, Trending};
use crate::output::table::{columns, interval, number, partial, plain};
use crate::output::{exporter_table, latency_table};
use crate::support::amount::Unit;
use crate::support::values::Span;
use crate::support::words::plural;

/// The number of slices in the trend column, if the screen is wide enough.
const TREND: usize = 24;
/// The most open alerts, and the most orders by hand, that the header describes.
const ALERTS: usize = 3;
/// The most exporters that the header lists. If there are more, a page of its own lists them all.
const EXPORTERS: usize = 3;
/// The time without an answer after which the screen is marked as old. Waiting for an error would
/// take too long, because a frozen appliance still accepts the connection.
const STALE_AFTER: Duration = Duration::from_secs(3);
/// The table of latencies is hidden if it would leave fewer lines than this for the hosts.
const FEWEST_HOST_LINES: usize = 5;

/// The state of the view: the appliance's latest answer, and the page that the user has chosen.
pub struct Screen {
    address: SocketAddr,
    overview: Overview,
    answered_at: Instant,
    /// Why the last request failed, if it did.
    failure: Option<String>,
    /// The page to show, modulo the number of pages. Each measure has a page for each window.
    page: isize,
}

impl Screen {
    pub fn new(address: SocketAddr, overview: Overview) -> Self {
        Self { address, overview, answered_at: Instant::now(), failure: None, page: 0 }
    }

    /// Takes the result of a request. After a failure, the previous overview stays on the screen.
    pub fn update(&mut self, overview: Result<Overview>) {
        self.failure = overview.as_ref().err().map(|error| error.to_string());
        if let Ok(overview) = overview {
            self.overview = overview;
            self.answered_at = Instant::now();
        }
    }

    pub fn turn(&mut self, pages: isize) {
        self.page += pages;
    }

    pub fn draw(&self, frame: &mut Frame) {
        let width = usize::from(frame.area().width);
        let no_answer = self.no_answer(width);
        let header = self.header(width);
        let percentiles =
            self.overview.latency.iter().map(|(&stage, latency)| (stage, latency.percentiles));
        let latency = with_heading(&latency_table(&percentiles.collect()));
        let needed = no_answer.height() + header.height() + FEWEST_HOST_LINES + latency.height();
        let has_room = needed + 2 <= frame.area().height.into();

        let heights = [
            Constraint::Length(no_answer.height() as u16),
            Constraint::Length(header.height() as u16 + 1),
            Constraint::Fill(1),
            Constraint::Length(has_room.into()),
            Constraint::Length(if has_room { latency.height() as u16 } else { 0 }),
        ];
        let [first, top, middle, _, bottom] = Layout::vertical(heights).areas(frame.area());
        let style = if no_answer.height() > 0 { Style::new().dim() } else { Style::new() };
        frame.render_widget(no_answer, first);
        frame.render_widget(header.style(style), top);
        frame.render_widget(self.hosts(width).style(style), middle);
        frame.render_widget(latency.style(style), bottom);
    }

    /// Returns the warning that the figures are old, or an empty text while the appliance answers.
    fn no_answer(&self, width: usize) -> Text<'static> {
        let age = self.answered_at.elapsed();
        if self.failure.is_none() && age < STALE_AFTER {
            return Text::default();
        }
        let why = self.failure.as_deref().unwrap_or("the appliance does not answer");
        let text = format!("ALL BELOW IS {} s OLD: {why}", age.as_secs());
        Text::from(sentence(&text, Style::new().red().bold(), width))
    }

    /// Returns the lines above the hosts: rates, losses, links, unhealthy parts, exporters and open
    /// alerts.
    fn header(&self, width: usize) -> Text<'static> {
        let Overview {
            engine,
            time,
            parts,
            links,
            totals,
            rates,
            pool_load,
            dropped,
            open_alerts,
            ..
        } = &self.overview;
        let title = [
            format!("vate at {}", self.address),
            time.map_or("no slice yet".into(), |time| time.to_string()),
            format!("{} engine", plain(engine.as_deref().unwrap_or("no"))),
            "q quits".into(),
        ];
        let figures = [
            format!("{} packets/s", number(rates.packets)),
            format!("{} forwarded/s", number(rates.forwarded)),
            format!("pool {:.1} % full", 100.0 * pool_load),
        ];
        let red_if = |is_bad: bool, text: String| if is_bad { text.red() } else { text.into() };
        let loss = |name: &str, count: u64| red_if(count > 0, format!("{} {name}", number(count)));
        let skipped = totals.all_skipped();
        let losses = [
            red_if(skipped > totals.packets / 2, format!("{} skipped", number(skipped))),
            loss("unmeasured", totals.unmeasured),
            loss("missed", totals.missed),
            loss("refused", totals.refused),
            loss("dropped", *dropped),
            loss("limited", totals.limited),
            red_if(*open_alerts > 0, plural(*open_alerts as u64, "open alert")),
        ];
        let links = links.iter().map(|Link { port, is_up, text }| {
            red_if(!is_up, plain(&format!("{port} is {text}")).into())
        });

        const GAP: &str = "   ";
        let mut lines = wrapped(title.map(Stylize::bold), GAP, width);
        lines.extend(wrapped(figures.map(Styled::from), GAP, width));
        lines.extend(wrapped(losses, GAP, width));
        lines.extend(wrapped(links, GAP, width));
        for part in parts {
            let style = match part.level {
                Level::Ok => continue,
                Level::Warning => Style::new().yellow(),
                Level::Failed => Style::new().red(),
            };
            lines.extend(sentence(&format!("{}: {}", part.part, part.text), style, width));
        }
        lines.extend(
            self.overview
                .flows
                .iter()
                .flat_map(|flows| with_heading(&exporter_table(flows, EXPORTERS)).lines),
        );
        let open = self.overview.alerts.iter().filter(|alert| alert.ended.is_none());
        for alert in open.take(ALERTS) {
            lines.extend(sentence(&describe(alert), Style::new().red(), width));
        }
        for view in self.overview.orders.iter().take(ALERTS) {
            let held = view.gate.map(|gate| format!("; {} held", number(gate.held)));
            let text = format!("{}{}", view.order, held.unwrap_or_default());
            lines.extend(sentence(&text, Style::new().yellow(), width));
        }
        lines.into()
    }

    /// Returns the current page: the top hosts of one measure and window, or the list of exporters.
    fn hosts(&self, width: usize) -> Text<'static> {
        let Overview { groups, top, slice_millis, .. } = &self.overview;
        let many_exporters =
            self.overview.flows.as_ref().filter(|flows| flows.exporters.len() > EXPORTERS);
        let pages = groups.len() + usize::from(many_exporters.is_some());
        let page = self.page.rem_euclid(pages.max(1) as isize) as usize;
        let Some(Ranking { measure, window, unit }) = groups.get(page) else {
            let table = many_exporters.map(|flows| exporter_table(flows, usize::MAX));
            return with_heading(&table.unwrap_or_default());
        };
        let is_shown =
            |host: &&Trending| host.row.measure == *measure && host.row.window == *window;
        let hosts: Vec<&Trending> = top.iter().filter(is_shown).collect();

        let mut text = match hosts.is_empty() {
            true if unit.is_rate() => "No host has reached the measure's min.".into(),
            true => "No host has reached report.min.".into(),
            false => table_of_hosts(&hosts, *unit, width),
        };
        let length = Span(Duration::from_millis(slice_millis.saturating_mul((*window).into())));
        let mut title = vec![format!("{} over {length}", plain(measure)).bold()];
        if pages > 1 {
            title.push(format!("   {} of {}; Tab for the next", page + 1, pages).dim());
        }
        text.lines.insert(0, title.into());
        text
    }
}

/// Describes an open alert in one sentence, for the header.
fn describe(ShownAlert { view, limited_per_second, .. }: &ShownAlert) -> String {
    let start = &view.start;
    let mut text = format!(
        "{} on {}: {} against {}",
        start.alert,
        start.host,
        start.unit.show(view.now.count),
        start.unit.show(view.now.threshold)
    );
    if let Some(evidence) = &start.evidence {
        text += &format!("; {} packets/s; {evidence}", number(evidence.packets_per_second));
    }
    if view.now.limit.is_some() {
        text += &format!("; {} limited/s", number(*limited_per_second));
        if view.now.dry_run {
            text += " in a dry run";
        }
    }
    if view.now.released {
        text += "; released by hand";
    }
    if let Some(gate) = view.now.gate {
        let [known, admitted, unproven, held] =
            [gate.known, gate.admitted, gate.unproven, gate.held].map(number);
        text += &format!(
            "; gate: {known} known, {admitted} admitted, {unproven} unproven, {held} held"
        );
    }
    text
}

/// Returns the table of hosts, with alerted hosts in red. If the table is wider than `width`, as it
/// can be with IPv6 addresses, the trend is halved, then left out, and then the interval is left
/// out.
fn table_of_hosts(hosts: &[&Trending], unit: Unit, width: usize) -> Text<'static> {
    let table = |trend: usize, has_interval: bool| {
        let rows = hosts.iter().map(|host| {
            [
                host.row.host.to_string(),
                unit.show(host.row.count),
                if has_interval { interval(&host.row, unit) } else { String::new() },
                sparkline(&host.trend, trend),
                format!("{}{}", if host.is_alerted { "alert " } else { "" }, partial(&host.row)),
            ]
        });
        let interval = if has_interval { ">95 % INTERVAL" } else { "" };
        let trend = if trend > 0 { "TREND" } else { "" };
        with_heading(&columns(["HOST", ">COUNT", interval, trend, ""], rows))
    };
    let shapes = [(TREND, true), (TREND / 2, true), (0, true)];
    let mut tables = shapes.into_iter().map(|(trend, has_interval)| table(trend, has_interval));
    let mut text = tables.find(|text| text.width() <= width).unwrap_or_else(|| table(0, false));
    for (line, _) in text.lines[1..].iter_mut().zip(hosts).filter(|(_, host)| host.is_alerted) {
        line.style = Style::new().red();
    }
    text
}

/// Joins `pieces` with `gap`, and starts a new line whenever the next piece would exceed `width`.
fn wrapped(
    pieces: impl IntoIterator<Item = Styled<'static>>,
    gap: &'static str,
    width: usize,
) -> Vec<Line<'static>> {
    let mut lines: Vec<Line> = Vec::new();
    for piece in pieces {
        match lines.last_mut() {
            Some(line) if line.width() + gap.len() + piece.width() <= width => {
                line.spans.extend([gap.into(), piece]);
            }
            _ => lines.push(piece.into()),
        }
    }
    lines
}

/// Wraps `text` at its spaces into lines of `width` columns.
fn sentence(text: &str, style: Style, width: usize) -> Vec<Line<'static>> {
    wrapped(plain(text).split(' ').map(|word| Styled::styled(word.to_string(), style)), " ", width)
}

/// Converts a table to styled text, with its first line dimmed as the heading.
fn with_heading(table: &str) -> Text<'static> {
    let line = |(index, line): (usize, &str)| {
        if index == 0 { Line::from(line.to_string()).dim() } else { line.to_string().into() }
    };
    table.lines().enumerate().map(line).collect()
}

/// Draws the last `length` counts as bars, scaled to the largest of them.
fn sparkline(counts: &[u64], length: usize) -> String {
    // A full block would join the bar in the line above.
    const BARS: [char; 8] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇'];
    let counts = &counts[counts.len().saturating_sub(length)..];
    let most = counts.iter().copied().max().unwrap_or(0).max(1);
    counts.iter().map(|count| BARS[(count.saturating_mul(7)).div_ceil(most) as usize]).collect()
}
