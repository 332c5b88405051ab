//! `vate bench`: measures this machine.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::options::Settings;
use crate::bench::{Benchmark, Comparison};
use crate::output::table::columns;
use crate::output::{Format, stdout};

#[derive(Args)]
pub struct Bench {
    /// Without any: scan, estimate, preserve, pipeline, replay and flows
    #[arg(value_enum, value_name = "NAME")]
    names: Vec<Benchmark>,
    /// Have `paper` draw its plots in this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
}

impl Bench {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let device = settings.load()?.engine.device;
        let mut lines = Vec::new();
        for benchmark in if self.names.is_empty() { &Benchmark::USUAL[..] } else { &self.names } {
            benchmark
                .to_possible_value()
                .inspect(|name| log::info!("measuring {}", name.get_name()));
            lines.extend(benchmark.run(device, self.plots.as_deref())?);
        }
        Ok(stdout::print(&match settings.format {
            Format::Table => table(&lines),
            Format::Jsonl => stdout::json_lines(&lines)?,
            Format::Csv => stdout::csv(&lines)?,
        })?)
    }
}

fn table(lines: &[Comparison]) -> String {
    let rows = lines.iter().map(|line| {
        // Shows three significant digits, with at most four decimals.
        let figure = |value: f64| {
            format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 4.0) as usize)
        };
        let [ours, theirs] =
            [line.ours, line.theirs].map(|value| format!("{} {}", figure(value), line.unit));
        let goal = line.goal.map_or(String::new(), |goal| {
            format!("{goal}{}", if line.ratio < goal { " missed" } else { "" })
        });
        [
            line.name.clone(),
            line.case.clone(),
            ours,
            line.baseline.clone(),
            theirs,
            figure(line.ratio),
            goal,
        ]
    });
    columns(["NAME", "CASE", ">OURS", "BASELINE", ">THEIRS", ">RATIO", "GOAL"], rows)
}
