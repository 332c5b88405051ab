//! Lanes as an AVX2 register.

use std::arch::x86_64::*;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;

use bytemuck::cast;

use super::{Lanes, Operand, SHORTS, Shorts, Simd, WIDTH};

/// Eight lanes in an AVX2 register. A value exists only on a CPU that has AVX2, BMI, MOVBE and POPCNT.
#[derive(Clone, Copy)]
pub struct Avx2(__m256i);

/// The same register as sixteen numbers. It is only ever made from an [`Avx2`].
#[derive(Clone, Copy)]
pub struct Avx2Shorts(__m256i);

/// For each set of eight lanes as a mask, those lanes' numbers in order.
static KEPT_LANES: [[u8; WIDTH]; 256] = {
    let mut table = [[0; WIDTH]; 256];
    let mut mask = 0;
    while mask < table.len() {
        let mut unvisited = mask as u8;
        let mut kept = 0;
        while unvisited != 0 {
            table[mask][kept] = unvisited.trailing_zeros() as u8;
            unvisited &= unvisited - 1;
            kept += 1;
        }
        mask += 1;
    }
    table
};

impl Avx2 {
    /// Returns `None` if the CPU lacks one of the instructions.
    #[inline]
    pub fn detect() -> Option<Self> {
        static IS_THERE: LazyLock<bool> = LazyLock::new(|| {
            is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("movbe")
                && is_x86_feature_detected!("popcnt")
        });
        IS_THERE.then(|| Self(cast([0u32; WIDTH])))
    }

    /// Runs `work` compiled for those instructions.
    #[inline(always)]
    pub fn enable<T>(self, work: impl FnOnce(Self) -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,movbe,popcnt")]
        fn enabled<T>(work: impl FnOnce(Avx2) -> T) -> T {
            work(Avx2(_mm256_setzero_si256()))
        }
        // SAFETY: `self` proves that the CPU has them.
        unsafe { enabled(work) }
    }

    /// Returns the lanes that have these numbers, in this order.
    #[inline(always)]
    fn in_order(self, lanes: [u8; WIDTH]) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe {
            let lanes = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(cast(lanes)));
            _mm256_permutevar8x32_epi32(self.0, lanes)
        })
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

    /// AVX2 gives whole products of the even lanes only, so the odd ones are moved down for theirs.
    #[inline(always)]
    fn mul_high(self, other: impl Operand<Self>) -> Self {
        const ODD_LANES: i32 = 0b1010_1010;
        let other = other.like(self);
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let move_down = |lanes| _mm256_srli_epi64::<32>(lanes);
            let even = _mm256_mul_epu32(self.0, other.0);
            let odd = _mm256_mul_epu32(move_down(self.0), move_down(other.0));
            Self(_mm256_blend_epi32::<ODD_LANES>(move_down(even), odd))
        }
    }

    #[inline(always)]
    fn look_up(self, table: &[u32; WIDTH]) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { _mm256_permutevar8x32_epi32(cast(*table), self.0) })
    }

    #[inline(always)]
    fn swap_bytes(self) -> Self {
        const ORDER: [[u8; 16]; 2] = [[3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12]; 2];
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { _mm256_shuffle_epi8(self.0, cast(ORDER)) })
    }
}

impl Simd for Avx2 {
    type Shorts = Avx2Shorts;

    #[inline(always)]
    fn shorts(self, values: [u16; SHORTS]) -> Avx2Shorts {
        Avx2Shorts(cast(values))
    }

