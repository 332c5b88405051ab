use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::channel::{PackedHost, Volume};

const WINDOWS: [u32; 2] = [1, 5];

fn rates(room: Room) -> Rates {
    let parameters = Parameters {
        units: vec![Unit::PacketsPerSecond],
        slices: 5,
        slice_length: SliceLength(Duration::from_secs(1)),
        is_exact: false,
    };
    Rates::with_room(&parameters, room)
}

fn host(number: u32) -> Host {
    Host { measure: 0, address: std::net::Ipv4Addr::from_bits(number).into() }
}

fn packets(number: u32, packets: f64, variance: f64) -> [HostVolume; 1] {
    let volume = Volume { packets, bytes: 0.0, variance };
    [HostVolume { host: PackedHost::new(host(number)), volume }]
}

proptest! {
    #![proptest_config(properties::seeded(200))]

    #[test]
    fn in_little_room_every_interval_holds_the_truth_and_a_heavy_host_is_found(seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rates = rates(Room { hosts_in_slice: 32, entries: 40 });
        let mut slices: Vec<BTreeMap<Host, u64>> = Vec::new();
        let everyone: Vec<Host> = (0..200).map(host).collect();
        for _ in 0..12 {
            let slice = slices.push_mut(BTreeMap::new());
            for _ in 0..random.u32(100..600) {
                let number = if random.u8(..4) == 0 { 0 } else { random.u32(1..200) };
                rates.add(&packets(number, 5.0, 0.0), 0);
                *slice.entry(host(number)).or_default() += 5;
            }
            let estimates = rates.estimate(&WINDOWS, |_| u64::MAX, &everyone);
            prop_assert_eq!(estimates.len(), 400);
            for Estimate { host, window, count } in estimates {
                let in_window = slices.iter().rev().take(window as usize);
                let truth = in_window.filter_map(|slice| slice.get(&host)).sum::<u64>() / u64::from(window);
                prop_assert!((count.low..=count.high.unwrap()).contains(&truth), "{truth} {count:?}");
            }
            let heavy = slices.last().unwrap()[&host(0)];
            let found = rates.estimate(&[1], |_| heavy / 2, &[]);
            prop_assert_eq!(found.iter().map(|own| own.host).collect::<Vec<_>>(), [host(0)]);
            rates.preserve();
        }
    }
}

#[test]
fn the_interval_of_a_sample_holds_19_times_in_20_however_few_packets_it_has() {
    let mut random = fastrand::Rng::with_seed(1);
    for truth in [30, 300, 30_000] {
        let mut holds = || {
            let mut rates = rates(Room::USUAL);
            rates.add(&packets(9, 100.0, 9900.0), 0);
            for _ in (0..truth).filter(|_| random.u32(..100) == 0) {
                rates.add(&packets(1, 100.0, 9900.0), 0);
            }
            let count = rates.estimate(&[1], |_| u64::MAX, &[host(1)])[0].count;
            (count.low..=count.high.unwrap()).contains(&truth)
        };
        let held = (0..1000).filter(|_| holds()).count();
        assert!((925..985).contains(&held), "{held} of 1,000 for {truth}");
    }
}

#[test]
fn late_volumes_count_in_their_own_slice_and_a_restart_keeps_the_closed_slices() {
    let counts = |rates: &mut Rates| -> Vec<u64> {
        let estimates = rates.estimate(&WINDOWS, |_| u64::MAX, &[host(1)]);
        estimates.iter().map(|own| own.count.count).collect()
    };
    let mut before = rates(Room::USUAL);
    (0..4).for_each(|_| before.preserve());
    for (age, amount) in [(0, 5.0), (1, 50.0), (4, 500.0), (5, 5000.0)] {
        before.add(&packets(1, amount, 0.0), age);
    }
    assert_eq!(counts(&mut before), [5, 111]);
    for (open, expected) in [(100, [0, 110]), (101, [0, 10]), (104, [0, 0])] {
        let mut after = rates(Room::USUAL);
        for saved in before.save(Slice(100)) {
            after.restore(&saved.to_bytes(), Slice(open));
        }
        assert_eq!(counts(&mut after), expected);
    }
}

#[test]
fn a_late_edges_volume_and_a_timely_ones_reach_the_least_together() {
    let mut rates = rates(Room::USUAL);
    for _ in 0..5 {
        rates.add(&packets(1, 600.0, 0.0), 0);
        rates.preserve();
        rates.add(&packets(1, 600.0, 0.0), 1);
    }
    rates.add(&packets(1, 600.0, 0.0), 0);
    let counts: Vec<u64> =
        rates.estimate(&[5], |_| 1000, &[]).iter().map(|own| own.count.count).collect();
    assert_eq!(counts, [1080]);
}
