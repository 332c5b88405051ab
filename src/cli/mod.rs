//! The command line: arguments become one configuration, and errors one exit status.

mod bench;
mod check;
mod generate;
mod logging;
mod options;
mod output;
mod replay;
mod run;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::ConfigError;
use options::Settings;

/// Counts every host's distinct peers over a sliding window, inline at line rate.
#[derive(Parser)]
#[command(name = "vate", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Run the appliance on DPDK ports
    Run(run::Run),
    /// Run the same pipeline on capture files, on their own clock
    Replay(replay::Replay),
    /// Validate the configuration, and print it with every default filled in
    Check,
    /// Write synthetic traffic as a pcap file
    Gen(generate::Generate),
    /// Measure this machine, against baselines in the same run
    Bench(bench::Bench),
}

/// Runs the `vate` command with the process's arguments.
pub fn main() -> ExitCode {
    let Arguments { command, settings } = Arguments::parse();
    logging::start();
    let result = match command {
        Command::Run(run) => run.run(&settings),
        Command::Replay(replay) => replay.run(&settings),
        Command::Bench(bench) => bench.run(&settings),
        Command::Check => check::run(&settings),
        Command::Gen(generate) => generate.run(),
    };
    let status = match result {
        Ok(()) => 0,
        Err(error) if is_closed_pipe(&error) => 0,
        Err(error) => {
            log::error!("{error:#}");
            if error.is::<ConfigError>() { 2 } else { 1 }
        }
    };
    log::logger().flush();
    ExitCode::from(status)
}

/// Whether the reader of standard output has seen enough, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<output::Unwritten>()
        .is_some_and(|error| error.0.kind() == ErrorKind::BrokenPipe)
}
