//! The strangers' first tries. A forged flood fills this table, and so pushes out nothing but tries.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use sketch::simd::Simd;

use super::clock::{NANOS_IN_SECOND, Stamps};
use super::sets::{FREE, Set, Sets, WAYS, find};

/// A tick is 2^22 ns, or 4.2 ms. The stamps come round after 18 minutes.
const TICK_BITS: u32 = 22;
type Ticks = Stamps<18>;

const fn ticks(millis: u64) -> u64 {
    (millis * (NANOS_IN_SECOND / 1000)) >> TICK_BITS
}

/// A client pauses for at least this long before it sends a lost packet again. Linux's least is 200 ms.
const SHORTEST_PAUSE: u64 = ticks(200);
/// A try holds its mark for this long. WireGuard and glibc's resolver try again after five seconds.
const LIFETIME: u64 = ticks(6000);
/// No try is pushed out before it is this old, since TCP repeats a SYN after a second. So under more
/// tries than the table holds, some are not noted, where otherwise all would be gone too soon.
pub const SAFE_MILLIS: u64 = 1250;

// A cell, from the top: 17 bits of the hash of host, peer and port, 28 of the mark's hash, a flag, and
// a stamp. With fewer bits of mark, a fast bot would soon repeat itself by chance.
const TAG: u64 = u64::MAX << 47;
const MARK: u64 = !TAG & u64::MAX << 19;
const HAS_PASSED: u64 = 1 << 18;

pub struct Tries {
    pub sets: Sets,
}

/// A try that a peer has at a port.
pub struct Try<'a> {
    cell: &'a AtomicU64,
    value: u64,
    tick: u64,
}

#[inline(always)]
fn tag_of(key: u64) -> u64 {
    // One bit is always set, so that no tag is 0.
    (key | 1) << TAG.trailing_zeros()
}

/// Returns the oldest cell of a set, with its age. A free cell counts as older than any try.
#[inline(always)]
fn oldest_of(simd: impl Simd, set: &Set, tick: u64) -> (&AtomicU64, u64) {
    const GREATEST_AGE: u32 = Ticks::MASK as u32;
    let (lower, upper) = simd.halves_of_shared(set);
    // The tag is in the upper half, and no tag is 0.
    let is_free = upper.equals(0);
    let youth = simd.splat(GREATEST_AGE).sub(Ticks::ages(lower, tick));
    let youth = is_free.select(simd.splat(0), youth);
    // With the way in its low bits, the least number gives both the least youth and its cell.
    let least = youth.shl(WAYS.ilog2()).or(simd.numbered()).least();
    (&set[least as usize % WAYS], (GREATEST_AGE - least / WAYS as u32).into())
}

impl Tries {
    pub fn new(bytes: usize) -> Result<Self> {
        Ok(Self { sets: Sets::new(bytes / size_of::<u64>())? })
    }

    /// Returns the try that a peer has at a port, unless that has none or it has run out.
    #[inline(always)]
    pub fn find(&self, simd: impl Simd, key: u64, nanos: u64) -> Option<Try<'_>> {
        let tick = nanos >> TICK_BITS;
        let (cell, value) = find(simd, self.sets.of(key), tag_of(key), TAG)?;
        if Ticks::age(value, tick) >= LIFETIME {
            cell.store(FREE, Relaxed);
            return None;
        }
        Some(Try { cell, value, tick })
    }

    /// Notes a first try, if its set has room.
    #[inline(always)]
    pub fn note(&self, simd: impl Simd, key: u64, mark: u64, has_passed: bool, nanos: u64) {
        let tick = nanos >> TICK_BITS;
        let (oldest, age) = oldest_of(simd, self.sets.of(key), tick);
        if age >= ticks(SAFE_MILLIS) {
            let value = tag_of(key) | mark & MARK | if has_passed { HAS_PASSED } else { 0 };
            oldest.store(Ticks::stamped(value, tick), Relaxed);
        }
    }
}

impl Try<'_> {
    #[inline(always)]
    pub fn has_mark(&self, mark: u64) -> bool {
        (self.value ^ mark) & MARK == 0
    }

    #[inline(always)]
    pub fn has_passed(&self) -> bool {
        self.value & HAS_PASSED != 0
    }

    /// Returns whether a client's shortest pause has gone by since the try.
    #[inline(always)]
    pub fn has_paused(&self) -> bool {
        Ticks::age(self.value, self.tick) >= SHORTEST_PAUSE
    }

    /// Has the pause begin anew.
    #[inline(always)]
    pub fn restart(self) {
        self.cell.store(Ticks::stamped(self.value, self.tick), Relaxed);
    }

    #[inline(always)]
    pub fn end(self) {
        self.cell.store(FREE, Relaxed);
    }
}
