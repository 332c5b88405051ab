//! Numbers of 16 bits side by side: half a cache line of the pool's cells.

/// Lanes in a vector of [`Shorts`].
pub const SHORTS: usize = 16;

/// Arithmetic wraps, and a comparison gives all ones or zero. [`super::Vector::shorts`] makes one.
pub trait Shorts: Copy {
    fn to_array(self) -> [u16; SHORTS];
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// The upper half of the 32-bit product.
    fn mul_high(self, other: Self) -> Self;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn equals(self, other: Self) -> Self;
    /// With both taken as signed numbers.
    fn signed_below(self, other: Self) -> Self;
    /// Stops at the largest number.
    fn saturating_add(self, other: Self) -> Self;
    /// Stops at 0.
    fn saturating_sub(self, other: Self) -> Self;
    /// Writes the lanes where `keep` holds to the start of `room`, and says how many they are.
    fn compress(self, keep: Self, room: &mut [u16; SHORTS]) -> usize;

    #[inline(always)]
    fn at_most(self, other: Self) -> Self {
        self.min(other).equals(self)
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
        signed_below: |a, b| u16::from((a as i16) < b as i16).wrapping_neg(),
        equals: |a, b| u16::from(a == b).wrapping_neg(),
    }

    fn to_array(self) -> [u16; SHORTS] {
        self
    }

    fn compress(self, keep: Self, room: &mut [u16; SHORTS]) -> usize {
        let mut kept = 0;
        for (lane, keep) in self.into_iter().zip(keep) {
            room[kept] = lane;
            kept += usize::from(keep != 0);
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::vector::{Vector, with_vectors};

    fn every_operation<S: Shorts>(a: S, b: S) -> Vec<Vec<u16>> {
        let arithmetic =
            [a.add(b), a.sub(b), a.mul(b), a.mul_high(b), a.min(b), a.saturating_add(b)];
        let logic =
            [a.and(b), a.or(b), a.xor(b), a.at_most(b), a.signed_below(b), a.saturating_sub(b)];
        let mut results: Vec<Vec<u16>> =
            arithmetic.into_iter().chain(logic).map(|lanes| lanes.to_array().into()).collect();
        let mut room = [0; SHORTS];
        let kept = a.compress(a.at_most(b), &mut room);
        results.push(room[..kept].into());
        results
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn the_widest_shorts_agree_with_plain_ones(a: [u16; SHORTS], b: [u16; SHORTS]) {
            let widest = with_vectors!(|vector| every_operation(vector.shorts(a), vector.shorts(b)));
            prop_assert_eq!(widest, every_operation(a, b));
        }
    }
}
