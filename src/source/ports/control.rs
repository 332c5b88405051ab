//! What the control thread does while the lcores run.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use dpdk::Eal;

use super::Dpdk;
use super::bypass::TakenOver;
use super::latency::LatencyReceiver;
use super::lcore::LcoreControl;
use super::links::LinkWatch;
use super::losses::LossWatch;
use super::port::Port;
use crate::source::clock::SliceClock;
use crate::source::flows::Listening;
use crate::source::{Progress, Running};
use crate::stats::{LCORE_STOPPED_AFTER, Stats};
use crate::support::threads;
use crate::support::throttle::Throttle;

/// The time between looks at the links, the NICs' counters and the lcores, however long a slice is.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The time between the control thread's rounds, once the worker no longer paces them.
const IDLE_ROUND: Duration = Duration::from_millis(50);
/// The longest that the end of a run may take while an lcore forwards nothing.
const TIME_TO_END_BROKEN: Duration = Duration::from_secs(10);

pub struct Control<'a> {
    pub clock: SliceClock,
    pub lcores: &'a LcoreControl,
    pub latencies: Vec<LatencyReceiver>,
    pub eal: &'a Eal,
    pub parameters: &'a Dpdk,
    pub ports: &'a [Port<'a>],
    pub links: LinkWatch,
    pub losses: LossWatch,
}

impl Control<'_> {
    /// Runs until the deadline, a signal or an lcore's crash, and then sees the run to its end. Meanwhile
    /// the lcores go on forwarding, or with a bypass the kernel does.
    pub fn run(
        mut self,
        deadline: Option<Instant>,
        flows: Option<Listening>,
        taken_over: Option<TakenOver>,
        mut running: Running,
    ) -> Result<()> {
        self.keep_time(deadline, &mut running);
        // Nothing is counted or held back from here on, and a crash or a hang must not cost the link.
        drop(taken_over);
        // Only an lcore that crashes stops the others by itself.
        let has_crashed = self.lcores.is_stopped();
        let is_stuck = !self.stop_measuring(&running.stats);
        running.stop_timing();
        if is_stuck {
            // Its channel will never end.
            running.stop_worker();
        }
        if has_crashed || is_stuck {
            // Without a bypass the link is down meanwhile, so a long save must not hold up the restart.
            let _ = threads::spawn("exit", || {
                std::thread::sleep(TIME_TO_END_BROKEN);
                exit_without_lcores(Err(anyhow!("the last report and the save take too long")))
            });
        }
        flows.into_iter().for_each(|flows| flows.wait(&mut running));
        if has_crashed {
            running.check_at_end(|| Err(anyhow!("an lcore crashed")));
        }
        let result = running.finish();
        if is_stuck {
            exit_without_lcores(result);
        }
        result
    }

    /// Announces slices and passes reports on.
    fn keep_time(&mut self, deadline: Option<Instant>, running: &mut Running) {
        self.losses.begin_slice(self.clock.slice);
        let mut next_look = Instant::now();
        let mut was_stopped = false;
        let mut reopening_warning = Throttle::default();
        while !self.lcores.is_stopped() && deadline.is_none_or(|end| Instant::now() < end) {
            if self.clock.turn() {
                self.lcores.slices.announce(self.clock.slice);
                self.losses.charge(self.ports);
                self.losses.begin_slice(self.clock.slice);
                self.latencies.iter_mut().for_each(|lcore| lcore.collect(&running.stats.latencies));
            }
            if Instant::now() >= next_look {
                next_look = Instant::now() + LOOK_EVERY;
                if let Err(error) = self.reopen_ports(&mut reopening_warning) {
                    return running.check_at_end(|| Err(error));
                }
                self.links.look(self.ports);
                self.losses.read_counters(self.ports);
                was_stopped = self.look_at_lcores(&running.stats, was_stopped);
            }
            let wake = deadline.map_or(self.clock.ends, |end| end.min(self.clock.ends));
            match running.pass_on_report(Some(wake)) {
                Progress::Reported | Progress::NothingYet => {}
                Progress::Interrupted => return,
                // Forwarding goes on without the worker.
                Progress::WorkerEnded => {
                    let left = wake.saturating_duration_since(Instant::now());
                    std::thread::sleep(IDLE_ROUND.min(left));
                }
            }
        }
    }

    /// Returns whether an lcore has stopped. Meanwhile a bypass has the frames, so that the link need not wait
    /// for the watchdog.
    fn look_at_lcores(&self, stats: &Stats, was_stopped: bool) -> bool {
        let stopped = stats.health.stopped_lcore();
        if stopped.is_some() == was_stopped {
            return was_stopped;
        }
        if let Some(cpu) = stopped {
            log::error!("the lcore on CPU {cpu} has stopped, and forwards nothing");
        }
        if self.parameters.bypass
            && let Err(error) = self.eal.switch_xdp(stopped.is_none())
        {
            log::warn!("{error}");
        }
        stopped.is_some()
    }

    /// Takes up each interface that was deleted and made again. With a bypass, a failure ends the run, so
    /// that the kernel carries the link. Without one it is tried again.
    fn reopen_ports(&self, warning: &mut Throttle) -> Result<()> {
        for port in self.ports.iter().filter(|port| port.has_new_interface()) {
            match port.reopen(self.parameters) {
                Ok(()) => log::info!("port {} is on the new interface of its name", port.name()),
                Err(error) if self.parameters.bypass => return Err(error),
                Err(error) if warning.is_due() => log::warn!("{error:#}; it is tried again"),
                Err(_) => {}
            }
            self.eal.keep_descriptors_from_children();
            self.eal.switch_xdp(true)?;
        }
        Ok(())
    }

    /// Ends every channel. Returns false if an lcore does not answer.
    fn stop_measuring(mut self, stats: &Stats) -> bool {
        self.lcores.slices.stop();
        let deadline = Instant::now() + LCORE_STOPPED_AFTER;
        let mut all_answered = true;
        for lcore in &mut self.latencies {
            all_answered &= lcore.collect_last(&stats.latencies, deadline);
        }
        self.losses.charge(self.ports);
        all_answered
    }
}

/// Ends the process at once. DPDK cannot be shut down under an lcore, and to wait for that one would keep the link down.
fn exit_without_lcores(result: Result<()>) -> ! {
    if let Err(error) = result {
        log::error!("{error:#}");
    }
    log::error!("an lcore is stuck or has crashed, so the process ends without closing its ports");
    log::logger().flush();
    std::process::exit(1)
}
