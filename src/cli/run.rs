//! `vate run`: the appliance. The calling thread becomes the control thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use dpdk::{Eal, Job};

use super::check::{assign_cores, require_shared_seed};
use super::options::{Reporting, Settings};
use crate::channel::{BatchSize, WhenFull, lane};
use crate::cluster::Edge;
use crate::config::ConfigError;
use crate::daemon::{ClassifierUpdates, MemoryNeeds, Prepared, Service};
use crate::dataplane::Meter;
use crate::pipeline::Pace;
use crate::source::ports::{
    LatencyReceiver, Lcore, LcoreControl, LossWatch, PortSpec, Ports, Probed, SliceClock,
    eal_arguments,
};
use crate::stats::{Counter, Stats};

#[derive(Args)]
pub struct Run {
    /// Stop after this long; without it, on SIGINT or SIGTERM
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    reporting: Reporting,
}

impl Run {
    pub fn run(self, settings: &Settings) -> Result<()> {
        let config = settings.load()?;
        if config.dpdk.ports.is_empty() {
            bail!(ConfigError(
                "dpdk.ports is empty; name the ports there, as conf/inline-40g.toml does".into()
            ));
        }
        require_shared_seed(&config)?;
        let specs = PortSpec::all(&config.dpdk)?;
        let cores = assign_cores(&config, &specs)?;
        MemoryNeeds::of_run(&config, &specs, cores.lcores.len()).require()?;
        cores.pin_control();
        let seed = getrandom::u64().context("cannot draw a hash key")?;
        let prepared = Prepared::new(settings, &self.reporting, config, seed)?;
        let (config, stats) = (prepared.config.clone(), prepared.stats.clone());
        config.advice().iter().for_each(|advice| log::warn!("{advice}"));

        let (edge, mirror) = Edge::start(&config, &stats, true)?;

        let eal = Eal::start(&eal_arguments(&specs, &config.dpdk, cores.control, &cores.lcores))
            .context("`vate check` says what this machine lacks")?;
        let probed = Probed::new(&eal, &specs, &config.dpdk, cores.lcores.len())?;
        let cpus = &cores.lcores[..probed.routes().min(cores.lcores.len())];

        // The engine is ready before the ports are, so that no packet waits for it.
        let (size, mut retuner, mut meters) =
            (BatchSize::new(&config), ClassifierUpdates::default(), Vec::new());
        let (own_lane, inlet) = lane("the control thread", (size, 0), WhenFull::Lose, &stats)?;
        let (classifier, mut inlets) = (retuner.classifier(&config), vec![inlet]);
        for cpu in cpus {
            let (lane, inlet) = lane(
                &format!("the lcore on CPU {cpu}"),
                (size, config.engine.buffers),
                WhenFull::Lose,
                &stats,
            )?;
            meters.push((Meter::new(lane, classifier.clone(), &stats), retuner.subscribe()));
            inlets.push(inlet);
        }
        let skew = Arc::new(Counter::default());
        let mut service = prepared.start(
            Pace::Live { skew: skew.clone() },
            cores.thread_plan.clone(),
            inlets,
            retuner,
            mirror,
        )?;

        let ports = probed.start(&stats)?;
        let clock = SliceClock::new(config.window.slice.0, skew);
        let (signals, stopwatch) = (LcoreControl::new(clock.slice), eal.stopwatch());
        let (mut jobs, mut posts) = (Vec::<Job>::new(), Vec::new());
        for (routes, (meter, classifiers)) in ports.share_out(cpus.len()).into_iter().zip(meters) {
            let (lcore, post) = Lcore::new(routes, meter, &signals, classifiers);
            jobs.push(Box::new(move || lcore.run(stopwatch)));
            posts.push(post);
        }
        let mut control = Control {
            clock,
            signals: &signals,
            watch: LossWatch::new(own_lane),
            ports: &ports,
            posts,
            stats: &stats,
        };

        let started = Instant::now();
        let deadline = self.duration.and_then(|duration| started.checked_add(duration));
        let has_crashed = eal.run(
            jobs,
            || signals.stop(),
            || {
                log::info!(
                    "running {} on {} ports, with lcores on CPUs {cpus:?}",
                    config.dpdk.mode,
                    specs.len()
                );
                service.announce_ready();
                control.rotate_until(deadline, &mut service);
                signals.is_stopped()
            },
        )?;
        let time = started.elapsed();
        control.look();
        drop(control);
        drop(ports);
        service.finish(time, edge)?;
        ensure!(!has_crashed, "an lcore crashed");
        Ok(())
    }
}

struct Control<'a> {
    clock: SliceClock,
    signals: &'a LcoreControl,
    watch: LossWatch,
    ports: &'a Ports<'a>,
    posts: Vec<LatencyReceiver>,
    stats: &'a Stats,
}

impl Control<'_> {
    /// Or until a signal comes, or an lcore ends.
    fn rotate_until(&mut self, deadline: Option<Instant>, service: &mut Service) {
        self.watch.lane.begin_slice(self.clock.slice);
        while !service.is_interrupted()
            && !self.signals.is_stopped()
            && deadline.is_none_or(|end| Instant::now() < end)
        {
            if self.clock.turn() {
                self.signals.announce(self.clock.slice);
                self.look();
                self.watch.lane.begin_slice(self.clock.slice);
            }
            service.attend(deadline.into_iter().chain([self.clock.ends]).min());
        }
    }

    /// Gathers the NICs' losses and the lcores' latencies.
    fn look(&mut self) {
        self.watch.look(self.ports);
        self.posts.iter().for_each(|post| post.collect(&self.stats.latencies));
    }
}
