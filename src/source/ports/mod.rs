//! DPDK ports as a source. Lcores forward and measure the frames, and the control thread tells them
//! when a slice is over.

mod clock;
mod inspect;
mod lcore;
mod parameters;
mod queues;
mod spec;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dpdk::{Eal, Job};

use super::{Progress, Running, Source, Wiring};
use crate::channel::WhenFull;
use crate::pipeline::{Restart, SourceProfile, Timeout};
use crate::stats::{Counter, Stats};
use clock::SliceClock;
pub use inspect::Machine;
use lcore::{LatencyReceiver, Lcore, LcoreControl};
pub use parameters::{Dpdk, Mode, pci_address, virtual_driver};
use queues::{LossWatch, Probed};
pub use spec::PortSpec;
use spec::eal_arguments;

/// An lcore that takes longer than this to end a slice is stuck.
const LCORE_TIMEOUT: Timeout = Timeout { after: Duration::from_millis(500), back_within: 0 };
/// Between the control thread's rounds, once the worker no longer paces them.
const IDLE_ROUND: Duration = Duration::from_millis(50);

pub struct PortSource {
    pub dpdk: Dpdk,
    pub specs: Vec<PortSpec>,
    pub control_cpu: usize,
    /// Those beyond the ports' queues stay unused.
    pub lcore_cpus: Vec<usize>,
    /// For each lcore.
    pub batches: usize,
    /// `None` is until a signal comes.
    pub duration: Option<Duration>,
}

impl Source for PortSource {
    fn run(self, mut wiring: Wiring<'_>) -> Result<Running<'_>> {
        let arguments = eal_arguments(&self.specs, &self.dpdk, self.control_cpu, &self.lcore_cpus);
        let eal = Eal::start(&arguments).context("`vate check` says what this machine lacks")?;
        let probed = Probed::new(&eal, &self.specs, &self.dpdk, self.lcore_cpus.len())?;
        let cpus = &self.lcore_cpus[..probed.routes().min(self.lcore_cpus.len())];

        let loss_watch = LossWatch::new(wiring.channel("the control thread", 0, WhenFull::Lose)?);
        let mut meters = Vec::new();
        for cpu in cpus {
            let meter =
                wiring.meter(&format!("the lcore on CPU {cpu}"), self.batches, WhenFull::Lose)?;
            meters.push((meter, wiring.classifier_updates()));
        }
        let slice_length = wiring.plan.report.slice_length;
        let skew = Arc::new(Counter::default());
        // The engine is ready before the ports are, so that no packet waits for it.
        let mut running = wiring.start(SourceProfile {
            timeout: Some(LCORE_TIMEOUT),
            live: Arc::new(true.into()),
            skew: skew.clone(),
            restart: Restart::LosesInput,
            engine_failure_note: Some("packets are forwarded but no longer measured"),
            ..Default::default()
        })?;

        let ports = probed.start(&running.stats)?;
        let clock = SliceClock::new(slice_length, skew);
        let lcores = LcoreControl::new(clock.slice);
        let stopwatch = eal.stopwatch();
        let mut jobs = Vec::<Job>::new();
        let mut latencies = Vec::new();
        for (routes, (meter, updates)) in ports.share_out(cpus.len()).into_iter().zip(meters) {
            let (lcore, receiver) = Lcore::new(routes, meter, &lcores, updates);
            jobs.push(Box::new(move || lcore.run(stopwatch)));
            latencies.push(receiver);
        }

        let mut control =
            ControlLoop { clock, lcores: &lcores, loss_watch, ports: &ports, latencies };
        let control_until_the_end = || {
            let Dpdk { mode, ports, .. } = &self.dpdk;
            log::info!("running {mode} on {} ports, with lcores on CPUs {cpus:?}", ports.len());
            running.announce_ready();
            let deadline = self.duration.and_then(|duration| Instant::now().checked_add(duration));
            control.run(deadline, &mut running);
            // Only an lcore that crashes stops the others by itself.
            lcores.is_stopped()
        };
        let has_crashed = eal.run(jobs, || lcores.stop(), control_until_the_end)?;
        running.stop_timing();
        control.gather(&running.stats);
        running.check_at_end(move || {
            ensure!(!has_crashed, "an lcore crashed");
            Ok(())
        });
        Ok(running)
    }
}

struct ControlLoop<'a> {
    clock: SliceClock,
    lcores: &'a LcoreControl,
    loss_watch: LossWatch,
    ports: &'a queues::Ports<'a>,
    latencies: Vec<LatencyReceiver>,
}

impl ControlLoop<'_> {
    /// Announces slices and passes reports on, until the deadline, a signal or an lcore's crash.
    fn run(&mut self, deadline: Option<Instant>, running: &mut Running) {
        self.loss_watch.sender.begin_slice(self.clock.slice);
        while !self.lcores.is_stopped() && deadline.is_none_or(|end| Instant::now() < end) {
            if self.clock.turn() {
                self.lcores.announce(self.clock.slice);
                self.gather(&running.stats);
                self.loss_watch.sender.begin_slice(self.clock.slice);
            }
            let wake = deadline.map_or(self.clock.ends, |end| end.min(self.clock.ends));
            match running.pass_on_report(Some(wake)) {
                Progress::Reported | Progress::NothingYet => {}
                Progress::Interrupted => return,
                // Forwarding goes on without the worker.
                Progress::WorkerEnded => {
                    std::thread::sleep(
                        IDLE_ROUND.min(wake.saturating_duration_since(Instant::now())),
                    );
                }
            }
        }
    }

    /// Gathers the NICs' losses and the lcores' latencies.
    fn gather(&mut self, stats: &Stats) {
        self.loss_watch.look(self.ports);
        for lcore in &self.latencies {
            lcore.collect(&stats.latencies);
        }
    }
}
