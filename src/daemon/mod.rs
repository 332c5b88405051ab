//! The commands that stay up, `run` and `collect`, and what they have around their pipeline:
//! signals, reloads, saving, systemd, and the plan for CPUs and memory.

pub mod check;
mod cores;
mod machine;
mod memory;
mod order_socket;
mod reload;
mod saver;
mod service;
mod systemd;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::channel::WhenFull;
use crate::cluster::EdgeMode;
use crate::config::{Config, Resolved};
use crate::output::Style;
use crate::pipeline::Reported;
use crate::source::collector::{Collector, Until};
use crate::source::flows::{FlowListener, FlowSource};
use crate::source::ports::bypass::{Bypass, last};
use crate::source::ports::{Mode, PortSource, PortSpec};
use crate::support::values::ConfigError;
pub use cores::Cores;
use machine::Machine;
pub use memory::MemoryNeeds;
pub use order_socket::give_order;
pub use reload::ask_to_reload;
use service::{Daemon, Priority};

/// The most channels that one collector reads. Each channel costs a thread and its buffers.
const MAX_COLLECTOR_CHANNELS: usize = 1024;

const NO_INPUT: &str =
    "dpdk.ports is empty; name the ports there, as conf/inline-40g.toml does, or set flows.listen";

/// A function that reads the configuration anew, at the start and at each reload.
pub type Load = Box<dyn Fn() -> Result<Config, ConfigError> + Send>;

/// What the command line tells a daemon.
pub struct Options {
    pub load: Load,
    pub style: Style,
    pub reported: Reported,
    pub summary: Option<PathBuf>,
}

/// Runs the appliance, `vate run`, until it is stopped or `duration` has passed. The calling thread
/// becomes the control thread.
pub fn run(options: Options, duration: Option<Duration>) -> Result<()> {
    let config = (options.load)()?;
    let mut resolved = config.resolve();
    if !resolved.has_input() {
        bail!(ConfigError(NO_INPUT.into()));
    }
    let pairs = resolved.ports.pairs_of_interfaces().filter(|_| resolved.ports.bypass);
    let bypass = pairs.map(Bypass::begin).transpose()?;
    require_shared_seed(&resolved)?;
    if resolved.configured_key.is_none() {
        resolved.sketch.key = getrandom::u64().context("cannot draw a hash key")?;
    }
    let has_ports = !resolved.ports.ports.is_empty();
    let is_inline = has_ports && resolved.ports.mode == Mode::Inline;
    let mut listener = FlowListener::new(resolved.flows.clone(), resolved.buffers);
    // A flow socket that cannot be opened ends the start, unless the appliance carries a link.
    if !is_inline {
        listener.open()?;
    }
    let daemon = |thread_plan| {
        config.advice().iter().for_each(|advice| log::warn!("{advice}"));
        Daemon {
            edge: resolved.edge().map(|cluster| (cluster.clone(), EdgeMode::Live)),
            priority: if is_inline { Priority::Forwarding } else { Priority::Measuring },
            config,
            resolved: resolved.clone(),
            options,
            thread_plan,
            when_output_is_full: WhenFull::Lose,
        }
    };
    if !has_ports {
        let thread_plan = Cores::beside_a_reader(&resolved.engine)?;
        MemoryNeeds::of_run(&resolved, &[], 0).require()?;
        last::give_up_all_but(&[]);
        last::note(&[]);
        return daemon(thread_plan).run(FlowSource { listener, duration });
    }

    let specs = PortSpec::all(&resolved.ports)?;
    let cores = Cores::for_ports(&resolved, &specs, &Machine::this(), &Cores::allowed())?;
    MemoryNeeds::of_run(&resolved, &specs, cores.lcores.len()).require()?;
    cores.pin_control();
    daemon(cores.thread_plan).run(PortSource {
        dpdk: resolved.ports.clone(),
        specs,
        bypass,
        control_cpu: cores.control,
        lcore_cpus: cores.lcores,
        batches: resolved.buffers,
        flows: (!resolved.flows.listen.is_empty()).then_some(listener),
        duration,
    })
}

/// Runs `vate collect`: the pipeline on what the edges publish.
pub fn collect(options: Options, until: Until) -> Result<()> {
    let config = (options.load)()?;
    let resolved = config.resolve();
    if options.reported == Reported::LastSlice && until != Until::Drained {
        bail!(ConfigError("a collector has a last slice only with --drain".into()));
    }
    let Some(parameters) =
        resolved.cluster.clone().filter(|cluster| !cluster.table.edges.is_empty())
    else {
        bail!(ConfigError(
            "cluster.edges is empty; name the edges there, as conf/cluster.toml does".into()
        ));
    };
    let collector = Collector { parameters, until };
    if collector.channels() > MAX_COLLECTOR_CHANNELS {
        bail!(ConfigError(
            "one collector reads at most 1,024 partitions of edges; shorten cluster.owns".into()
        ));
    }
    if resolved.report.alerts.has_limits() {
        log::warn!(
            "a collector sees no packets, so an alert's limit does nothing here; set it on the edges"
        );
    }
    let thread_plan = Cores::beside_a_reader(&resolved.engine)?;
    MemoryNeeds::new(&resolved, collector.batches()).require()?;
    // A collector that only drains can wait, so a slow reader of its output loses no report.
    let when_output_is_full = if until == Until::Drained { WhenFull::Wait } else { WhenFull::Lose };
    let priority = Priority::Measuring;
    Daemon { config, resolved, options, thread_plan, edge: None, when_output_is_full, priority }
        .run(collector)
}

/// Fails for an edge without `sketch.seed`. A live edge would otherwise draw a hash key that no
/// collector knows.
fn require_shared_seed(resolved: &Resolved) -> Result<(), ConfigError> {
    if resolved.edge().is_some() && resolved.configured_key.is_none() {
        return Err(ConfigError("an edge needs sketch.seed, the same as on its collectors".into()));
    }
    Ok(())
}
