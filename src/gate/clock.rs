//! The two clocks of the gate, and the short stamps that cells keep of them.

use sketch::simd::Lanes;

pub const NANOS_IN_SECOND: u64 = 1_000_000_000;

/// A moment, by both clocks.
#[derive(Clone, Copy)]
pub struct Now {
    /// By a clock that all lcores share, and that never steps. It times tries and buckets.
    pub nanos: u64,
    /// Unix time, which times what must outlast a restart.
    pub second: u64,
}

/// A cell's time is the low `BITS` bits of a clock, as the paper's timestamps are. So a stamp means
/// something only for as long as the clock has not come round to it again.
pub struct Stamps<const BITS: u32>;

impl<const BITS: u32> Stamps<BITS> {
    pub const MASK: u64 = (1 << BITS) - 1;
    /// Another lcore's clock can be a little ahead. A stamp up to this many ticks in the future is new.
    const AHEAD: u64 = 16;

    /// Returns how many ticks before `now` the stamp in the low bits of `cell` was made.
    #[inline(always)]
    pub fn age(cell: u64, now: u64) -> u64 {
        ((now + Self::AHEAD).wrapping_sub(cell) & Self::MASK).saturating_sub(Self::AHEAD)
    }

    /// Returns [`Self::age`] in each lane, given the lower halves of cells.
    #[inline(always)]
    pub fn ages<L: Lanes>(cells: L, now: u64) -> L {
        let ahead = cells.splat((now + Self::AHEAD) as u32).sub(cells).and(Self::MASK as u32);
        ahead.sub(ahead.min(Self::AHEAD as u32))
    }

    /// Returns `cell` with the stamp of `now`.
    #[inline(always)]
    pub fn stamped(cell: u64, now: u64) -> u64 {
        cell & !Self::MASK | now & Self::MASK
    }
}

/// Stamps of whole seconds, which come round after 48 days.
pub type Seconds = Stamps<22>;
