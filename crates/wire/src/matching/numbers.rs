//! Sets of ports, lengths and the like.

use std::ops::RangeInclusive;

/// The first and the last of each range. They are in order, and no two touch, so equal sets are
/// equal values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Numbers(Vec<(u16, u16)>);

impl Numbers {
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

    pub fn one(number: impl Into<u16>) -> Self {
        let number = number.into();
        Self(vec![(number, number)])
    }

    pub fn ranges(&self) -> &[(u16, u16)] {
        &self.0
    }

    pub fn each(&self) -> impl Iterator<Item = u16> {
        self.0.iter().flat_map(|&(first, last)| first..=last)
    }

    /// The number, if it is just one.
    pub fn only(&self) -> Option<u16> {
        match self.0[..] {
            [(first, last)] if first == last => Some(first),
            _ => None,
        }
    }

    /// `None` if that is nothing.
    pub fn in_common(&self, other: &Self) -> Option<Self> {
        let overlaps = self.0.iter().flat_map(|&(first, last)| {
            other.0.iter().map(move |&(from, to)| first.max(from)..=last.min(to))
        });
        let common = Self::of(overlaps.filter(|range| !range.is_empty()));
        (!common.0.is_empty()).then_some(common)
    }

    #[inline]
    pub fn contains(&self, number: u16) -> bool {
        self.0.iter().any(|&(first, last)| (first..=last).contains(&number))
    }
}
