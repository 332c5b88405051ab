//! `vate latency`: percentiles and a histogram for each stage.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::client::Client;
use super::options::Settings;
use crate::output::http::views;
use crate::output::table::{columns, nanos, number};
use crate::output::{Format, latency_table, stdout};
use crate::stats::{Histogram, Percentiles, Stage};

/// The length of a histogram's longest bar, in characters.
const BAR: u64 = 48;

#[derive(Args)]
pub struct Latency {
    /// Just this stage
    #[arg(value_enum)]
    stage: Option<Stage>,
    /// Over the last minute, and not since the start
    #[arg(long)]
    recent: bool,
    /// Print the stage in HdrHistogram's percentile format, in microseconds, for its plotters
    #[arg(long, requires = "stage")]
    hgrm: bool,
}

/// One stage's line of JSON or CSV output. The times are in nanoseconds.
#[derive(Serialize)]
struct StageLine {
    stage: Stage,
    count: u64,
    p50: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

impl Latency {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let path = format!("/api/v1/latency?recent={}", self.recent);
        let mut stages: BTreeMap<Stage, views::Latency> =
            Client::new(&settings.load()?.http)?.get(&path)?;
        stages.retain(|&stage, _| self.stage.is_none_or(|wanted| wanted == stage));
        ensure!(!stages.is_empty(), "no time has been recorded yet");
        let percentiles: BTreeMap<_, _> =
            stages.iter().map(|(&stage, latency)| (stage, latency.percentiles)).collect();
        let line = |(&stage, &Percentiles { count, p50, p99, p999, max })| StageLine {
            stage,
            count,
            p50,
            p99,
            p999,
            max,
        };
        let lines: Vec<StageLine> = percentiles.iter().map(line).collect();
        Ok(stdout::print(&match settings.format {
            _ if self.hgrm => stages.values().map(|latency| hgrm(&latency.histogram())).collect(),
            Format::Jsonl => stdout::json_lines(&lines)?,
            Format::Csv => stdout::csv(&lines)?,
            Format::Table => {
                let charts = stages.iter().map(|(stage, latency)| {
                    format!("\n{}", bars(stage.name(), &latency.histogram()))
                });
                latency_table(&percentiles) + &charts.collect::<String>()
            }
        })?)
    }
}

/// Draws a histogram with one bar for each doubling of the latency. Lengths are rounded up, so that
/// any count above zero shows: the tail is what matters.
fn bars(stage: &str, histogram: &Histogram) -> String {
    let steps = histogram
        .iter_log(1, 2.0)
        .map(|step| (step.value_iterated_to(), step.count_since_last_iteration()));
    let steps: Vec<(u64, u64)> = steps.skip_while(|(_, count)| *count == 0).collect();
    let most = steps.iter().map(|(_, count)| *count).max().unwrap_or(1);
    let rows = steps.iter().map(|&(bound, count)| {
        [
            format!("≤ {}", nanos(bound)),
            number(count),
            "█".repeat((count * BAR).div_ceil(most) as usize),
        ]
    });
    columns([&format!(">{stage:>10}"), ">count", ""], rows)
}

/// Formats a histogram in HdrHistogram's percentile format, in microseconds.
fn hgrm(histogram: &Histogram) -> String {
    let micros = |nanos: f64| nanos / 1e3;
    let mut text = format!(
        "{:>12} {:>14} {:>10} {:>14}\n\n",
        "Value", "Percentile", "TotalCount", "1/(1-Percentile)"
    );
    let mut total = 0;
    for step in histogram.iter_quantiles(5) {
        total += step.count_since_last_iteration();
        let value = micros(step.value_iterated_to() as f64);
        let quantile = step.quantile_iterated_to();
        let inverse = if quantile < 1.0 {
            format!(" {:14.2}", 1.0 / (1.0 - quantile))
        } else {
            String::new()
        };
        let _ = writeln!(text, "{value:12.3} {quantile:2.12} {total:10}{inverse}");
    }
    let mean = micros(histogram.mean());
    let deviation = micros(histogram.stdev());
    let max = micros(histogram.max() as f64);
    let _ = writeln!(text, "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]");
    let _ = writeln!(text, "#[Max     = {max:12.3}, Total count    = {total:12}]");
    let sub_buckets = 2 * histogram.distinct_values() / (usize::from(histogram.buckets()) + 1);
    let _ = writeln!(
        text,
        "#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]",
        histogram.buckets()
    );
    text
}
