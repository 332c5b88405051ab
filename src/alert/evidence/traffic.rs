//! One host's packets and bits in a slice, for the rates that the evidence gives.
//!
//! A slice of a thin sample can be a fifth off, and the busiest of several is too high. So slices that
//! differ by no more than their sampling explains make one *stretch*, and each has the stretch's mean.
//! Traffic that is counted in full has no such error, and so stays as it is.

use crate::channel::Volume;
use crate::support::amount::Unit;
use crate::support::time::Slice;

/// A slice joins a stretch if it is within this many standard deviations of that one's mean.
const MOST_DEVIATIONS: f64 = 3.0;
/// It does not join if its mean packet is longer or shorter by more than this factor.
const MOST_GROWTH_OF_PACKETS: f64 = 1.5;
/// A stretch has at most this many slices, so that its mean follows a slow change.
const LONGEST_STRETCH: u32 = 16;

#[derive(Default)]
pub struct HostTraffic {
    /// The latest slice in which the host had traffic, and its traffic so far.
    latest: (Slice, Volume),
    /// The stretch that ends with the host's slice before that one.
    before: Stretch,
    /// Of the window's stretches that are over, the one with the most packets, as far as is known.
    busiest: Stretch,
}

#[derive(Clone, Copy, Default)]
struct Stretch {
    last: Slice,
    /// The traffic of its first slice, within which an attack may have begun.
    first: Volume,
    /// The sum of its other slices, and their number.
    rest: Volume,
    slices_in_rest: u32,
}

impl Stretch {
    /// Returns the traffic of a mean slice, with the variance of that mean. The first slice is left out if
    /// it is the lighter.
    fn mean(self) -> Volume {
        let mut sum = self.rest;
        let mut slices = f64::from(self.slices_in_rest);
        if self.first.packets * slices >= sum.packets {
            sum.add(self.first);
            slices += 1.0;
        }
        let variance = sum.variance / (slices * slices);
        Volume { packets: sum.packets / slices, bytes: sum.bytes / slices, variance }
    }

    /// Returns the stretch with one more slice, or `None` if that slice does not fit.
    fn extended(mut self, (slice, volume): (Slice, Volume), unit: Unit) -> Option<Self> {
        let mean = self.mean();
        let deviation = (mean.variance + volume.variance).sqrt();
        let difference = (mean.amount(unit) - volume.amount(unit)).abs();
        let fits = deviation.is_finite() && difference < MOST_DEVIATIONS * deviation;
        let growth_of_packets = (volume.bytes / volume.packets) / (mean.bytes / mean.packets);
        let has_other_packets = growth_of_packets.ln().abs() > MOST_GROWTH_OF_PACKETS.ln();
        let has_room = self.slices_in_rest + 1 < LONGEST_STRETCH;
        if !fits || has_other_packets || !has_room || self.last.next() != slice {
            return None;
        }
        self.last = slice;
        self.rest.add(volume);
        self.slices_in_rest += 1;
        Some(self)
    }
}

impl HostTraffic {
    /// Adds traffic to `slice`. `unit` is that of the host's measure, and `window` its longest.
    pub fn add(&mut self, volume: Volume, slice: Slice, unit: Unit, window: u64) {
        if self.latest.0 != slice {
            let ended = self.ended_stretch(unit);
            let is_stale = slice.since(self.busiest.last) >= window;
            if is_stale || ended.mean().packets >= self.busiest.mean().packets {
                self.busiest = ended;
            }
            self.before = self.latest_stretch(unit);
            self.latest = (slice, Volume::default());
        }
        self.latest.1.add(volume);
    }

    /// Returns the stretch that ends with the latest slice.
    fn latest_stretch(&self, unit: Unit) -> Stretch {
        let (last, first) = self.latest;
        self.before.extended(self.latest, unit).unwrap_or(Stretch {
            last,
            first,
            ..Stretch::default()
        })
    }

    /// Returns the stretch that the latest slice has ended, or an empty one if that slice goes on with it.
    fn ended_stretch(&self, unit: Unit) -> Stretch {
        if self.before.extended(self.latest, unit).is_some() {
            Stretch::default()
        } else {
            self.before
        }
    }

    /// Returns the host's traffic in `slice`, or zero unless that is the latest slice with traffic.
    pub fn in_slice(&self, slice: Slice, unit: Unit) -> Volume {
        if self.latest.0 == slice { self.latest_stretch(unit).mean() } else { Volume::default() }
    }

    /// Returns the traffic of the busiest slice from `first` on, or else that of the latest.
    pub fn highest(&self, first: Slice, unit: Unit) -> Volume {
        let earlier = [self.busiest, self.ended_stretch(unit)];
        let means = earlier.into_iter().filter(|own| own.last >= first).map(Stretch::mean);
        let busier =
            |one: Volume, other: Volume| if other.packets > one.packets { other } else { one };
        means.fold(self.latest_stretch(unit).mean(), busier)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the packets of the busiest slice and of the last, where these were seen at one in `one_in`.
    fn rates(seen: &[u32], one_in: f64) -> [f64; 2] {
        let unit = Unit::PacketsPerSecond;
        let mut traffic = HostTraffic::default();
        for (slice, &seen) in (100..).zip(seen) {
            let packets = f64::from(seen) * one_in;
            let volume = Volume { packets, bytes: 0.0, variance: packets * (one_in - 1.0) };
            traffic.add(volume, Slice(slice), unit, 10);
        }
        let last = Slice(99 + seen.len() as u64);
        [traffic.highest(Slice(100), unit), traffic.in_slice(last, unit)]
            .map(|own| own.packets / one_in)
    }

    #[test]
    fn noise_is_averaged_and_a_change_or_a_full_count_is_not() {
        assert_eq!(rates(&[5, 80, 115, 95, 90], 1000.0), [100.0, 100.0]);
        assert_eq!(rates(&[5, 80, 115, 95, 90], 1.0), [115.0, 90.0]);
        assert_eq!(rates(&[410, 390, 95, 100, 110, 90], 1000.0), [400.0, 100.0]);
    }
}
