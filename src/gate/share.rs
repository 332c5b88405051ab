//! The *fair share*, which keeps a host under the threshold of an alert on a rate.
//!
//! A peer may send up to a *cap* in each second, so the heaviest are cut first. A packet's *position* is
//! how much its peer has sent in that second before it, and the packet passes if that is below the cap.
//! The lcores add up the traffic by position. That tells the worker how much any cap would pass, and it
//! sets the one at which all peers together fill the threshold.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use sketch::simd::Simd;
use wire::matching::Match;

use super::clock::{NANOS_IN_SECOND, Now};
use super::demands::MOST_AMOUNT;
use super::keys::mix;
use super::{GateMemory, Prepared, Verdict};
use crate::stats::Counter;
use crate::support::amount::Unit;

/// Positions count in 256ths of a packet or a byte. A packet lies at a random place within its own weight,
/// so a cap of half a packet passes every second one. More peers than the threshold has packets need that.
const FRACTIONS: u64 = 256;
/// Each power of two of positions is cut into 2^this bins.
const BIN_BITS: u32 = 2;
const BINS: usize = bin_of(2 * MOST_AMOUNT * FRACTIONS) + 1;
/// Known peers come first, but the others can always have this share of the threshold.
const SHARE_OF_NEWCOMERS: f64 = 0.2;
/// Peers that want more than the threshold get this much of it, so that the host stays under it.
const MARGIN: f64 = 0.95;

// Known and admitted peers have a cap each.
const KNOWN: usize = 0;
const ADMITTED: usize = 1;

/// Returns the bin of a position. The first few positions have a bin each.
const fn bin_of(position: u64) -> usize {
    let coarseness = (position | 1 << BIN_BITS).ilog2() - BIN_BITS;
    ((coarseness << BIN_BITS) as u64 + (position >> coarseness)) as usize
}

/// Returns the first position of a bin.
fn start_of(bin: usize) -> u64 {
    let coarseness = (bin >> BIN_BITS).saturating_sub(1);
    ((bin - (coarseness << BIN_BITS)) as u64) << coarseness
}

/// What one lcore has counted for one share, in packets or in bytes.
#[repr(align(64))]
struct LcoreDemand {
    by_position: [[Counter; BINS]; 2],
    unproven: Counter,
}

/// The sums of [`LcoreDemand`] over all lcores, at one time.
pub struct DemandTotals {
    by_position: [[u64; BINS]; 2],
    unproven: u64,
}

impl Default for DemandTotals {
    fn default() -> Self {
        Self { by_position: [[0; BINS]; 2], unproven: 0 }
    }
}

/// What lasts for as long as one share does.
pub struct ShareState {
    unit: Unit,
    caps: [AtomicU64; 2],
    lcores: Box<[LcoreDemand]>,
}

/// One rate of one host, which its gate keeps under a threshold.
pub struct Share {
    /// The number of the rate's measure, and its match.
    pub measure: u8,
    pub matching: Option<Match>,
    pub state: Arc<ShareState>,
}

impl Share {
    /// Counts a packet that the gate's rows pass with this `verdict`, and returns whether it is within its
    /// peer's share.
    #[inline(always)]
    pub(super) fn allows(
        &self,
        simd: impl Simd,
        memory: &GateMemory,
        lcore: usize,
        &Prepared { transport: packet, peer, .. }: &Prepared,
        verdict: Verdict,
        now: Now,
    ) -> bool {
        if self.matching.as_ref().is_some_and(|matching| !matching.holds(packet)) {
            return true;
        }
        let ShareState { unit, caps, lcores } = &*self.state;
        let weight = if *unit == Unit::BitsPerSecond { packet.length.into() } else { 1 };
        let class = match verdict {
            Verdict::Known => KNOWN,
            Verdict::Admitted => ADMITTED,
            _ => {
                lcores[lcore].unproven.add(weight);
                return true;
            }
        };
        let key = mix(peer, (lcore as u64) << 8 | u64::from(self.measure));
        // Each peer's second begins at a time of its own, or all that passes would come at once.
        let period = (now.nanos + key % NANOS_IN_SECOND) / NANOS_IN_SECOND;
        let before = memory.demands.add(simd, key, period, weight);
        let position = before * FRACTIONS + weight * (mix(key, period) % FRACTIONS);
        lcores[lcore].by_position[class][bin_of(position)].add(weight);
        position < caps[class].load(Relaxed)
    }
}

