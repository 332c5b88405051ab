use std::collections::BTreeMap;
use std::io::Write;

use proptest::prelude::*;
use sketch::threads::ThreadPlan;

use super::*;
use crate::config::Config;
use crate::report::Report;
use crate::source;
use crate::source::generator::TrafficPair;
use crate::source::{Consumer, Outcome};

const START: i64 = 1_767_225_600;

/// One host's count at the end of each slice that has one.
struct Counts<'a>(&'a mut BTreeMap<u64, u64>);

impl Consumer for Counts<'_> {
    fn take(&mut self, report: Report) {
        self.0.extend(report.rows.first().map(|row| (row.time.unix_millis, row.count)));
    }

    fn finish(self: Box<Self>, outcome: Outcome) -> Result<()> {
        outcome.result
    }
}

/// Replays one new peer at each of these seconds, exactly.
fn counts(seconds: &[i64]) -> BTreeMap<u64, u64> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let mut bytes = bytemuck::bytes_of(&[0xA1B2_C3D4u32, 0x0004_0002, 0, 0, 65535, 1]).to_vec();
    for (peer, second) in (2..).zip(seconds) {
        bytes.extend(bytemuck::bytes_of(&[(START + second) as u32, 0, 60, 60]));
        bytes.extend(&TrafficPair { host: 1, peer, is_inbound: true }.frame()[..]);
    }
    file.write_all(&bytes).unwrap();
    let settings =
        ["report.min=1", "window.slices=30", "network.inside=['0.0.0.1']", "engine.batch=64"];
    let mut resolved = Config::with(&settings).unwrap().resolve();
    resolved.count_exactly();
    let captures = Captures::open(&[file.path().into()], resolved.report.slice_length, 2).unwrap();
    let mut counts = BTreeMap::new();
    let consumer = Counts(&mut counts);
    source::run(captures, resolved.setup(ThreadPlan::ALONE), |_, _| Ok(consumer)).unwrap();
    counts
}

/// A minute or more either way, up to years.
fn error() -> impl Strategy<Value = i64> {
    let size = prop_oneof![60..120i64, 60..100_000i64, 60..500_000_000i64];
    (size, any::<bool>()).prop_map(|(size, is_ahead)| if is_ahead { size } else { -size })
}

proptest! {
    #![proptest_config(properties::seeded(2000))]

    #[test]
    fn stray_stamps_change_no_count_by_more_than_their_number(
        steps in prop::collection::vec(prop_oneof![4 => 0..2i64, 1 => 0..6i64], 40..150),
        place in prop_oneof![Just(None), any::<prop::sample::Index>().prop_map(Some)],
        errors in prop_oneof![
            prop::collection::vec(error(), 1..=8),
            (error(), 1..=8usize).prop_map(|(error, times)| vec![error; times]),
        ],
    ) {
        let right: Vec<i64> = steps.iter().scan(0, |second, step| { *second += step; Some(*second) }).collect();
        // At the start or anywhere, with at least one packet after them.
        let first = place.map_or(0, |place| place.index(right.len() - errors.len()));
        let mut wrong = right.clone();
        wrong[first..].iter_mut().zip(&errors).for_each(|(second, error)| *second += error);

        let [right, wrong] = [counts(&right), counts(&wrong)];
        prop_assert_eq!(right.keys().last(), wrong.keys().last());
        for time in right.keys().chain(wrong.keys()) {
            let [right, wrong] = [&right, &wrong].map(|counts| counts.get(time).copied().unwrap_or(0));
            prop_assert!(right.abs_diff(wrong) <= errors.len() as u64, "{} for {}", wrong, right);
        }
    }

    #[test]
    fn true_gaps_stay_gaps(steps in prop::collection::vec(prop_oneof![0..3i64, 0..100_000i64], 1..60)) {
        let seconds: Vec<i64> = steps.iter().scan(0, |second, step| { *second += step; Some(*second) }).collect();
        let counts = counts(&seconds);
        for second in &seconds {
            let in_window = seconds.iter().filter(|&other| (second - 29..=*second).contains(other));
            prop_assert_eq!(counts[&(1000 * (START + second + 1) as u64)], in_window.count() as u64);
        }
    }
}

#[test]
fn time_goes_on_over_a_step_back_of_any_size_and_over_its_undoing() {
    for step in [20, 3600, 400_000_000] {
        for lasts_until in [100, 200] {
            let stamp =
                |second| if (50..lasts_until).contains(&second) { second - step } else { second };
            let counts = counts(&(0..200).map(stamp).collect::<Vec<_>>());
            let is_steady = counts.values().skip(30).all(|count| (29..=31).contains(count));
            assert!(is_steady && (199..=200).contains(&counts.len()), "{step}: {counts:?}");
        }
    }
}

#[test]
fn a_true_gap_long_after_a_step_back_is_a_gap() {
    let seconds = (1000..1100).chain(500..1400).chain(1800..1810);
    let counts = counts(&seconds.collect::<Vec<_>>());
    assert_eq!(counts.values().last(), Some(&10));
}
