//! Packets and bits a second, for each host. docs/rates.md explains them.
//!
//! Rates are not in the sketch, whose writes have no weight. Sources add up a sample of the packets by
//! host. The `open_slice` gathers those sums, and each measure's `window` keeps the heavy hosts of the
//! last slices. A rate is the `sum` over those.

mod open_slice;
mod sum;
#[cfg(test)]
mod tests;
mod window;

use sketch::Host;

use crate::channel::HostVolume;
use crate::engine::Estimate;
use crate::support::amount::Unit;
use crate::support::throttle::Throttle;
use crate::support::time::{Slice, SliceLength};
pub use window::SavedSlice;
use window::{Room, Window};

#[derive(Clone, Debug)]
pub struct Parameters {
    /// The unit of each measure. Only those that are rates are counted here.
    pub units: Vec<Unit>,
    /// The number of slices in the longest window.
    pub slices: u32,
    pub slice_length: SliceLength,
    /// Whether every host is kept, in memory that grows.
    pub is_exact: bool,
}

impl Parameters {
    /// Returns the most bytes that the rates take.
    pub fn memory(&self) -> u64 {
        self.units.iter().filter(|unit| unit.is_rate()).count() as u64 * Room::USUAL.memory()
    }
}

/// The rates of all measures that are rates.
pub struct Rates {
    /// By the measure's number. `None` for a count of distinct peers.
    windows: Vec<Option<Window>>,
    slice_seconds: f64,
    warning: Throttle,
}

impl Rates {
    pub fn new(parameters: &Parameters) -> Self {
        Self::with_room(parameters, if parameters.is_exact { Room::UNBOUNDED } else { Room::USUAL })
    }

    fn with_room(parameters: &Parameters, room: Room) -> Self {
        let window =
            |&unit: &Unit| unit.is_rate().then(|| Window::new(unit, parameters.slices, room));
        Self {
            windows: parameters.units.iter().map(window).collect(),
            slice_seconds: parameters.slice_length.0.as_secs_f64(),
            warning: Throttle::default(),
        }
    }

    /// Returns whether the host's measure is a rate.
    pub fn has(&self, host: Host) -> bool {
        self.windows.get(usize::from(host.measure)).is_some_and(Option::is_some)
    }

    /// Adds volumes to the slice that is `age` slices before the open one.
    pub fn add(&mut self, volumes: &[HostVolume], age: u64) {
        for entry in volumes {
            if let Some(Some(window)) = self.windows.get_mut(usize::from(entry.host.measure())) {
                window.add(entry, age);
            }
        }
    }

    /// Returns the rates over the `windows` that end with the open slice. Those are of the `watched`
    /// hosts, and of all whose rate reaches what `least` returns for their measure.
    pub fn estimate(
        &mut self,
        windows: &[u32],
        least: impl Fn(u8) -> u64,
        watched: &[Host],
    ) -> Vec<Estimate> {
        let mut estimates = Vec::new();
        for (measure, window) in (0..).zip(&mut self.windows) {
            let Some(window) = window else { continue };
            window.merge_late_volumes();
            let least = least(measure);
            // A rate is rounded, so half less may still reach it.
            let least_in_slice = (least as f64 - 0.5) * self.slice_seconds;
            if window.may_lack(least_in_slice) && self.warning.is_due() {
                log::warn!(
                    "too many hosts have a rate to keep them all, so small ones may be missing; \
                     raise the measure's min, or lower window.slices"
                );
            }
            let watched = watched.iter().filter(|host| host.measure == measure).copied();
            window.sum_up(windows, least_in_slice, watched, |host, slices, sum, is_watched| {
                let count = sum.rate(f64::from(slices) * self.slice_seconds);
                if is_watched || count.count >= least {
                    estimates.push(Estimate { host, window: slices, count });
                }
            });
        }
        estimates
    }

    /// Starts the next slice, and forgets what leaves the longest window.
    pub fn preserve(&mut self) {
        self.windows.iter_mut().flatten().for_each(Window::preserve);
    }

    /// Returns the slices before the `open` one. This copies only pointers. The open slice is left out,
    /// since a collector reads it again after a restart, and would count it twice.
    pub fn save(&self, open: Slice) -> Vec<SavedSlice> {
        let windows = (0..).zip(&self.windows);
        let of_each = windows.filter_map(|(measure, own)| Some(own.as_ref()?.save(measure, open)));
        of_each.flatten().collect()
    }

    /// Takes back a record of [`SavedSlice::to_bytes`], while `open` is the open slice.
    pub fn restore(&mut self, record: &[u8], open: Slice) {
        if let Some(saved) = SavedSlice::from_bytes(record)
            && let Some(Some(window)) = self.windows.get_mut(saved.measure())
        {
            window.restore(saved, open);
        }
    }
}
