//! The sketch against the exact count, on generated traffic.

use std::collections::BTreeMap;

use crate::support::{Row, Scratch, counts, error};

pub fn replay_generated(traffic: &str, options: &str) -> (Vec<Row>, String) {
    let script = format!(
        "$VATE gen {traffic} | $VATE replay - --inside 10.0.0.0/8 --format jsonl {options}"
    );
    let outcome = Scratch::new().shell(&script);
    (outcome.rows(), outcome.err)
}

#[test]
fn the_backbone_is_counted_within_its_bounds() {
    let truth = counts(&replay_generated("", "--last --exact").0);
    let rows = replay_generated("", "--last --min 80").0;
    let found: Vec<_> = rows.iter().filter_map(|row| Some((row, *truth.get(&row.host)?))).collect();
    println!("found {} of {}", found.len(), truth.len());
    assert!(truth.len() > 5000 && found.len() == truth.len());

    // The README says: under 2 % at every size.
    for band in [100..1_000, 1_000..5_000, 5_000..100_000, 100_000..u64::MAX] {
        let errors: Vec<f64> = found
            .iter()
            .filter(|(_, truth)| band.contains(truth))
            .map(|(row, truth)| error(row.count, *truth))
            .collect();
        let mean = errors.iter().sum::<f64>() / errors.len() as f64;
        println!("{band:?}: {:.2} % over {} hosts", 100.0 * mean, errors.len());
        assert!(mean < 0.02, "{band:?}: {mean}");
    }
    let held =
        found.iter().filter(|(row, truth)| (row.low..=row.high.unwrap()).contains(truth)).count();
    let held = held as f64 / found.len() as f64;
    println!("the interval holds {:.1} %", 100.0 * held);
    assert!((0.94..=0.98).contains(&held), "{held}");
}

#[test]
fn few_hosts_near_the_threshold_are_lost_before_they_are_counted() {
    // At --min 50 the sieve passes all of them.
    let counted = counts(&replay_generated("", "--last --min 50").0);
    let found = counts(&replay_generated("", "--last").0);
    for (band, most) in [(100..105, 0.016), (100..125, 0.005), (125..u64::MAX, 0.0002)] {
        let hosts: Vec<_> = counted.iter().filter(|(_, count)| band.contains(*count)).collect();
        let lost = hosts.iter().filter(|(host, _)| !found.contains_key(*host)).count();
        println!("{band:?}: {lost} of {} are lost", hosts.len());
        assert!(lost as f64 <= most * hosts.len() as f64);
    }
}

#[test]
fn the_interval_of_a_small_count_has_a_width_and_holds_the_truth() {
    let traffic = "--hosts 30000 --duration 3s";
    let truth = counts(&replay_generated(traffic, "--last --min 1 --exact").0);
    let rows = replay_generated(traffic, "--last --min 1").0;
    assert!(rows.len() > 29_000 && rows.iter().all(|row| row.high > Some(row.low)));
    let held = rows.iter().filter(|row| (row.low..=row.high.unwrap()).contains(&truth[&row.host]));
    assert!(held.count() as f64 > 0.95 * rows.len() as f64);
}

#[test]
fn mixed_frames_under_four_measures_are_counted_as_the_exact_engine_counts_them() {
    let measures = "{count='sources'},{count='flows'},{host_prefix={v4=24,v6=48}},{count='destinations',hosts='outside'}";
    let options = format!("--last --inside 2001:db8::/32 --set \"measure=[{measures}]\"");
    let rows = |more: &str| {
        let rows =
            replay_generated("--mixed --hosts 9000 --flood 90000", &format!("{options} {more}")).0;
        rows.into_iter().map(|row| ((row.measure, row.host), row.count)).collect::<BTreeMap<_, _>>()
    };
    let truth = rows("--exact --min 200");
    let sketch = rows("");
    let sources_of = |host: &str| truth[&("sources".into(), host.into())];
    assert_eq!(sources_of("10.255.0.1") + sources_of("2001:db8:ff00:100::1"), 90_000);
    assert!(truth.len() > 60 && truth.iter().all(|(key, &peers)| error(sketch[key], peers) < 0.08));
}

#[test]
fn several_windows_slide_over_many_turns_of_the_clock() {
    let (traffic, windows) = (
        "--flood 300000 --scan 20000 --duration 70s",
        "--set window.slices=7 --set report.windows=[1,3,7]",
    );
    let (exact, sketch) = (
        replay_generated(traffic, &format!("{windows} --exact")).0,
        replay_generated(traffic, windows).0,
    );
    assert_eq!((exact.len(), sketch.len()), (70 * 3 * 2, 70 * 3 * 2));
    for truth in &exact {
        let same = |row: &&Row| {
            (&row.time, &row.host, row.window) == (&truth.time, &truth.host, truth.window)
        };
        assert!(error(sketch.iter().find(same).unwrap().count, truth.count) < 0.08, "{truth:?}");
    }
}

#[test]
fn results_depend_on_neither_threads_nor_batches() {
    let rows = |options| replay_generated("--hosts 100000 --flood 200000 --duration 4s", options).0;
    let alone = rows("--set engine.threads=1");
    assert!(alone.len() > 1000);
    assert_eq!(alone, rows("--set engine.threads=3"));
    assert_eq!(alone, rows("--set engine.batch=100 --set engine.buffers=2"));
}

#[test]
fn the_shortest_and_the_longest_k_both_count() {
    for k in [1, 32767] {
        let rows =
            replay_generated("--flood 9000 --duration 1s", &format!("--set window.slices={k}")).0;
        assert!(rows.len() == 1 && error(rows[0].count, 9000) < 0.05, "{rows:?}");
    }
}

#[test]
fn without_tiers_a_flood_gives_a_lower_bound() {
    let rows =
        replay_generated("--flood 500000", "--last --set sketch.tags=false --set sketch.tiers=1").0;
    let ceiling = 4096.0 * 4096f64.ln();
    assert!(error(rows[0].count, ceiling as u64) < 0.001 && rows[0].high.is_none(), "{rows:?}");
}

#[test]
fn the_papers_three_counters_and_the_tuned_engine_give_identical_estimates() {
    let rows = |sketch| {
        let options = format!(
            "--min 30 --set window.slices=7 --set report.windows=[2,7] --set sketch.pool_bits=18 --set sketch.{sketch}"
        );
        replay_generated("--hosts 60000 --flood 300000 --duration 45s", &options).0
    };
    let tuned = rows("tags=false --set sketch.tiers=1");
    assert!(tuned.len() > 1000);
    for sketch in ["counter=at", "counter=at --set sketch.blocks=even", "counter=dr", "counter=ts"]
    {
        assert!(rows(sketch) == tuned, "{sketch}");
    }
}
