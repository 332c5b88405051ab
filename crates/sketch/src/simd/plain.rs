//! Lanes as an array: one for scalar code, and eight for a CPU without AVX2.

use super::{Lanes, Operand, SHORTS, Simd, WIDTH};

/// `N` lanes, on which every operation is a plain loop.
#[derive(Clone, Copy)]
pub struct Plain<const N: usize>(pub [u32; N]);

impl Plain<1> {
    /// Wraps one number.
    #[inline(always)]
    pub fn one(value: u32) -> Self {
        Self([value])
    }

    /// Returns the number.
    #[inline(always)]
    pub fn get(self) -> u32 {
        self.0[0]
    }
}

#[cfg(not(target_arch = "x86_64"))]
impl Plain<WIDTH> {
    /// Returns `None`: this architecture has no wider lanes.
    pub fn detect() -> Option<Self> {
        None
    }

    /// Runs `work`.
    pub fn enable<T>(self, work: impl FnOnce(Self) -> T) -> T {
        work(self)
    }
}

macro_rules! lanewise {
    ($($name:ident: $operation:expr,)*) => {$(
        #[inline(always)]
        fn $name(mut self, other: impl Operand<Self>) -> Self {
            let other = other.like(self);
            for lane in 0..N {
                self.0[lane] = $operation(self.0[lane], other.0[lane]);
            }
            self
        }
    )*};
}

impl<const N: usize> Lanes for Plain<N> {
    lanewise! {
        add: u32::wrapping_add,
        sub: u32::wrapping_sub,
        mul: u32::wrapping_mul,
        mul_high: |a, b| ((u64::from(a) * u64::from(b)) >> 32) as u32,
        and: std::ops::BitAnd::bitand,
        or: std::ops::BitOr::bitor,
        xor: std::ops::BitXor::bitxor,
        min: Ord::min,
        equals: |a, b| u32::from(a == b).wrapping_neg(),
    }

    #[inline(always)]
    fn splat(self, value: u32) -> Self {
        Self([value; N])
    }

    #[inline(always)]
    fn shl(self, bits: u32) -> Self {
        Self(self.0.map(|lane| lane << bits))
    }

    #[inline(always)]
    fn shr(self, bits: u32) -> Self {
        Self(self.0.map(|lane| lane >> bits))
    }

    #[inline(always)]
    fn look_up(self, table: &[u32; WIDTH]) -> Self {
        Self(self.0.map(|lane| table[lane as usize % WIDTH]))
    }

    #[inline(always)]
    fn swap_bytes(self) -> Self {
        Self(self.0.map(u32::swap_bytes))
    }
}

impl Simd for Plain<WIDTH> {
    type Shorts = [u16; SHORTS];

    fn shorts(self, values: [u16; SHORTS]) -> Self::Shorts {
        values
    }

    fn as_shorts(self) -> Self::Shorts {
        bytemuck::cast(self.0)
    }

    fn load(self, values: [u32; WIDTH]) -> Self {
        Self(values)
    }

    fn to_array(self) -> [u32; WIDTH] {
        self.0
    }

    fn halves(self, words: &[u64; WIDTH]) -> (Self, Self) {
        (Self(words.map(|word| word as u32)), Self(words.map(|word| (word >> 32) as u32)))
    }

    fn join(self, high: Self) -> [u64; WIDTH] {
        std::array::from_fn(|lane| u64::from(high.0[lane]) << 32 | u64::from(self.0[lane]))
    }

    fn pack(self, keep: u8) -> Self {
        let mut packed = [0; WIDTH];
        let mut kept = 0;
        for (number, lane) in self.0.into_iter().enumerate() {
            packed[kept] = lane;
            kept += usize::from(keep >> number & 1);
        }
        Self(packed)
    }

    fn top_bits(self) -> u8 {
        (0..WIDTH).fold(0, |bits, lane| bits | ((self.0[lane] >> 31) as u8) << lane)
    }

    fn shl_each(self, bits: Self) -> Self {
        Self(std::array::from_fn(|lane| self.0[lane] << bits.0[lane]))
    }

    fn running_sums(mut self) -> Self {
        for lane in 1..WIDTH {
            self.0[lane] = self.0[lane].wrapping_add(self.0[lane - 1]);
        }
        self
    }

    fn thirds(self, triples: &[[u32; 3]; WIDTH]) -> [Self; 3] {
        std::array::from_fn(|place| Self(triples.map(|triple| triple[place])))
    }

    fn least(self) -> u32 {
        self.0.into_iter().fold(u32::MAX, Ord::min)
    }
}
