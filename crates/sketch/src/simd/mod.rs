//! What hot loops ask of the CPU: SIMD instructions, and prefetching.
//!
//! Arithmetic is written once, over [`Lanes`], and runs on one number, on eight plain ones, or on
//! an AVX2 register. [`with_simd!`] chooses at run time. [`Shorts`] is the same for the pool's
//! cells, which have 16 bits.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
mod plain;
mod shared;
mod shorts;

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

#[cfg(target_arch = "x86_64")]
pub use avx2::Avx2 as Widest;
pub use plain::Plain;
pub use shared::SharedWords;
pub use shorts::{SHORTS, Shorts};

/// The widest register that this architecture may have.
#[cfg(not(target_arch = "x86_64"))]
pub type Widest = Plain<WIDTH>;

/// How many 32-bit lanes a [`Simd`] has.
pub const WIDTH: usize = 8;

/// The [`Simd`] that needs no special instructions.
pub const ON_ANY_CPU: Plain<WIDTH> = Plain([0; WIDTH]);

/// Numbers of 32 bits, side by side. Arithmetic wraps, and a comparison gives all ones or zero.
/// The other operand is more lanes or one number.
pub trait Lanes: Copy {
    /// Returns `value` in every lane.
    fn splat(self, value: u32) -> Self;
    /// Adds lane by lane.
    fn add(self, other: impl Operand<Self>) -> Self;
    /// Subtracts lane by lane.
    fn sub(self, other: impl Operand<Self>) -> Self;
    /// Returns the lower half of the product.
    fn mul(self, other: impl Operand<Self>) -> Self;
    /// Returns the upper half of the 64-bit product.
    fn mul_high(self, other: impl Operand<Self>) -> Self;
    /// Returns the bitwise AND.
    fn and(self, other: impl Operand<Self>) -> Self;
    /// Returns the bitwise OR.
    fn or(self, other: impl Operand<Self>) -> Self;
    /// Returns the bitwise XOR.
    fn xor(self, other: impl Operand<Self>) -> Self;
    /// Returns the smaller number in each lane.
    fn min(self, other: impl Operand<Self>) -> Self;
    /// Compares for equality.
    fn equals(self, other: impl Operand<Self>) -> Self;
    /// Shifts every lane to the left.
    fn shl(self, bits: u32) -> Self;
    /// Shifts every lane to the right.
    fn shr(self, bits: u32) -> Self;
    /// Returns `table[self % WIDTH]` in each lane.
    fn look_up(self, table: &[u32; WIDTH]) -> Self;
    /// Turns each lane from network byte order to the machine's, or back.
    fn swap_bytes(self) -> Self;

    /// Compares for `self <= other`.
    #[inline(always)]
    fn at_most(self, other: impl Operand<Self>) -> Self {
        self.min(other).equals(self)
    }

    /// Returns `then` where this comparison holds, and `otherwise` elsewhere.
    #[inline(always)]
    fn select(self, then: Self, otherwise: Self) -> Self {
        then.xor(otherwise).and(self).xor(otherwise)
    }
}

/// The second operand of a lane's arithmetic: more lanes, or one number for all lanes.
pub trait Operand<L> {
    /// Returns the operand in the form of `lanes`.
    fn like(self, lanes: L) -> L;
}

impl<L: Lanes> Operand<L> for u32 {
    #[inline(always)]
    fn like(self, lanes: L) -> L {
        lanes.splat(self)
    }
}

impl<L: Lanes> Operand<L> for L {
    #[inline(always)]
    fn like(self, _: L) -> L {
        self
    }
}

/// [`WIDTH`] lanes. Having one proves that the CPU has its instructions, so new ones are made from it.
pub trait Simd: Lanes {
    /// The same register as 16-bit lanes.
    type Shorts: Shorts;

    /// Returns 16-bit lanes that hold `values`.
    fn shorts(self, values: [u16; SHORTS]) -> Self::Shorts;
    /// Returns the same bytes as 16-bit lanes.
    fn as_shorts(self) -> Self::Shorts;
    /// Returns lanes that hold `values`.
    fn load(self, values: [u32; WIDTH]) -> Self;
    /// Returns the lanes' numbers.
    fn to_array(self) -> [u32; WIDTH];
    /// Returns the low and the high halves of the words.
    fn halves(self, words: &[u64; WIDTH]) -> (Self, Self);
    /// Returns the halves of words that other threads may be writing. It is no snapshot of them all, so the
    /// caller uses it to pick a word, and loads that one again.
    #[inline(always)]
    fn halves_of_shared(self, words: &[AtomicU64; WIDTH]) -> (Self, Self) {
        self.halves(&words.each_ref().map(|word| word.load(Relaxed)))
    }
    /// Returns the words of which these are the low halves, in order.
    fn join(self, high: Self) -> [u64; WIDTH];
    /// Moves the lanes whose bits are set in `keep` to the start, in order. What is behind them has no
    /// meaning.
    fn pack(self, keep: u8) -> Self;
    /// Returns each lane's top bit. After a comparison, those say where it holds.
    fn top_bits(self) -> u8;
    /// Shifts each lane by its own number of bits, which is below 32.
    fn shl_each(self, bits: Self) -> Self;
    /// Returns the smallest of the lanes.
    fn least(self) -> u32;
    /// Returns each lane plus all those before it.
    fn running_sums(self) -> Self;
    /// Returns the first, the second and the third numbers of the triples.
    fn thirds(self, triples: &[[u32; 3]; WIDTH]) -> [Self; 3];

