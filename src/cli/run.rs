//! `vate run`: the appliance. The calling thread becomes the control thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use dpdk::{Eal, Job};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::check::require_memory;
use super::logging;
use super::options::{Reporting, Settings};
use super::output::{self, Detached};
use crate::config::ConfigError;
use crate::engine;
use crate::lane::{BatchSize, Feeder, WhenFull, lane};
use crate::measure::Classifier;
use crate::pipeline::{Cores, Next, Pace, Pipeline, Plan, Rotor};
use crate::report::{Printer, Summary};
use crate::source::ports::{Lcore, LossWatch, PortSpec, Probed, Signals, eal_arguments};
use crate::stats::{Counter, Stats};

/// The longest that a signal waits to be noticed.
const TICK: Duration = Duration::from_millis(50);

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
        let mut config = settings.load()?;
        if config.dpdk.ports.is_empty() {
            bail!(ConfigError(
                "dpdk.ports is empty; name the ports there, as conf/inline-40g.toml does".into()
            ));
        }
        config.sketch.seed.get_or_insert(getrandom::u64().context("cannot draw a hash key")?);
        let (config, stats) = (Arc::new(config), Arc::new(Stats::default()));
        let specs = PortSpec::all(&config.dpdk)?;
        let useful = specs.iter().map(|spec| if spec.is_virtual { 1 } else { 4 }).sum();
        let cores = Cores::assign(&config, &Cores::allowed(), useful)?;
        require_memory(&config, cores.lcores.len() * config.engine.buffers, true)?;
        let summary_file = self.reporting.summary_file()?;

        cores.pin_control();
        logging::detach()?;
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        config.advice().iter().for_each(|advice| log::warn!("{advice}"));

        let eal = Eal::start(&eal_arguments(&specs, &config.dpdk, cores.control, &cores.lcores))?;
        let probed = Probed::new(&eal, &specs, &config.dpdk, cores.lcores.len())?;
        let lcores = &cores.lcores[..probed.routes().min(cores.lcores.len())];
        let classifier = Arc::new(Classifier::new(&config, false));
        let (size, mut feeders) = (BatchSize::new(&config), Vec::new());
        let (watch, inlet) = lane("the control thread", (size, 0), WhenFull::Lose, &stats)?;
        let (mut watch, mut inlets) = (LossWatch::new(watch), vec![inlet]);
        for cpu in lcores {
            let (lane, inlet) = lane(
                &format!("the lcore on CPU {cpu}"),
                (size, config.engine.buffers),
                WhenFull::Lose,
                &stats,
            )?;
            feeders.push(Feeder::new(lane, classifier.clone(), &stats));
            inlets.push(inlet);
        }
        let skew = Arc::new(Counter::default());
        let plan = Plan {
            config: config.clone(),
            stats: stats.clone(),
            pace: Pace::Live { skew: skew.clone() },
            crew: cores.crew.clone(),
            last_only: self.reporting.last,
        };
        let pipeline =
            Pipeline::start(plan, inlets, |plan| engine::build(&plan.config, false, &plan.crew))?;
        let ports = probed.start(&stats)?;
        let mut output = Detached::new(Printer::new(
            output::stdout()?,
            settings.style(&config, false),
            config.clone(),
        ))?;
        let mut rotor = Rotor::new(config.window.slice.0, skew);
        let (signals, stopwatch) = (Signals::new(rotor.slice), eal.stopwatch());
        let (mut jobs, mut posts) = (Vec::<Job>::new(), Vec::new());
        for (routes, feeder) in ports.share_out(lcores.len()).into_iter().zip(feeders) {
            let (lcore, post) = Lcore::new(routes, feeder, &signals);
            jobs.push(Box::new(move || lcore.run(stopwatch)));
            posts.push(post);
        }
        watch.lane.advance(rotor.slice);
        log::info!(
            "running {} on {} ports, with lcores on CPUs {lcores:?}",
            config.dpdk.mode,
            specs.len()
        );

        let started = Instant::now();
        let deadline = self.duration.and_then(|duration| started.checked_add(duration));
        let crashed = eal.run(
            jobs,
            || signals.stop(),
            || {
                while !interrupted.load(Relaxed)
                    && !signals.is_stopped()
                    && deadline.is_none_or(|end| Instant::now() < end)
                {
                    if rotor.turn() {
                        signals.announce(rotor.slice);
                        watch.look(&ports);
                        watch.lane.advance(rotor.slice);
                    }
                    let wake =
                        rotor.ends.min(Instant::now() + TICK).min(deadline.unwrap_or(rotor.ends));
                    match pipeline.next(wake) {
                        Next::Report(report) => output.print(Arc::new(report)),
                        Next::NotYet => {}
                        Next::Ended => {
                            std::thread::sleep(wake.saturating_duration_since(Instant::now()))
                        }
                    }
                    posts.iter().for_each(|post| post.collect(&stats.latencies));
                }
                signals.is_stopped()
            },
        )?;
        let time = started.elapsed();
        watch.look(&ports);
        posts.iter().for_each(|post| post.collect(&stats.latencies));
        drop((watch, ports));

        pipeline.reports().for_each(|report| output.print(Arc::new(report)));
        let printed = output.finish();
        let ending = pipeline.finish()?;
        summary_file.write(&Summary::new(ending.engine, time, &stats))?;
        ending.result?;
        ensure!(!crashed, "an lcore crashed");
        printed
    }
}
