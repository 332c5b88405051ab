//! Appending vectors to lists, with no check of the bounds left at run time.

use super::{Simd, WIDTH};

/// The end of some lists that grow side by side, by up to a vector at a time.
///
/// It checks for room as if every lane had been kept. In an unrolled loop the compiler knows that
/// figure, and so drops the check.
#[derive(Default)]
pub struct ListEnd {
    length: usize,
    /// Never less than `length`.
    most_length: usize,
}

impl ListEnd {
    #[inline(always)]
    pub fn length(&self) -> usize {
        self.length
    }

    /// Writes all the lanes behind the end.
    #[inline(always)]
    pub fn write(&self, lanes: impl Simd, list: &mut [u32]) {
        assert!(self.most_length + WIDTH <= list.len(), "room for a whole vector");
        // SAFETY: `length` is at most `most_length`, behind which the list has room.
        let room = unsafe { list.get_unchecked_mut(self.length..self.length + WIDTH) };
        room.copy_from_slice(&lanes.to_array());
    }

    /// Moves on by the lanes that [`Simd::without`] keeps.
    #[inline(always)]
    pub fn advance(&mut self, drop: impl Simd) {
        self.length += drop.count_clear();
        self.most_length += WIDTH;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Lanes, Plain};

    fn odd_numbers(vectors: u32, list: &mut [u32]) -> usize {
        let mut end = ListEnd::default();
        for number in 0..vectors {
            let lanes = Plain([0; WIDTH]).numbered().add(number * WIDTH as u32);
            let is_even = lanes.and(1).equals(0);
            end.write(lanes.without(is_even), list);
            end.advance(is_even);
        }
        end.length()
    }

    #[test]
    fn the_kept_lanes_follow_each_other() {
        let mut list = [0; 2 * WIDTH];
        let length = odd_numbers(2, &mut list);
        assert_eq!(list[..length], [1, 3, 5, 7, 9, 11, 13, 15]);
    }

    #[test]
    #[should_panic = "room for a whole vector"]
    fn a_list_needs_room_for_every_lane() {
        odd_numbers(2, &mut [0; 2 * WIDTH - 1]);
    }
}
