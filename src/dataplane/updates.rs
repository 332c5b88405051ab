//! Makes the meters, and hands each of them a new classifier after a reload.

use std::sync::Arc;

use super::classifier::Classifier;
use super::{Meter, Parameters};
use crate::channel::{BatchSender, Giver, handover};
use crate::stats::Stats;

pub struct ClassifierUpdates {
    sketch: sketch::Parameters,
    current: Arc<Classifier>,
    meters: Vec<Giver<Arc<Classifier>>>,
}

impl ClassifierUpdates {
    pub fn new(parameters: &Parameters, sketch: sketch::Parameters) -> Self {
        let current = Arc::new(Classifier::new(parameters, &sketch));
        Self { sketch, current, meters: Vec::new() }
    }

    /// Returns a meter that starts with the current classifier.
    pub fn meter(&mut self, sender: BatchSender, stats: &Stats) -> Meter {
        let (giver, taker) = handover(self.current.clone());
        self.meters.push(giver);
        Meter::new(sender, taker, self.meters.len(), stats)
    }

    /// Builds a classifier, and offers it to every meter. See [`Meter::follow_reload`].
    pub fn update(&mut self, parameters: &Parameters) {
        self.current = Arc::new(Classifier::new(parameters, &self.sketch));
        for meter in &self.meters {
            meter.give(self.current.clone());
        }
    }
}
