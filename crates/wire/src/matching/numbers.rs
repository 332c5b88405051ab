//! Sets of ports, lengths and the like.

use std::ops::RangeInclusive;

/// A set of 16-bit numbers, held as the first and the last number of each range.
///
/// The ranges are in order and no two touch, so equal sets are equal values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Numbers(Vec<(u16, u16)>);

impl Numbers {
    /// Returns the union of the ranges, which may overlap and come in any order.
    pub fn of(ranges: impl IntoIterator<Item = RangeInclusive<u16>>) -> Self {
        let mut sorted: Vec<(u16, u16)> =
            ranges.into_iter().map(RangeInclusive::into_inner).collect();
        sorted.sort_unstable();
        let mut merged: Vec<(u16, u16)> = Vec::new();
        for (first, last) in sorted {
            match merged.last_mut() {
                Some((_, end)) if first <= end.saturating_add(1) => *end = last.max(*end),
                _ => merged.push((first, last)),
            }
        }
        Self(merged)
    }

    /// Returns the set that holds only `number`.
    pub fn one(number: impl Into<u16>) -> Self {
        let number = number.into();
        Self(vec![(number, number)])
    }

    /// Returns the first and the last number of each range, in ascending order.
    pub fn ranges(&self) -> &[(u16, u16)] {
        &self.0
    }

    /// Returns every number of the set, in ascending order.
    pub fn each(&self) -> impl Iterator<Item = u16> {
        self.0.iter().flat_map(|&(first, last)| first..=last)
    }

    /// Returns the set's number if it holds exactly one.
    pub fn only(&self) -> Option<u16> {
        match self.0[..] {
            [(first, last)] if first == last => Some(first),
            _ => None,
        }
    }

    /// Returns the intersection of the two sets, or `None` if that is empty.
    pub fn in_common(&self, other: &Self) -> Option<Self> {
        let overlaps = self.0.iter().flat_map(|&(first, last)| {
            other.0.iter().map(move |&(from, to)| first.max(from)..=last.min(to))
        });
        let common = Self::of(overlaps.filter(|range| !range.is_empty()));
        (!common.0.is_empty()).then_some(common)
    }

    /// Returns whether `number` is in the set.
    #[inline]
    pub fn contains(&self, number: u16) -> bool {
        self.0.iter().any(|&(first, last)| (first..=last).contains(&number))
    }
}
