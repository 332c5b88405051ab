//! `vate bypass`: sets up the kernel's bypass by hand, or takes it away.

use anyhow::{Result, bail};
use clap::Subcommand;

use super::options::Settings;
use crate::output::stdout;
use crate::source::ports::bypass::{self, Pair, last};
use crate::support::values::ConfigError;

#[derive(Subcommand)]
pub enum Bypass {
    /// Have the kernel join each pair of dpdk.ports whenever vate does not
    On,
    /// Take that away; without a running vate, the link then goes down
    Off,
    /// For the systemd units: join the pairs that last worked
    #[command(hide = true)]
    Restore {
        /// Wait for interfaces that have yet to appear, as at boot
        #[arg(long)]
        wait: bool,
    },
    /// For the package's removal or rollback: take away every bypass of vate's, whatever the configuration says
    #[command(hide = true)]
    Purge,
}

impl Bypass {
    pub fn run(self, settings: &Settings) -> Result<()> {
        match self {
            Self::On => {
                let pairs = configured_pairs(settings)?;
                bypass::set_up(&pairs)?;
                let line = |[one, other]: &Pair| format!("the kernel joins {one} and {other}\n");
                Ok(stdout::print(&pairs.iter().map(line).collect::<String>())?)
            }
            Self::Off => {
                let pairs = configured_pairs(settings)?;
                let had = bypass::take_away(Some(pairs.as_flattened()))?;
                last::forget_pairs_with(pairs.as_flattened())?;
                Ok(stdout::print(&match had.is_empty() {
                    true => "there was no bypass\n".into(),
                    false => format!("the bypass is gone from {}\n", had.join(" and ")),
                })?)
            }
            Self::Restore { wait } => last::restore(wait),
            Self::Purge => {
                last::forget()?;
                bypass::take_away(None)?.iter().try_for_each(|name| bypass::clear_program(name))
            }
        }
    }
}

fn configured_pairs(settings: &Settings) -> Result<Vec<Pair>> {
    let dpdk = settings.load()?.dpdk;
    match dpdk.pairs_of_interfaces() {
        Some(pairs) if !pairs.is_empty() => Ok(pairs),
        _ => bail!(ConfigError(
            "a bypass joins an inline pair of the kernel's interfaces, and dpdk.ports has none; give the appliance's configuration with -c".into()
        )),
    }
}
