//! The sketch under more traffic than a capture in a test could hold.

use std::sync::Arc;

use sketch::Count;
use sketch::counting::{Counting, Target};
use sketch::cpu::CpuPool;
use sketch::hash::Address;
use sketch::layout::Layout;
use sketch::threads::ThreadPlan;

use super::*;
use crate::channel;
use crate::channel::{BatchReceiver, WhenFull};
use crate::config::Config;
use crate::dataplane::{ClassifierUpdates, Meter};
use crate::engine;
use crate::source::generator::Workload;
use crate::stats::Stats;
use crate::support::time::Slice;

fn error(count: Count, truth: u32) -> f64 {
    (count.count as f64 / f64::from(truth) - 1.0).abs()
}

fn holds(count: Count, truth: u32) -> bool {
    count.high.is_some_and(|high| (count.low..=high).contains(&truth.into()))
}

/// Writes the items of pairs, which are each a host and a peer.
fn write_pairs(pool: &mut CpuPool, hasher: &Hasher, pairs: impl Iterator<Item = (u32, u32)>) {
    let mut items = Vec::new();
    for (host, peer) in pairs {
        let pair = hasher.one_pair(host.into(), peer.into());
        items.push(pair.item());
        hasher.upper_items(&pair, |item| items.push(item));
    }
    pool.write(&items);
}

#[test]
fn inside_a_sweep_of_600_million_pairs_large_hosts_have_real_counts() {
    const LARGE: u32 = 50;
    const PEERS: u32 = 600_000;
    const SWEEP_A_SLICE: u32 = 2_000_000;
    const FIRST_SWEPT: u32 = 1 << 31;
    let parameters = Parameters::USUAL;
    let hashers = Hasher::all(&parameters);
    let mut pool = CpuPool::new(Layout::best_for(&parameters), Threads::ONE).unwrap();
    for slice in 0..300 {
        pool.preserve();
        let swept = slice * SWEEP_A_SLICE..(slice + 1) * SWEEP_A_SLICE;
        write_pairs(&mut pool, &hashers[0], swept.map(|host| (FIRST_SWEPT + host, 7)));
        let peers = slice * PEERS / 300..(slice + 1) * PEERS / 300;
        let pairs = (0..LARGE).flat_map(|host| peers.clone().map(move |peer| (host, peer)));
        write_pairs(&mut pool, &hashers[0], pairs);
    }

    let counting = Counting::new(&mut pool, 5, &[300], None, Threads::ONE).unwrap();
    let mut counts = |hosts: std::ops::Range<u32>| -> Vec<Count> {
        let key = |host: u32| Hasher::key_of(&hashers, Host { measure: 0, address: host.to_ip() });
        let targets: Vec<_> = hosts.map(|host| Target { key: key(host), threshold: 0 }).collect();
        counting.count(&mut pool, &targets).unwrap().into_iter().map(Option::unwrap).collect()
    };
    let large = counts(0..LARGE);
    let mean_error = large.iter().map(|&count| error(count, PEERS)).sum::<f64>() / f64::from(LARGE);
    let held = large.iter().filter(|&&count| holds(count, PEERS)).count();
    println!("the mean error is {mean_error:.3}, and {held} of {LARGE} intervals hold");
    assert!(mean_error < 0.06 && held >= 45);
    // The noise of the upper tiers must not make a large host of one that the sweep only touched.
    let swept = counts(FIRST_SWEPT..FIRST_SWEPT + 20_000);
    assert_eq!(swept.iter().find(|count| count.high.is_some() || count.count >= 100), None);
}

/// A source whose engine has time for only so many items and samples for each packet.
struct Overloaded {
    engine: Box<dyn Engine>,
    meter: Meter,
    receiver: BatchReceiver,
    stats: Arc<Stats>,
}

impl Overloaded {
    fn new() -> Self {
        let settings =
            ["network.inside=['10.0.0.0/8']", "engine={kind='cpu',batch=1024,buffers=16}"];
        let resolved = Config::with(&settings).unwrap().resolve();
        let stats = Arc::new(Stats::default());
        let (sender, receiver) =
            channel::open("", resolved.engine.batch, 16, WhenFull::Lose, &stats).unwrap();
        let meter =
            ClassifierUpdates::new(&resolved.dataplane, resolved.sketch).meter(sender, &stats);
        let engine = engine::build(&resolved.engine, &resolved.sketch, &ThreadPlan::ALONE).unwrap();
        Self { engine, meter, receiver, stats }
    }

    fn play(&mut self, workload: &Workload, work_for_each_packet: f64) {
        let mut credit = 0.0;
        for pair in workload.pairs() {
            pair.count_in(&mut self.meter);
            credit += work_for_each_packet;
            if credit > 0.0 {
                credit = self.scan_one().map_or(0.0, |work| credit - work as f64);
            }
        }
        self.meter.begin_slice(Slice(0));
        while self.scan_one().is_some() {}
    }

    /// Gives the work that it took.
    fn scan_one(&mut self) -> Option<usize> {
        let batch = self.receiver.batches().next()?;
        let work = batch.items.len() + batch.samples.len();
        self.engine.scan(batch).unwrap();
        Some(work)
    }

    /// The count of each flood's victim, which must have been found.
    fn victims(&mut self) -> Vec<Count> {
        let query = Query {
            windows: &[300],
            threshold: &|_| 100,
            lowest_threshold: 100,
            may_rest: &|_| true,
            sampled_for: 100,
            watched: &[],
            most_hosts: usize::MAX,
        };
        let mut counts = self.engine.estimate(&query).unwrap().counts;
        counts.retain(|estimate| estimate.host.address >= 0x0AFF_0000u32.to_ip());
        counts.sort_by_key(|estimate| estimate.host);
        counts.iter().map(|estimate| estimate.count).collect()
    }
}

#[test]
fn an_engine_that_can_take_a_quarter_of_the_packets_still_counts_the_floods() {
    let workload =
        Workload { seed: 1, hosts: 200_000, floods: vec![1_000_000, 20_000], scans: vec![] };
    let mut source = Overloaded::new();
    source.play(&workload, 0.25);
    let totals = source.stats.totals();
    assert!(
        totals.counted < totals.packets / 4 && totals.counted + totals.unmeasured == totals.packets
    );
    let victims = source.victims();
    println!("{victims:?}");
    assert!(error(victims[0], 1_000_000) < 0.05 && holds(victims[0], 1_000_000));
    assert!(error(victims[1], 20_000) < 0.08);

    // A restart remembers that tier 0 lacks writes.
    let mut restarted = Overloaded::new();
    for section in Section::all(&Parameters::USUAL) {
        let bytes = source.engine.save(section).unwrap();
        if !bytes.is_empty() {
            restarted.engine.restore(section, &bytes, 0).unwrap();
        }
    }
    assert_eq!(restarted.victims(), victims);
}

#[test]
fn an_engine_that_keeps_up_has_nothing_shed() {
    let mut source = Overloaded::new();
    source.play(&Workload { seed: 1, hosts: 20_000, floods: vec![100_000], scans: vec![] }, 2.0);
    assert_eq!(source.stats.totals().unmeasured, 0);
}
