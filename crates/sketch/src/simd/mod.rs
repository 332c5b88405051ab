//! What hot loops ask of the CPU: vectors, and prefetching.
//!
//! Arithmetic is written once, over [`Lanes`], and runs on one number, on eight plain ones, or on
//! an AVX2 register. [`with_simd!`] chooses at run time. [`Shorts`] is the same for the pool's
//! cells, which have 16 bits.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
mod list_end;
mod plain;
mod shorts;

use std::sync::atomic::AtomicU16;

#[cfg(target_arch = "x86_64")]
pub use avx2::Avx2 as Widest;
pub use list_end::ListEnd;
pub use plain::Plain;
pub use shorts::{SHORTS, Shorts};

#[cfg(not(target_arch = "x86_64"))]
pub type Widest = Plain<WIDTH>;

pub const WIDTH: usize = 8;

/// Numbers of 32 bits, side by side. Arithmetic wraps, and a comparison gives all ones or zero.
/// The other operand is more lanes or one number.
pub trait Lanes: Copy {
    fn splat(self, value: u32) -> Self;
    fn add(self, other: impl Operand<Self>) -> Self;
    fn sub(self, other: impl Operand<Self>) -> Self;
    fn mul(self, other: impl Operand<Self>) -> Self;
    /// The upper half of the 64-bit product.
    fn mul_high(self, other: impl Operand<Self>) -> Self;
    fn and(self, other: impl Operand<Self>) -> Self;
    fn or(self, other: impl Operand<Self>) -> Self;
    fn xor(self, other: impl Operand<Self>) -> Self;
    fn min(self, other: impl Operand<Self>) -> Self;
    fn equals(self, other: impl Operand<Self>) -> Self;
    fn shl(self, bits: u32) -> Self;
    fn shr(self, bits: u32) -> Self;
    /// `table[self % WIDTH]`.
    fn look_up(self, table: &[u32; WIDTH]) -> Self;
    /// From network byte order to the machine's, or back.
    fn swap_bytes(self) -> Self;

    #[inline(always)]
    fn at_most(self, other: impl Operand<Self>) -> Self {
        self.min(other).equals(self)
    }

    /// Of a comparison: `then` where it holds, and `otherwise` elsewhere.
    #[inline(always)]
    fn select(self, then: Self, otherwise: Self) -> Self {
        then.xor(otherwise).and(self).xor(otherwise)
    }
}

pub trait Operand<L> {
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
    type Shorts: Shorts;

    fn shorts(self, values: [u16; SHORTS]) -> Self::Shorts;
    /// The same bytes.
    fn as_shorts(self) -> Self::Shorts;
    fn load(self, values: [u32; WIDTH]) -> Self;
    fn to_array(self) -> [u32; WIDTH];
    /// The low and the high halves of the words.
    fn halves(self, words: &[u64; WIDTH]) -> (Self, Self);
    /// The words of which these are the low halves, in order.
    fn join(self, high: Self) -> [u64; WIDTH];
    /// Moves the lanes where `keep` holds to the start, in order. What is behind them has no meaning.
    fn pack(self, keep: Self) -> Self;
    /// The same for the lanes whose top bit in `drop` is clear. With [`Self::count_clear`] it spares
    /// turning a comparison round.
    fn without(self, drop: Self) -> Self;
    /// How many lanes have their top bit clear. [`ListEnd`] relies on this being at most [`WIDTH`].
    fn count_clear(self) -> usize;
    /// Each lane's top bit. Of a comparison, that says where it holds.
    fn top_bits(self) -> u8;
    /// Shifts each lane by its own number of bits, which is below 32.
    fn shl_each(self, bits: Self) -> Self;
    fn least(self) -> u32;
    /// Each lane plus all those before it.
    fn running_sums(self) -> Self;
    /// The first, the second and the third numbers of the triples.
    fn thirds(self, triples: &[[u32; 3]; WIDTH]) -> [Self; 3];

    #[inline(always)]
    fn read(self, values: &[u32], first: usize) -> Self {
        self.load(*values[first..].first_chunk().expect("a whole vector"))
    }

    #[inline(always)]
    fn write(self, values: &mut [u32], first: usize) {
        *values[first..].first_chunk_mut().expect("room for a whole vector") = self.to_array();
    }

    /// Adds the lanes where `keep` holds to a list with room for all, and gives its new length.
    #[inline(always)]
    fn append(self, keep: Self, list: &mut [u32], length: usize) -> usize {
        self.pack(keep).write(list, length);
        length + keep.top_bits().count_ones() as usize
    }

    /// `table[self % N]`. It takes one load for each lane: the instruction for it is slower on many CPUs.
    #[inline(always)]
    fn gather<const N: usize>(self, table: &[u32; N]) -> Self {
        let mut lanes = self.to_array();
        for lane in &mut lanes {
            *lane = table[*lane as usize % N];
        }
        self.load(lanes)
    }

    /// 0, 1, 2 and so on.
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
                let $simd = $crate::simd::Plain([0; $crate::simd::WIDTH]);
                $work
            }
        }
    };
}
pub use with_simd;

/// Calls `work` with the number of each lane. The compiler leaves a loop with a long body as it is, and
/// then spends instructions on its counter and its addresses.
#[inline(always)]
pub fn unrolled(mut work: impl FnMut(usize)) {
    const { assert!(WIDTH == 8) };
    work(0);
    work(1);
    work(2);
    work(3);
    work(4);
    work(5);
    work(6);
    work(7);
}

/// The numbers of the bits that are set.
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

/// The same, for a use so far off that the outer caches will do.
#[inline(always)]
pub fn prefetch_far<T>(array: &[T], index: usize) {
    prefetch_as::<TO_OUTER_CACHES, T>(array, index);
}

/// Who made the CPU. AMD's and Intel's are fastest with different prefetches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Maker {
    Amd,
    Other,
}

impl Maker {
    /// It takes a few instructions, so ask before a loop.
    #[inline(always)]
    pub fn detect() -> Self {
        // No other maker has this extension, and the standard library keeps the answer at hand.
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("sse4a") {
            return Self::Amd;
        }
        Self::Other
    }

    /// Prefetches data that is read once, and should push nothing else out of the caches.
    ///
    /// Only AMD's CPUs are told so. Intel's would keep the line in the first cache alone, and a scan's
    /// cells push it out of there before it is read.
    #[inline(always)]
    pub fn prefetch_once<T>(self, array: &[T], index: usize) {
        match self {
            Self::Amd => prefetch_as::<NON_TEMPORAL, T>(array, index),
            Self::Other => prefetch(array, index),
        }
    }
}

// The hints of x86-64's prefetch: T0, T2 and NTA.
const TO_EVERY_CACHE: i32 = 3;
const TO_OUTER_CACHES: i32 = 1;
const NON_TEMPORAL: i32 = 0;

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
    // SAFETY: as above. An x86-64 CPU that lacks the instruction passes over it.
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
            a.without(b).to_array()[..b.count_clear()].to_vec(),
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
        fn the_widest_vectors_agree_with_plain_ones(words: [u64; WIDTH], other: [u32; WIDTH], bits in 0..32u32) {
            let widest = with_simd!(|simd| everything(simd, words, other, bits));
            prop_assert_eq!(widest, everything(Plain([0; WIDTH]), words, other, bits));
        }
    }
}
