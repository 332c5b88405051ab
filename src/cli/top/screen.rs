//! What `vate top` draws.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};

use crate::output::http::views::{Overview, Trending};
use crate::output::latency_table;
use crate::output::table::{columns, interval, number, partial, plain};
use crate::values::Span;

/// Slices in the trend column.
const TREND: usize = 24;

pub struct Screen {
    address: SocketAddr,
    overview: Overview,
    trouble: Option<String>,
    /// Which measure and window is shown.
    page: isize,
}

impl Screen {
    pub fn new(address: SocketAddr, overview: Overview) -> Self {
        Self { address, overview, trouble: None, page: 0 }
    }

    pub fn update(&mut self, overview: Result<Overview>) {
        self.trouble = overview.as_ref().err().map(|error| error.to_string());
        if let Ok(overview) = overview {
            self.overview = overview;
        }
    }

    pub fn turn(&mut self, pages: isize) {
        self.page += pages;
    }

    pub fn draw(&self, frame: &mut Frame) {
        let percentiles =
            self.overview.latency.iter().map(|(&stage, latency)| (stage, latency.percentiles));
        let header = self.header();
        let latency = with_heading(&latency_table(&percentiles.collect()));
        let heights = [
            Constraint::Length(header.height() as u16),
            Constraint::Fill(1),
            Constraint::Length(latency.height() as u16),
        ];
        let [top, middle, bottom] = Layout::vertical(heights).spacing(1).areas(frame.area());
        frame.render_widget(header, top);
        frame.render_widget(self.hosts(), middle);
        frame.render_widget(latency, bottom);
    }

    fn header(&self) -> Text<'static> {
        let Overview { engine, time, totals, rates, pool_load, alerts, .. } = &self.overview;
        let time = time.map_or("no slice yet".into(), |time| time.to_string());
        let engine = plain(engine.as_deref().unwrap_or("stalled")).into_owned();
        let loss = |name, count| {
            let text = format!("{} {name}   ", number(count));
            if count > 0 { text.red() } else { text.into() }
        };
        let mut lines = vec![
            Line::from(format!("vate at {}   {time}   {engine} engine   q quits", self.address))
                .bold(),
            format!(
                "{} packets/s   {} forwarded/s   pool {:.1} % full",
                number(rates.packets),
                number(rates.forwarded),
                100.0 * pool_load
            )
            .into(),
            vec![
                loss("unmeasured", totals.unmeasured),
                loss("missed", totals.missed),
                loss("dropped", totals.dropped),
                loss("open alerts", alerts.len() as u64),
            ]
            .into(),
        ];
        let overfull =
            self.overview.overfull.then_some("the pool is too full: raise sketch.pool_bits");
        lines.extend(
            self.trouble
                .as_deref()
                .or(overfull)
                .map(|text| Line::from(plain(text).into_owned()).red()),
        );
        lines.into()
    }

    fn hosts(&self) -> Text<'static> {
        let Overview { top, alerts, slice_millis, .. } = &self.overview;
        let groups: BTreeSet<_> =
            top.iter().map(|host| (&host.row.measure, host.row.window)).collect();
        let page = self.page.rem_euclid(groups.len().max(1) as isize) as usize;
        let Some(&(measure, window)) = groups.iter().nth(page) else {
            return "No host has reached report.min.".into();
        };
        let hosts: Vec<&Trending> = top
            .iter()
            .filter(|host| (&host.row.measure, host.row.window) == (measure, window))
            .collect();
        let is_alerted = |host: &Trending| alerts.iter().any(|alert| alert.host == host.row.host);
        let rows = hosts.iter().map(|host| {
            let note =
                if is_alerted(host) { "alert " } else { "" }.to_string() + &partial(&host.row);
            [
                host.row.host.to_string(),
                number(host.row.count),
                interval(&host.row),
                sparkline(&host.trend),
                note,
            ]
        });
        let mut text =
            with_heading(&columns(["HOST", ">COUNT", ">95 % INTERVAL", "TREND", ""], rows));
        for (line, _) in text.lines[1..].iter_mut().zip(&hosts).filter(|(_, host)| is_alerted(host))
        {
            *line = line.clone().red();
        }
        let length = Span(Duration::from_millis(slice_millis.saturating_mul(window.into())));
        let others = if groups.len() > 1 {
            format!("   {} of {}; Tab for the next", page + 1, groups.len())
        } else {
            String::new()
        };
        text.lines.insert(
            0,
            vec![format!("{} over {length}", plain(measure)).bold(), others.dim()].into(),
        );
        text
    }
}

fn with_heading(table: &str) -> Text<'static> {
    let line = |(index, line): (usize, &str)| {
        if index == 0 { Line::from(line.to_string()).dim() } else { line.to_string().into() }
    };
    table.lines().enumerate().map(line).collect()
}

fn sparkline(counts: &[u64]) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let counts = &counts[counts.len().saturating_sub(TREND)..];
    let most = counts.iter().copied().max().unwrap_or(0).max(1);
    counts.iter().map(|count| BARS[(count.saturating_mul(7)).div_ceil(most) as usize]).collect()
}