    /// Returns lanes that hold `values` from `first` on.
    #[inline(always)]
    fn read(self, values: &[u32], first: usize) -> Self {
        self.load(*values[first..].first_chunk().expect("all lanes"))
    }

    /// Writes the lanes to `values` from `first` on.
    #[inline(always)]
    fn write(self, values: &mut [u32], first: usize) {
        *values[first..].first_chunk_mut().expect("room for all lanes") = self.to_array();
    }

    /// Adds the lanes where `keep` holds to a list with room for all, and returns its new length.
    #[inline(always)]
    fn append(self, keep: Self, list: &mut [u32], length: usize) -> usize {
        self.pack(keep.top_bits()).write(list, length);
        length + keep.top_bits().count_ones() as usize
    }

    /// Returns `table[self % N]` in each lane, by one load for each: AVX2's own gather is slower on many
    /// CPUs.
    #[inline(always)]
    fn gather<const N: usize>(self, table: &[u32; N]) -> Self {
        let mut lanes = self.to_array();
        for lane in &mut lanes {
            *lane = table[*lane as usize % N];
        }
        self.load(lanes)
    }

    /// Returns the same bytes as 32-bit lanes, each of which holds two of the shorts.
    #[inline(always)]
    fn pairs_of(self, shorts: Self::Shorts) -> Self {
        self.load(bytemuck::cast(shorts.to_array()))
    }

    /// Returns lanes that hold 0, 1, 2 and so on.
    #[inline(always)]
    fn numbered(self) -> Self {
        self.load([0, 1, 2, 3, 4, 5, 6, 7])
    }
}

/// Evaluates `$work` with `$simd` the widest [`Simd`] that this CPU has. What it calls must be
/// `#[inline(always)]` to be compiled for that; plain loops are then vectorised for it too.
#[macro_export]
macro_rules! with_simd {
    (|$simd:pat_param| $work:expr) => {
        match $crate::simd::Widest::detect() {
            Some(widest) => widest.enable(
                #[inline(always)]
                |$simd| $work,
            ),
            None => {
                let $simd = $crate::simd::ON_ANY_CPU;
                $work
            }
        }
    };
}
pub use with_simd;

/// Returns the numbers of the bits that are set.
#[inline(always)]
pub fn set_bits(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

/// Starts to bring `array[index]` into the cache. An index out of bounds does no harm.
#[inline(always)]
pub fn prefetch<T>(array: &[T], index: usize) {
    prefetch_as::<TO_EVERY_CACHE, T>(array, index);
}

/// Starts to bring `array[index]` into the outer caches only. This suits a long stream of misses: on an
/// AMD EPYC (Zen 4), a scan is twice as fast with it as with [`prefetch`].
#[inline(always)]
pub fn prefetch_far<T>(array: &[T], index: usize) {
    prefetch_as::<TO_OUTER_CACHES, T>(array, index);
}

// The hints of x86-64's prefetch: T0 and T2.
const TO_EVERY_CACHE: i32 = 3;
const TO_OUTER_CACHES: i32 = 1;

#[inline(always)]
fn prefetch_as<const HINT: i32, T>(array: &[T], index: usize) {
    let address = array.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and every x86-64 CPU has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<HINT>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Prefetches a line, and takes it from any other core's cache, since it is about to be written.
#[inline(always)]
pub fn prefetch_to_write<T>(array: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults. An x86-64 CPU that lacks the instruction passes over it.
    unsafe {
        let address = array.as_ptr().wrapping_add(index);
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(array, index);
}

/// Lets several threads write to one array. Relaxed loads and stores cost no more than plain ones.
pub fn as_atomic(cells: &mut [u16]) -> &[AtomicU16] {
    const { assert!(align_of::<AtomicU16>() == align_of::<u16>()) };
    // SAFETY: the two types have the same size, alignment and valid values, and the exclusive
    // borrow rules out any access that is not atomic for as long as the result lives.
    unsafe { &*(std::ptr::from_mut(cells) as *const [AtomicU16]) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn everything(
        v: impl Simd,
        words: [u64; WIDTH],
        other: [u32; WIDTH],
        bits: u32,
    ) -> Vec<Vec<u32>> {
        let a = v.load(words.map(|word| word as u32));
        let b = v.load(other);
        let mut room = [0; WIDTH];
        let lanewise = [
            a.add(b),
            a.sub(b),
            a.mul(b),
            a.mul_high(b),
            a.look_up(&other),
            a.swap_bytes(),
            a.and(b),
            a.or(b),
            a.xor(7),
            a.min(b),
            a.equals(a.min(b)),
            a.shl(bits),
            a.shr(bits),
            a.shl_each(b.and(31)),
        ];
        let kept = a.append(a.at_most(b), &mut room, 0);
        let (low, high) = v.halves(&words);
        let pairs = low.mul(3).add(high).to_array();
        let others = [
            room[..kept].to_vec(),
            a.running_sums().to_array().into(),
            v.thirds(&other.map(|n| [n, !n, n / 3])).into_iter().flat_map(Simd::to_array).collect(),
            vec![a.least(), a.top_bits().into()],
            pairs.into(),
            bytemuck::cast_slice(&a.join(b)).into(),
        ];
        lanewise.map(|lanes| lanes.to_array().into()).into_iter().chain(others).collect()
    }

    proptest! {
        #![proptest_config(properties::seeded(2000))]

        #[test]
        fn the_widest_lanes_agree_with_plain_ones(words: [u64; WIDTH], other: [u32; WIDTH], bits in 0..32u32) {
            let widest = with_simd!(|simd| everything(simd, words, other, bits));
            prop_assert_eq!(widest, everything(ON_ANY_CPU, words, other, bits));
        }
    }
}
