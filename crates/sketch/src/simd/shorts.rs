//! Numbers of 16 bits side by side: half a cache line of the pool's cells.

/// How many lanes a [`Shorts`] has.
pub const SHORTS: usize = 16;

/// Sixteen lanes. Arithmetic wraps, and a comparison gives all ones or zero. [`super::Simd::shorts`] makes one.
pub trait Shorts: Copy {
    /// Returns the low 16 bits of `value` in every lane.
    fn splat(self, value: u32) -> Self;
    /// Returns the lanes' numbers.
    fn to_array(self) -> [u16; SHORTS];
    /// Adds lane by lane.
    fn add(self, other: Self) -> Self;
    /// Subtracts lane by lane.
    fn sub(self, other: Self) -> Self;
    /// Returns the lower half of the product.
    fn mul(self, other: Self) -> Self;
    /// Returns the upper half of the 32-bit product.
    fn mul_high(self, other: Self) -> Self;
    /// Returns the bitwise AND.
    fn and(self, other: Self) -> Self;
    /// Returns the bitwise OR.
    fn or(self, other: Self) -> Self;
    /// Returns the bitwise XOR.
    fn xor(self, other: Self) -> Self;
    /// Returns the smaller number in each lane.
    fn min(self, other: Self) -> Self;
    /// Compares for equality.
    fn equals(self, other: Self) -> Self;
    /// Adds, and stops at the largest number.
    fn saturating_add(self, other: Self) -> Self;
    /// Subtracts, and stops at 0.
    fn saturating_sub(self, other: Self) -> Self;

    /// Returns 1 where this is the smaller, and 0 elsewhere.
    #[inline(always)]
    fn one_if_below(self, other: Self) -> Self {
        other.saturating_sub(self).min(self.splat(1))
    }

    /// Returns the sum of all lanes.
    #[inline(always)]
    fn sum(self) -> u32 {
        self.to_array().into_iter().map(u32::from).sum()
    }
}

macro_rules! lanewise {
    ($($name:ident: $operation:expr,)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self {
            std::array::from_fn(|lane| $operation(self[lane], other[lane]))
        }
    )*};
}

/// For a CPU without AVX2.
impl Shorts for [u16; SHORTS] {
    lanewise! {
        add: u16::wrapping_add,
        sub: u16::wrapping_sub,
        mul: u16::wrapping_mul,
        mul_high: |a, b| ((u32::from(a) * u32::from(b)) >> 16) as u16,
        and: std::ops::BitAnd::bitand,
        or: std::ops::BitOr::bitor,
        xor: std::ops::BitXor::bitxor,
        min: Ord::min,
        saturating_add: u16::saturating_add,
        saturating_sub: u16::saturating_sub,
        equals: |a, b| u16::from(a == b).wrapping_neg(),
    }

    fn splat(self, value: u32) -> Self {
        [value as u16; SHORTS]
    }

    fn to_array(self) -> [u16; SHORTS] {
        self
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::simd::{Simd, with_simd};

    fn every_operation<S: Shorts>(a: S, b: S) -> Vec<Vec<u16>> {
        let arithmetic =
            [a.add(b), a.sub(b), a.mul(b), a.mul_high(b), a.min(b), a.saturating_add(b)];
        let logic = [
            a.and(b),
            a.or(b),
            a.xor(b),
            a.min(b).equals(a),
            a.saturating_sub(b),
            a.splat(b.sum()),
        ];
        arithmetic.into_iter().chain(logic).map(|lanes| lanes.to_array().into()).collect()
    }

    proptest! {
        #![proptest_config(properties::seeded(2000))]

        #[test]
        fn the_widest_shorts_agree_with_plain_ones(a: [u16; SHORTS], b: [u16; SHORTS]) {
            let widest = with_simd!(|simd| every_operation(simd.shorts(a), simd.shorts(b)));
            prop_assert_eq!(widest, every_operation(a, b));
        }
    }
}