    #[inline(always)]
    fn as_shorts(self) -> Avx2Shorts {
        Avx2Shorts(self.0)
    }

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
        unsafe {
            // A shuffle stays within each half of the register, which leaves the middle pairs swapped.
            let in_order = |lanes| Self(_mm256_permute4x64_epi64::<0b11_01_10_00>(cast(lanes)));
            (
                in_order(_mm256_shuffle_ps::<0b10_00_10_00>(first, second)),
                in_order(_mm256_shuffle_ps::<0b11_01_11_01>(first, second)),
            )
        }
    }

    /// The compiler never joins atomic loads, so this does it by hand.
    #[inline(always)]
    fn halves_of_shared(self, words: &[AtomicU64; WIDTH]) -> (Self, Self) {
        #[target_feature(enable = "avx2")]
        #[inline]
        fn load(words: &[AtomicU64; WIDTH]) -> [__m256i; 2] {
            let (first, second);
            // SAFETY: this reads the 64 bytes of `words`, and no others. Each byte that it gets is one that a
            // relaxed atomic load could have got, so it does not race with other threads' atomic stores.
            unsafe {
                std::arch::asm!(
                    "vmovdqu {first}, [{words}]",
                    "vmovdqu {second}, [{words} + 32]",
                    words = in(reg) words,
                    first = out(ymm_reg) first,
                    second = out(ymm_reg) second,
                    options(nostack, preserves_flags, readonly),
                );
            }
            [first, second]
        }
        // SAFETY: `self` proves that the CPU has AVX2.
        self.halves(&cast(unsafe { load(words) }))
    }

    #[inline(always)]
    fn join(self, high: Self) -> [u64; WIDTH] {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let even = _mm256_unpacklo_epi32(self.0, high.0);
            let odd = _mm256_unpackhi_epi32(self.0, high.0);
            cast([
                _mm256_permute2x128_si256::<0x20>(even, odd),
                _mm256_permute2x128_si256::<0x31>(even, odd),
            ])
        }
    }

    #[inline(always)]
    fn pack(self, keep: u8) -> Self {
        self.in_order(KEPT_LANES[usize::from(keep)])
    }

    #[inline(always)]
    fn shl_each(self, bits: Self) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { _mm256_sllv_epi32(self.0, bits.0) })
    }

    #[inline(always)]
    fn top_bits(self) -> u8 {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe { _mm256_movemask_ps(cast(self.0)) as u8 }
    }

    #[inline(always)]
    fn running_sums(self) -> Self {
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            // These shifts stay within each half of the register.
            let of_two = _mm256_add_epi32(self.0, _mm256_slli_si256::<4>(self.0));
            let of_four = _mm256_add_epi32(of_two, _mm256_slli_si256::<8>(of_two));
            let of_low_half = self.splat(3).look_up(&cast(of_four));
            let in_high_half = self.load([0, 0, 0, 0, u32::MAX, u32::MAX, u32::MAX, u32::MAX]);
            Self(of_four).add(of_low_half.and(in_high_half))
        }
    }

    /// The triples fill three registers, and their first numbers all lie in different lanes. So two blends
    /// gather those in one register, and a look-up puts them in order. The others are found in the same way.
    #[inline(always)]
    fn thirds(self, triples: &[[u32; 3]; WIDTH]) -> [Self; 3] {
        // Every third lane, from lane 0, 1 or 2 on.
        const FROM_0: i32 = 0b0100_1001;
        const FROM_1: i32 = 0b1001_0010;
        const FROM_2: i32 = 0b0010_0100;
        let [a, b, c]: [__m256i; 3] = cast(*triples);
        // SAFETY: `self` proves that the CPU has AVX2.
        unsafe {
            let first = _mm256_blend_epi32::<FROM_2>(_mm256_blend_epi32::<FROM_1>(a, b), c);
            let second = _mm256_blend_epi32::<FROM_0>(_mm256_blend_epi32::<FROM_2>(a, b), c);
            let third = _mm256_blend_epi32::<FROM_1>(_mm256_blend_epi32::<FROM_0>(a, b), c);
            let order = self.numbered().mul(3);
            [
                order.look_up(&cast(first)),
                order.add(1).look_up(&cast(second)),
                order.add(2).look_up(&cast(third)),
            ]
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

macro_rules! shortwise {
    ($($name:ident: $instruction:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self {
            // SAFETY: `self` proves that the CPU has AVX2.
            Self(unsafe { $instruction(self.0, other.0) })
        }
    )*};
}

impl Shorts for Avx2Shorts {
    shortwise! {
        add: _mm256_add_epi16,
        sub: _mm256_sub_epi16,
        mul: _mm256_mullo_epi16,
        and: _mm256_and_si256,
        or: _mm256_or_si256,
        xor: _mm256_xor_si256,
        min: _mm256_min_epu16,
        saturating_add: _mm256_adds_epu16,
        saturating_sub: _mm256_subs_epu16,
        equals: _mm256_cmpeq_epi16,
    }

    /// The intrinsic is defined by widening, and in a loop the compiler fails to narrow it again,
    /// which takes eight instructions for this one.
    #[inline(always)]
    fn mul_high(self, other: Self) -> Self {
        #[target_feature(enable = "avx2")]
        #[inline]
        fn vpmulhuw(a: __m256i, b: __m256i) -> __m256i {
            let product;
            // SAFETY: the instruction is AVX2's, and touches only these registers.
            unsafe {
                std::arch::asm!(
                    "vpmulhuw {}, {}, {}", lateout(ymm_reg) product, in(ymm_reg) a, in(ymm_reg) b,
                    options(pure, nomem, nostack, preserves_flags),
                );
            }
            product
        }
        // SAFETY: `self` proves that the CPU has AVX2.
        Self(unsafe { vpmulhuw(self.0, other.0) })
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        Self(cast([value as u16; SHORTS]))
    }

    #[inline(always)]
    fn to_array(self) -> [u16; SHORTS] {
        cast(self.0)
    }
}
