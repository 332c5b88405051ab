//! Public captures, against tshark.

use std::collections::BTreeMap;
use std::path::Path;

use crate::support::tshark::{packets, public_captures, truth};
use crate::support::{Scratch, error};

const TUNNELS: &str = "--set network.decapsulate=['gre','erspan','vxlan','geneve','gtp','ipip']";

fn replay(capture: &Path, options: &str) -> BTreeMap<(String, String), u64> {
    let rows = Scratch::new().rows(&format!("replay {} {options}", capture.display()));
    rows.into_iter().map(|row| ((row.time, row.host), row.count)).collect()
}

#[test]
fn exact_counts_equal_tsharks_at_every_slice_outer_and_inner() {
    for capture in [public_captures("traces"), public_captures("formats")].concat() {
        let packets = packets(&capture);
        for (window, tunnels) in [(300, ""), (7, ""), (7, TUNNELS)] {
            let ours = replay(
                &capture,
                &format!("--exact --min 1 --set window.slices={window} {tunnels}"),
            );
            let theirs = truth(&packets, window, !tunnels.is_empty());
            let differs = ours.iter().zip(&theirs).find(|(ours, theirs)| ours != theirs);
            assert!(ours == theirs, "{} {window} {tunnels}: {differs:?}", capture.display());
        }
    }
}

#[test]
fn the_sketch_is_within_2_5_percent_on_hosts_of_100_peers_and_more() {
    for capture in public_captures("traces") {
        let (ours, mut theirs) =
            (replay(&capture, "--min 80"), truth(&packets(&capture), 300, false));
        theirs.retain(|_, count| *count >= 100);
        let sum: f64 = theirs.iter().map(|(key, &count)| error(ours[key], count)).sum();
        println!(
            "{}: {:.2} % over {} rows",
            capture.display(),
            100.0 * sum / theirs.len() as f64,
            theirs.len()
        );
        assert!(sum <= 0.025 * theirs.len() as f64, "{}", capture.display());
    }
}
