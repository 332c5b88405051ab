//! The order of a report's rows: by falling count, then by host, then by window.

use std::net::IpAddr;

use sketch::{Host, MAX_MEASURES};

use crate::engine::Estimate;

/// An estimate's count, the start of its host, and its place in the list, in one number.
///
/// The scan stands still while rows are sorted, and numbers sort several times as fast as estimates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SortKey(u128);

impl SortKey {
    fn new(estimate: &Estimate, place: u32) -> Self {
        let falling_count = u128::from(u64::MAX - estimate.count.count);
        Self(falling_count << 64 | u128::from(start_of(estimate.host)) << 32 | u128::from(place))
    }

    fn place(self) -> usize {
        self.0 as u32 as usize
    }

    /// Whether only the places tell the two apart.
    fn ties_with(&self, other: &Self) -> bool {
        self.0 >> 32 == other.0 >> 32
    }
}

/// The measure, the family and the address's first bits. It sorts as hosts do, but near ones can tie.
fn start_of(host: Host) -> u32 {
    const ADDRESS_BITS: u32 = 27;
    const { assert!(MAX_MEASURES <= 1 << (31 - ADDRESS_BITS)) };
    let (family, first_word) = match host.address {
        IpAddr::V4(address) => (0, address.to_bits()),
        IpAddr::V6(address) => (1, (address.to_bits() >> 96) as u32),
    };
    let kind = 2 * u32::from(host.measure) + family;
    kind << ADDRESS_BITS | first_word >> (32 - ADDRESS_BITS)
}

pub fn in_order(estimates: &[Estimate]) -> impl Iterator<Item = &Estimate> {
    let numbered = estimates.iter().zip(0..);
    let mut keys: Vec<_> =
        numbered.map(|(estimate, place)| SortKey::new(estimate, place)).collect();
    keys.sort_unstable();
    for tied in keys.chunk_by_mut(SortKey::ties_with) {
        tied.sort_unstable_by_key(|key| {
            let estimate = &estimates[key.place()];
            (estimate.host, estimate.window)
        });
    }
    keys.into_iter().map(|key| &estimates[key.place()])
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use proptest::prelude::*;
    use sketch::hash::Address;

    use super::*;

    fn any_estimate() -> impl Strategy<Value = Estimate> {
        let address = prop_oneof![
            any::<IpAddr>(),
            (0..64u32).prop_map(Address::to_ip),
            (0..64u128).prop_map(Address::to_ip),
        ];
        let count = prop_oneof![0..3u64, any::<u64>()];
        (0..MAX_MEASURES as u8, address, 1..4u32, count).prop_map(
            |(measure, address, window, count)| Estimate {
                host: Host { measure, address },
                window,
                count: sketch::exact_count(count),
            },
        )
    }

    proptest! {
        #![proptest_config(properties::seeded(50))]

        #[test]
        fn the_order_is_that_of_a_plain_sort(estimates in prop::collection::vec(any_estimate(), 0..2000)) {
            let fields = |e: &Estimate| (Reverse(e.count.count), e.host, e.window);
            let mut expected: Vec<_> = estimates.iter().map(fields).collect();
            expected.sort();
            prop_assert_eq!(in_order(&estimates).map(fields).collect::<Vec<_>>(), expected);
        }
    }
}
