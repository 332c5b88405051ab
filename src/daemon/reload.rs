//! SIGHUP: reads the configuration again, and applies all of the change or none of it.

use anyhow::{Result, ensure};
use sd_notify::NotifyState;
use signal_hook::iterator::Signals;

use super::Load;
use crate::config::{Config, Resolved};
use crate::dataplane::ClassifierUpdates;
use crate::pipeline::{Request, WorkerHandle};

pub struct Reloader {
    pub load: Load,
    pub started_with: Config,
    /// In a cluster: the sampled slots, on which all members have agreed.
    pub fixed_sampling: Option<u32>,
    pub worker: WorkerHandle,
    pub classifiers: ClassifierUpdates,
}

impl Reloader {
    pub fn run(mut self, mut hangups: Signals) {
        for _ in &mut hangups {
            if let Ok(now) = NotifyState::monotonic_usec_now() {
                let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
            }
            match self.reload() {
                Ok(()) => log::info!("reloaded the configuration"),
                Err(error) => log::error!("the reload changes nothing: {error:#}"),
            }
            let _ = sd_notify::notify(&[NotifyState::Ready]);
        }
    }

    fn reload(&mut self) -> Result<()> {
        let config = (self.load)()?;
        let keys = self.started_with.needs_restart(&config);
        ensure!(keys.is_empty(), "a change to {} needs a restart", keys.join(", "));
        let Resolved { dataplane, report, .. } = config.resolve();
        ensure!(
            self.fixed_sampling.is_none_or(|slots| slots == dataplane.sampled_slots),
            "report.min or the lowest alert changes the rate of sampling, on which the cluster must agree"
        );
        self.classifiers.update(&dataplane, || self.worker.send(Request::Reload(report)))
    }
}
