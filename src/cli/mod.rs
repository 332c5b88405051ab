//! The command line: arguments become one configuration, and errors one exit status.

mod alerts;
mod bench;
mod bypass;
mod check;
mod client;
mod collect;
mod demo;
mod exabgp;
mod generate;
mod latency;
mod manual;
mod options;
mod orders;
mod query;
mod replay;
mod run;
mod test_alert;
mod top;

use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use crate::daemon;
use crate::output::{logging, stdout};
use crate::support::values::ConfigError;
use options::Settings;

/// Counts every host's distinct peers over a sliding window, inline at line rate.
///
/// Results go to standard output and the log to standard error. The exit status is 0 when done, 1
/// on failure, and 2 for wrong arguments or configuration. SIGHUP reloads the configuration.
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
    /// Run the appliance, on DPDK ports or on flow export
    Run(run::Run),
    /// Run the same pipeline on capture files, on their own clock
    Replay(replay::Replay),
    /// Validate and print the configuration, and say what this machine lacks for it
    Check(check::Check),
    /// Watch a running appliance's top hosts, rates, losses and latencies
    Top,
    /// Query a running appliance about any one host
    Query(query::Query),
    /// Query a running appliance for its latencies
    Latency(latency::Latency),
    /// List a running appliance's open alerts, its orders by hand, and the alerts that have ended
    Alerts,
    /// Lift all limits and announcements on an address or prefix, for a time
    Release(orders::Release),
    /// Put the gate before an address or prefix, for a time and with no alert
    Limit(orders::Limit),
    /// For ExaBGP to run as a process: keep the upstream's routes equal to what the alerts call for
    Exabgp,
    /// Set up the kernel's bypass, which carries the link while vate does not, or take it away
    #[command(subcommand)]
    Bypass(bypass::Bypass),
    /// Send a made-up start and its end to an alert's program and webhook
    TestAlert(test_alert::TestAlert),
    /// Combine what several edges publish through NATS into one count
    Collect(collect::Collect),
    /// Write synthetic traffic as a pcap file
    Gen(generate::Generate),
    /// Measure this machine, against baselines in the same run
    Bench(bench::Bench),
    #[command(hide = true)]
    Demo(demo::Demo),
    #[command(hide = true)]
    Manual(manual::Manual),
    /// For scripts/bench-flows: send IPFIX to a port on loopback, and print how many records that was
    #[command(hide = true)]
    SendExport { port: u16, records_a_second: u64, seconds: u8 },
    /// For the systemd unit: have its main process reload, and fail if that refuses
    #[command(hide = true)]
    Reload { process: u32 },
}

/// Runs the `vate` command with the process's arguments.
pub fn main() -> ExitCode {
    let Arguments { command, settings } = Arguments::parse();
    logging::start();
    let result = match command {
        Command::Run(run) => run.run(&settings),
        Command::Replay(replay) => replay.run(&settings),
        Command::Bench(bench) => bench.run(&settings),
        Command::Top => top::run(&settings),
        Command::Query(query) => query.run(&settings),
        Command::Latency(latency) => latency.run(&settings),
        Command::Alerts => alerts::run(&settings),
        Command::Release(release) => release.run(&settings),
        Command::Limit(limit) => limit.run(&settings),
        Command::Exabgp => exabgp::run(&settings),
        Command::Bypass(bypass) => bypass.run(&settings),
        Command::TestAlert(test) => test.run(&settings),
        Command::Demo(demo) => demo.run(),
        Command::Manual(manual) => manual.run(),
        Command::Collect(collect) => collect.run(&settings),
        Command::Check(check) => check.run(&settings),
        Command::Reload { process } => daemon::ask_to_reload(process),
        Command::SendExport { port, records_a_second, seconds } => {
            let sent = crate::bench::send_export(
                port,
                records_a_second,
                Duration::from_secs(seconds.into()),
            );
            sent.and_then(|sent| Ok(stdout::print(&format!("{sent}\n"))?))
        }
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

/// Returns whether the error only means that the reader of standard output has left, as `head` does
/// once it has seen enough.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<stdout::Unwritten>()
        .is_some_and(|error| error.0.kind() == ErrorKind::BrokenPipe)
}
