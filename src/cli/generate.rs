//! `vate gen`: synthetic traffic as a pcap file.

use std::fs::File;
use std::io::{BufWriter, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};

use crate::output::stdout;
use crate::output::stdout::Unwritten;
use crate::source::generator::{MAX_HOSTS, MAX_PEERS, Mix, Workload};
use crate::support::values::ConfigError;

#[derive(Args)]
#[command(
    after_help = "Without --hosts, --flood or --scan it writes the backbone workload: 1.13 million \
    hosts and twelve floods, some 17.5 million packets in 1.3 GB. Hosts are in 10.0.0.0/8: \
    victims from 10.255.0.1 on, scanners from 10.254.0.1 on."
)]
pub struct Generate {
    /// The file to write; without it, standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The same seed gives the same bytes
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The time that the capture spans
    #[arg(long, default_value = "5m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Hosts of a backbone, most with a few peers and a few with thousands
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=i64::from(MAX_HOSTS)))]
    hosts: Option<u32>,
    /// Add a victim of this many sources; repeatable
    #[arg(long, value_name = "SOURCES", value_parser = value_parser!(u32).range(..=i64::from(MAX_PEERS)))]
    flood: Vec<u32>,
    /// Add a host that scans this many addresses; repeatable
    #[arg(long, value_name = "TARGETS", value_parser = value_parser!(u32).range(..=i64::from(MAX_PEERS)))]
    scan: Vec<u32>,
    /// Make a third of the frames VLAN-tagged, and a third IPv6 with hosts in 2001:db8::/32
    #[arg(long)]
    mixed: bool,
}

impl Generate {
    pub fn run(self) -> Result<()> {
        if self.duration > Duration::from_secs(365 * 86_400) {
            bail!(ConfigError("--duration must be at most a year".into()));
        }
        let workload = match (self.hosts, self.flood.len() + self.scan.len()) {
            (None, 0) => Workload::backbone(self.seed),
            (hosts, _) => Workload {
                seed: self.seed,
                hosts: hosts.unwrap_or(0),
                floods: self.flood,
                scans: self.scan,
            },
        };
        let mix = if self.mixed { Mix::Thirds } else { Mix::Ipv4 };
        match self.output.filter(|path| path != "-") {
            Some(path) => File::create(&path)
                .and_then(|file| {
                    workload.write_pcap(self.duration, mix, BufWriter::with_capacity(1 << 16, file))
                })
                .with_context(|| format!("cannot write {}", path.display())),
            None if std::io::stdout().is_terminal() => {
                bail!(ConfigError(
                    "a capture is not for a terminal; name a file with --output".into()
                ))
            }
            None => Ok(workload
                .write_pcap(self.duration, mix, stdout::buffered()?)
                .map_err(Unwritten)?),
        }
    }
}