impl ShareState {
    /// Returns the state of a share that `lcores` threads will use. At first one peer may fill the threshold.
    pub fn new(lcores: usize, unit: Unit, threshold: u64) -> Self {
        let demand = |_| LcoreDemand {
            by_position: std::array::from_fn(|_| std::array::from_fn(|_| Counter::default())),
            unproven: Counter::default(),
        };
        let cap = (Self::room(unit, threshold) * FRACTIONS as f64) as u64;
        Self {
            unit,
            caps: [cap, cap].map(AtomicU64::new),
            lcores: (0..lcores).map(demand).collect(),
        }
    }

    /// Returns a threshold in the packets or the bytes that are counted.
    fn room(unit: Unit, threshold: u64) -> f64 {
        threshold as f64 / if unit == Unit::BitsPerSecond { 8.0 } else { 1.0 }
    }

    /// Sets the caps that would have filled the `threshold` in the `millis` since the totals were
    /// `earlier`. Brings those up to date.
    pub fn set_caps(&self, threshold: u64, earlier: &mut DemandTotals, millis: u64) {
        let since = |earlier: &mut u64, of: &dyn Fn(&LcoreDemand) -> &Counter| {
            let total: u64 = self.lcores.iter().map(|own| of(own).get()).sum();
            (total - std::mem::replace(earlier, total)) as f64 * 1000.0 / millis as f64
        };
        let by_position: [[f64; BINS]; 2] = std::array::from_fn(|class| {
            let earlier = &mut earlier.by_position[class];
            std::array::from_fn(|bin| since(&mut earlier[bin], &|own| &own.by_position[class][bin]))
        });
        let unproven = since(&mut earlier.unproven, &|own| &own.unproven);
        let [known, admitted] = by_position.map(|bins| bins.iter().sum::<f64>());

        let mut room = Self::room(self.unit, threshold);
        if known + admitted + unproven > room {
            room *= MARGIN;
        }
        let of_known = room - (admitted + unproven).min(SHARE_OF_NEWCOMERS * room);
        let of_newcomers = room - known.min(of_known);
        // What the buckets pass cannot be cut here, and must not take all from those who tried twice.
        let of_admitted = (of_newcomers - unproven).max(of_newcomers / 2.0);
        for (class, room) in [(KNOWN, of_known), (ADMITTED, of_admitted)] {
            // A cap at most doubles, or a flood in pulses would find it high at each.
            let most = self.caps[class].load(Relaxed).saturating_mul(2);
            self.caps[class]
                .store(cap_that_passes(room, &by_position[class]).min(most).max(1), Relaxed);
        }
    }
}

/// Returns the cap below which the traffic adds up to `room`. If all of it is less, the heaviest peer may
/// have what is left over too.
fn cap_that_passes(mut room: f64, by_position: &[f64; BINS]) -> u64 {
    let mut heaviest = 0;
    for (bin, &amount) in by_position.iter().enumerate().filter(|(_, amount)| **amount > 0.0) {
        let start = start_of(bin);
        heaviest = start_of(bin + 1);
        if amount > room {
            return start + ((heaviest - start) as f64 * room / amount) as u64;
        }
        room -= amount;
    }
    heaviest.saturating_add((room * FRACTIONS as f64) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bins_follow_each_other_without_a_gap() {
        for bin in 0..BINS {
            assert_eq!([start_of(bin), start_of(bin + 1) - 1].map(bin_of), [bin; 2]);
        }
    }
}
