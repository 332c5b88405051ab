//! SIGHUP: reads the configuration again, and applies all of the change or none of it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use sd_notify::NotifyState;
use signal_hook::iterator::Signals;

use crate::cli::Settings;
use crate::config::Config;
use crate::dataplane::Classifier;
use crate::pipeline::{Request, WorkerHandle};
use crate::sketch::sieve::sampled_slots;

/// Gets new classifiers to the lcores.
#[derive(Default)]
pub struct ClassifierUpdates {
    lcores: Vec<Sender<Arc<Classifier>>>,
    /// Every one that an lcore may still hold.
    in_use: Vec<Arc<Classifier>>,
}

impl ClassifierUpdates {
    pub fn classifier(&mut self, config: &Config) -> Arc<Classifier> {
        self.in_use.retain(|classifier| Arc::strong_count(classifier) > 1);
        self.in_use.push_mut(Arc::new(Classifier::new(config, false))).clone()
    }

    pub fn subscribe(&mut self) -> Receiver<Arc<Classifier>> {
        let (sender, receiver) = bounded(16);
        self.lcores.push(sender);
        receiver
    }
}

pub struct Reloader {
    pub settings: Settings,
    /// As it was read, without the hash key that was drawn or restored.
    loaded: Config,
    seed: u64,
}

impl Reloader {
    pub fn new(settings: Settings, loaded: Config, seed: u64) -> Self {
        Self { settings, loaded, seed }
    }

    pub fn run(self, mut hangups: Signals, worker: &WorkerHandle, mut retuner: ClassifierUpdates) {
        for _ in &mut hangups {
            let _ = NotifyState::monotonic_usec_now()
                .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
            match self.reload(worker, &mut retuner) {
                Ok(()) => log::info!("reloaded the configuration"),
                Err(error) => log::error!("the reload changes nothing: {error:#}"),
            }
            let _ = sd_notify::notify(&[NotifyState::Ready]);
        }
    }

    fn reload(&self, worker: &WorkerHandle, retuner: &mut ClassifierUpdates) -> Result<()> {
        let mut config = self.settings.load()?;
        let keys = self.loaded.needs_restart(&config);
        ensure!(keys.is_empty(), "a change to {} needs a restart", keys.join(", "));
        let sampling =
            |config: &Config| sampled_slots(config.sketch.slots, config.lowest_threshold());
        ensure!(
            config.cluster.is_none() || sampling(&config) == sampling(&self.loaded),
            "report.min or the lowest alert changes the rate of sampling, on which the cluster must agree"
        );
        // A send must never wait: the lcore would then have to wake this thread.
        ensure!(retuner.lcores.iter().all(|lcore| !lcore.is_full()), "an lcore is stuck");
        config.sketch.seed = Some(self.seed);
        let classifier = retuner.classifier(&config);
        worker.send(Request::Retune(Arc::new(config)))?;
        retuner.lcores.iter().for_each(|lcore| drop(lcore.try_send(classifier.clone())));
        Ok(())
    }
}
