//! Lanes as an AVX2 register.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Lanes, Operand, Vector, WIDTH};

/// Exists only on a CPU that has AVX2, BMI and POPCNT.
#[derive(Clone, Copy)]
pub struct Avx2(__m256i);

/// For each set of lanes as a mask, those lanes' numbers in order.
static COMPRESSIONS: [[u8; WIDTH]; 256] = {
    let (mut table, mut mask) = ([[0; WIDTH]; 256], 0usize);
    while mask < 256 {
        let (mut left, mut kept) = (mask, 0);
        while left != 0 {
            table[mask][kept] = left.trailing_zeros() as u8;
            (left, kept) = (left & (left - 1), kept + 1);
        }
        mask += 1;
    }
    table
};

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let is_there = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        is_there.then(|| Self(cast([0u32; WIDTH])))
    }

    /// Runs `work` compiled for those instructions.
    #[inline(always)]
    pub fn enable<T>(self, work: impl FnOnce(Self) -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn enabled<T>(work: impl FnOnce(Avx2) -> T) -> T {
            work(Avx2(_mm256_setzero_si256()))
        }
        // SAFETY: `self` proves that the CPU has them.
        unsafe { enabled(work) }
    }
}

macro_rules! lanewise {
    ($($name:ident: $instruction:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, other: impl Operand<Self>) -> Self {
            // SAFETY: `self` proves that the CPU has AVX2.
            Self(unsafe { $instruction(self.0, other.like(self).0) })
        }
    )*};
}

impl Lanes for Avx2 {
    lanewise! {
        add: _mm256_add_epi32,
        sub: _mm256_sub_epi32,
        mul: _mm256_mullo_epi32,
        and: _mm256_and_si256,
        or: _mm256_or_si256,
        xor: _mm256_xor_si256,
        min: _mm256_min_epu32,
        equals: _mm256_cmpeq_epi32,
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        self.load([value; WIDTH])
    }

    #[inline(always)]
    fn shl(self, bits: u32) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { _mm256_sllv_epi32(self.0, self.splat(bits).0) })
    }

    #[inline(always)]
    fn shr(self, bits: u32) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { _mm256_srlv_epi32(self.0, self.splat(bits).0) })
    }
}

impl Vector for Avx2 {
    #[inline(always)]
    fn load(self, values: [u32; WIDTH]) -> Self {
        Self(cast(values))
    }

    #[inline(always)]
    fn to_array(self) -> [u32; WIDTH] {
        cast(self.0)
    }

    #[inline(always)]
    fn halves(self, words: &[u64; WIDTH]) -> (Self, Self) {
        let [first, second]: [__m256; 2] = cast(*words);
        // SAFETY: `self` proves that the CPU has AVX2.
        let (low, high) = unsafe {
            (
                _mm256_shuffle_ps::<0b10_00_10_00>(first, second),
                _mm256_shuffle_ps::<0b11_01_11_01>(first, second),
            )
        };
        (Self(cast(low)), Self(cast(high)))
    }

    #[inline(always)]
    fn join(self, high: Self) -> [u64; WIDTH] {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let (even, odd) =
                (_mm256_unpacklo_epi32(self.0, high.0), _mm256_unpackhi_epi32(self.0, high.0));
            cast([
                _mm256_permute2x128_si256::<0x20>(even, odd),
                _mm256_permute2x128_si256::<0x31>(even, odd),
            ])
        }
    }

    #[inline(always)]
    fn compress(self, keep: Self, room: &mut [u32; WIDTH]) -> usize {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let mask = _mm256_movemask_ps(cast(keep.0)) as u8;
            let order =
                _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(cast(COMPRESSIONS[usize::from(mask)])));
            *room = cast(_mm256_permutevar8x32_epi32(self.0, order));
            mask.count_ones() as usize
        }
    }

    #[inline(always)]
    fn least(self) -> u32 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let four = _mm_min_epu32(
                _mm256_castsi256_si128(self.0),
                _mm256_extracti128_si256::<1>(self.0),
            );
            let two = _mm_min_epu32(four, _mm_shuffle_epi32::<0b01_00_11_10>(four));
            _mm_cvtsi128_si32(_mm_min_epu32(two, _mm_shuffle_epi32::<0b10_11_00_01>(two))) as u32
        }
    }
}
