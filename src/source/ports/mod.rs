//! DPDK ports as a source. Lcores forward and measure the frames, and the control thread tells them
//! when a slice is over.

mod arguments;
pub mod bypass;
mod control;
mod latency;
mod lcore;
mod links;
mod losses;
mod mbufs;
mod parameters;
mod port;
mod queues;
mod sampling_budget;
mod spec;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpdk::{Eal, Job};

use super::clock::SliceClock;
use super::flows::FlowListener;
use super::{Source, Wiring};
use crate::channel::WhenFull;
use crate::pipeline::SourceProfile;
use crate::support::threads;
use crate::support::words::plural;
use arguments::eal_arguments;
use bypass::{Bypass, TakenOver};
use control::Control;
use lcore::{Lcore, LcoreControl, Measuring};
use links::LinkWatch;
use losses::LossWatch;
pub use mbufs::Mbufs;
pub use parameters::{Dpdk, Mode, is_interface_name, pci_address, virtual_driver};
use queues::Probed;
pub use spec::PortSpec;

pub struct PortSource {
    pub dpdk: Dpdk,
    pub specs: Vec<PortSpec>,
    /// The kernel's bypass, which carries the link until the ports do.
    pub bypass: Option<Bypass>,
    pub control_cpu: usize,
    /// The CPUs for lcores. Any beyond the number of the ports' queues stay unused.
    pub lcore_cpus: Vec<usize>,
    /// How many batches each lcore has.
    pub batches: usize,
    /// Flow export that counts beside the ports.
    pub flows: Option<FlowListener>,
    /// How long to run; `None` is until a signal comes.
    pub duration: Option<Duration>,
}

impl PortSource {
    /// Returns the kernel's interfaces whose frames this run copies, through net_af_packet or net_pcap, and
    /// sends on.
    fn inline_without_bypass(&self) -> Vec<String> {
        if self.bypass.is_some() || self.dpdk.mode == Mode::Tap {
            return Vec::new();
        }
        let mut names: Vec<String> =
            self.specs.iter().flat_map(PortSpec::listens_on).map(String::from).collect();
        names.sort();
        names.dedup();
        names
    }
}

impl Source for PortSource {
    fn run(self, mut wiring: Wiring<'_>) -> Result<()> {
        let without_bypass = self.inline_without_bypass();
        bypass::require_no_other_run(&without_bypass)?;
        let find = |spec| port::find_interface(spec, &self.dpdk);
        let interfaces = self.specs.iter().map(find).collect::<Result<_, _>>()?;
        let arguments = eal_arguments(&self.specs, &self.dpdk, self.control_cpu, &self.lcore_cpus);
        let eal = Eal::start(&arguments).context("`vate check` says what this machine lacks")?;
        let probed = Probed::new(&eal, Mbufs::new(&self.specs, &self.dpdk, self.lcore_cpus.len()))?;
        let cpus = &self.lcore_cpus[..probed.routes().min(self.lcore_cpus.len())];

        let loss_sender = wiring.channel("the control thread", 0, WhenFull::Lose)?;
        let mut measurings = Vec::new();
        let mut latencies = Vec::new();
        for cpu in cpus {
            let name = format!("the lcore on CPU {cpu}");
            let meter = wiring.meter(&name, self.batches, WhenFull::Lose)?;
            let (recorder, receiver) = latency::open();
            measurings.push(Measuring::new(meter, wiring.limiter(), recorder));
            latencies.push(receiver);
        }
        let slice_length = wiring.plan.report.slice_length;
        let engine_failure_note = Some("packets are forwarded but no longer measured");
        let is_inline = self.dpdk.mode == Mode::Inline;
        let mut profile = SourceProfile { engine_failure_note, is_inline, ..SourceProfile::live() };
        let skew = profile.skew.clone();
        let flows =
            self.flows.map(|listener| listener.wire(&mut wiring, &mut profile)).transpose()?;
        let mut running = wiring.start(profile)?;

        if self.bypass.is_some() {
            self.specs.iter().try_for_each(|spec| Bypass::make_way(&spec.name))?;
        }
        let mut ports = probed.configure(interfaces, &running.stats)?;
        running.wait_for_engine();
        take_bypass_away(&without_bypass);
        let pairs = self.bypass.as_ref().map(|bypass| bypass.pairs.clone()).unwrap_or_default();
        bypass::last::give_up_all_but(&pairs);
        ports.start()?;
        eal.keep_descriptors_from_children();

        let clock = SliceClock::new(slice_length, skew);
        let lcores = LcoreControl::new(clock.slice);
        let flows = flows.map(|receiver| receiver.start(lcores.slices.clone())).transpose()?;
        let pulses: Vec<_> = cpus.iter().map(|&cpu| running.stats.health.add_lcore(cpu)).collect();
        let mut jobs = Vec::<Job>::new();
        let shares = ports.share_out(cpus.len()).into_iter().zip(pulses.iter().cloned());
        for ((routes, pulse), measuring) in shares.zip(measurings) {
            let lcore = Lcore { routes, control: &lcores, pulse, stopwatch: eal.stopwatch() };
            jobs.push(Box::new(move || lcore.run(measuring)));
        }
        let control = Control {
            clock,
            lcores: &lcores,
            latencies,
            eal: &eal,
            parameters: &self.dpdk,
            ports: &ports.all,
            links: LinkWatch::new(ports.all.len(), self.dpdk.follows_link()),
            losses: LossWatch::new(loss_sender, slice_length, &pulses),
        };
        let control_until_the_end = || {
            let counters = ports.all.iter().map(|port| (port.name().into(), port.bypassed.clone()));
            let take_over = |_| TakenOver::begin(&eal, counters.collect());
            let taken_over = self.bypass.as_ref().map(take_over).transpose()?;
            let count = plural(self.specs.len() as u64, "port");
            log::info!("running {} on {count}, with lcores on CPUs {cpus:?}", self.dpdk.mode);
            running.announce_ready();
            let deadline = self.duration.and_then(|duration| Instant::now().checked_add(duration));
            // A slow disk must not hold up the slices.
            let _ = threads::spawn("bypass", move || bypass::last::note(&pairs));
            control.run(deadline, flows, taken_over, running)
        };
        eal.run(jobs, || lcores.stop(), control_until_the_end)?
    }
}

/// Takes away a bypass that an earlier run has left. The port gets a copy of each frame, so with the
/// bypass the frame would go out twice.
fn take_bypass_away(names: &[String]) {
    if names.is_empty() {
        return;
    }
    match bypass::take_away(Some(names)) {
        Ok(had) if had.is_empty() => {}
        Ok(had) => {
            log::info!("took the kernel's bypass away, since dpdk.bypass is not set");
            // A program without sockets passes every frame, so one that stays does no harm.
            had.iter().for_each(|name| _ = bypass::clear_program(name));
        }
        // Without `tc`, no bypass can have been set up.
        Err(error) if error.is::<std::io::Error>() => {}
        Err(error) => log::warn!("if the interfaces have a bypass, frames will double: {error:#}"),
    }
}
