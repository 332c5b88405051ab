//! What an alert has amounted to. The fields are a public format, and part of the events file.

use serde::{Deserialize, Serialize};

use super::evidence::{Evidence, Vector};
use crate::support::amount::Unit;

/// The most vectors and suspects that a record keeps. An attack that has more keeps changing them.
const MOST_VECTORS: usize = 32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    /// All the vectors and suspects that the alert has had, each with its highest share.
    pub vectors: Vec<Vector>,
    pub peak: Peak,
    /// The packets that were held back, or would have been.
    pub limited: u64,
    /// How long the alert lasted, rounded up. It is 0 until the end.
    pub seconds: u64,
}

/// The highest values of an alert. A collector knows only the rate that the alert is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peak {
    pub count: u64,
    pub packets_per_second: Option<u64>,
    pub bits_per_second: Option<u64>,
}

impl Peak {
    pub fn note_count(&mut self, count: u64, unit: Unit) {
        self.count = self.count.max(count);
        match unit {
            Unit::Distinct => {}
            Unit::PacketsPerSecond => {
                self.packets_per_second = self.packets_per_second.max(Some(count))
            }
            Unit::BitsPerSecond => self.bits_per_second = self.bits_per_second.max(Some(count)),
        }
    }

    pub fn note_rates(&mut self, packets: u64, bits: u64) {
        self.packets_per_second = self.packets_per_second.max(Some(packets));
        self.bits_per_second = self.bits_per_second.max(Some(bits));
    }
}

impl Record {
    pub fn note_evidence(&mut self, evidence: &Evidence) {
        self.peak.note_rates(evidence.packets_per_second, evidence.bits_per_second);
        for vector in evidence.vectors.iter().chain(&evidence.suspects) {
            let known = self.vectors.iter().position(|known| known.matching == vector.matching);
            match known {
                Some(place) => {
                    self.vectors[place].share = self.vectors[place].share.max(vector.share)
                }
                None if self.vectors.len() < MOST_VECTORS => self.vectors.push(vector.clone()),
                None => {}
            }
        }
    }
}
