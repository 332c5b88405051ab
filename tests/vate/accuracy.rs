//! The sketch against the exact count, on generated traffic.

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
    assert!(truth.len() > 5000 && found.len() as f64 >= 0.99 * truth.len() as f64);

    for (band, bound) in [
        (100..1_000, 0.025),
        (1_000..5_000, 0.025),
        (5_000..100_000, 0.025),
        (100_000..u64::MAX, 0.035),
    ] {
        let errors: Vec<f64> = found
            .iter()
            .filter(|(_, truth)| band.contains(truth))
            .map(|(row, truth)| error(row.count, *truth))
            .collect();
        let mean = errors.iter().sum::<f64>() / errors.len() as f64;
        println!("{band:?}: {:.2} % over {} hosts", 100.0 * mean, errors.len());
        assert!(mean <= bound, "{band:?}: {mean}");
    }
    let held =
        found.iter().filter(|(row, truth)| (row.low..=row.high.unwrap()).contains(truth)).count();
    let held = held as f64 / found.len() as f64;
    println!("the interval holds {:.1} %", 100.0 * held);
    assert!((0.90..=0.99).contains(&held), "{held}");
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
