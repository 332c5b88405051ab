use proptest::prelude::*;

use super::*;
use crate::Parameters;
use crate::item::{HostKey, Item};
use crate::survey::{Cohort, read_cohorts};
use crate::threads::ThreadPlan;

/// Small enough for collisions, and with 333 slots large enough for regions.
fn pool(k: u32, slots: u32, tags: bool, threads: usize) -> CpuPool {
    let tags = if tags { Parameters::tags_for(k) } else { 1 };
    let parameters = Parameters { pool_bits: 17, slices: k, slots, tags, ..Parameters::USUAL };
    let threads =
        Threads::start(&ThreadPlan { threads, scanners: threads, cores: Vec::new() }).unwrap();
    CpuPool::new(Layout::best_for(&parameters), threads).unwrap()
}

fn any_slots() -> impl Strategy<Value = u32> {
    prop_oneof![Just(4096), Just(333), 64..4096u32, 4097..13_108u32]
}

/// Of a few hosts, so that their cells collide.
fn items(rng: &mut fastrand::Rng, slots: u32, most: usize) -> Vec<Item> {
    let item = |rng: &mut fastrand::Rng| {
        rng.u64(1..20).wrapping_mul(0x9E37_79B9_7F4B_0000) | rng.u64(..5 * u64::from(slots))
    };
    (0..rng.usize(..most)).map(|_| Item(item(rng))).collect()
}

proptest! {
    #![proptest_config(properties::seeded(48))]

    #[test]
    fn the_pool_depends_on_neither_order_nor_threads(
        k in 1..12u32, slots in any_slots(), tags: bool, threads in 2..6usize, seed: u64,
    ) {
        let [mut one, mut other] = [1, threads].map(|threads| pool(k, slots, tags, threads));
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..5 * k {
            let mut items = items(&mut rng, slots, 20_000);
            one.write(&items);
            rng.shuffle(&mut items);
            items.chunks(rng.usize(1..10_000)).for_each(|batch| other.write(batch));
            prop_assert!(one.cells[..] == other.cells[..]);
            one.preserve();
            other.preserve();
        }
    }

    #[test]
    fn a_survey_agrees_with_plain_timestamps(
        k in prop_oneof![1..700u32, Just(8191)], slots in any_slots(), tags: bool, tier in 0..5u32,
        threads in 1..3usize, seed: u64,
    ) {
        let mut pool = pool(k, slots, tags, threads);
        let mut rng = fastrand::Rng::with_seed(seed);
        let layout = pool.layout;
        let last = rng.u32(..5 * k);
        let mut plain = vec![None; layout.cells()];
        for slice in 0..=last {
            pool.preserve();
            let items = items(&mut rng, slots, 200_000 / k as usize);
            pool.write(&items);
            for place in items.into_iter().map(|item| layout.placement.place(item)) {
                let cell = &mut plain[place.cell as usize];
                *cell = (*cell).max(Some((slice, layout.tags() - place.rank)));
            }
        }
        let windows = [rng.u32(1..=k), k];
        let inactive = plain.iter().filter(|cell| cell.is_none_or(|(set, _)| last - set >= windows[0]));
        let counted = pool.count_inactive(0..plain.len(), layout.depth(windows[0])).unwrap();
        prop_assert_eq!(counted, inactive.count());

        let keys = (1..40u64).map(|host| host.wrapping_mul(0x9E37_79B9_7F4B_0000));
        let probes: Vec<_> = keys.map(|key| Probe::new(HostKey::in_word(key).item(tier * slots), slots)).collect();
        for (probe, got) in probes.iter().zip(pool.survey(&probes, &windows).unwrap().chunks(2)) {
            let mut by_age = vec![Cohort::default(); last as usize + k as usize];
            for place in (0..slots).map(|slot| layout.placement.place(Item(probe.item.0 + u64::from(slot)))) {
                let Some((set, tag)) = plain[place.cell as usize] else { continue };
                let cohort = &mut by_age[(last - set) as usize];
                match tag.cmp(&(layout.tags() - place.rank)) {
                    std::cmp::Ordering::Greater => cohort.hidden += 1,
                    std::cmp::Ordering::Equal => cohort.hits += 1,
                    std::cmp::Ordering::Less => cohort.passed += 1,
                }
            }
            let mut expected = [Reading::SKIPPED; 2];
            read_cohorts(slots, &by_age, &windows, &mut expected);
            prop_assert_eq!(got, &expected[..]);
        }
    }
}
