//! Gets a new classifier to the meters after a reload, without ever making an lcore wait or free.

use std::sync::Arc;

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};

use super::classifier::Classifier;
use super::{Meter, Parameters};
use crate::channel::BatchSender;
use crate::stats::Stats;

/// Reloads that can wait for one meter.
const WAITING: usize = 16;

/// A meter's end. It is only ever polled.
pub type ClassifierReceiver = Receiver<Arc<Classifier>>;

pub struct ClassifierUpdates {
    sketch: sketch::Parameters,
    current: Arc<Classifier>,
    /// Those that a meter may still hold. They are kept, so that an lcore never drops the last.
    earlier: Vec<Arc<Classifier>>,
    meters: Vec<Sender<Arc<Classifier>>>,
}

impl ClassifierUpdates {
    pub fn new(parameters: &Parameters, sketch: sketch::Parameters) -> Self {
        let current = Arc::new(Classifier::new(parameters, &sketch));
        Self { sketch, current, earlier: Vec::new(), meters: Vec::new() }
    }

    /// A meter that starts with the current classifier.
    pub fn meter(&self, sender: BatchSender, stats: &Stats) -> Meter {
        Meter::new(sender, self.current.clone(), stats)
    }

    /// What it gives is for [`Meter::update`].
    pub fn subscribe(&mut self) -> ClassifierReceiver {
        let (sender, receiver) = bounded(WAITING);
        self.meters.push(sender);
        receiver
    }

    /// Builds a classifier, calls `commit`, and sends the classifier to every meter. If anything
    /// fails, no meter gets it.
    pub fn update(
        &mut self,
        parameters: &Parameters,
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // A send must never wait: the lcore would then have to wake this thread.
        ensure!(self.meters.iter().all(|meter| !meter.is_full()), "an lcore is stuck");
        let classifier = Arc::new(Classifier::new(parameters, &self.sketch));
        commit()?;
        for meter in &self.meters {
            let _ = meter.try_send(classifier.clone());
        }
        self.earlier.retain(|classifier| Arc::strong_count(classifier) > 1);
        self.earlier.push(std::mem::replace(&mut self.current, classifier));
        Ok(())
    }
}
