//! The parts together: from frames, or from a file, to rows.

use std::io::BufWriter;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::baselines::RandomAccess;
use super::rig::{LOAD, Rig};
use super::{Line, defaults, median_round, nanos};
use crate::config::{Config, Prefix};
use crate::engine;
use crate::lane::{Feeder, WhenFull, lane};
use crate::measure::{BatchSize, Classifier};
use crate::memory::Region;
use crate::packet::Link;
use crate::pipeline::{Cores, Pace, Pipeline, Plan};
use crate::sketch::hash::Address;
use crate::source::generator::{FRAME, Pair, Workload};
use crate::stats::Stats;
use crate::vector::prefetch;

/// Frames of 64 bytes in a second of 40 Gb/s.
const LINE_RATE: usize = 59_500_000;

fn frames_in_memory(pairs: impl ExactSizeIterator<Item = Pair>) -> Result<Region<[u8; 64]>> {
    let mut frames = Region::new(pairs.len(), [0; 64])?;
    frames
        .iter_mut()
        .zip(pairs)
        .for_each(|(frame, pair)| frame[..FRAME].copy_from_slice(&pair.frame()));
    Ok(frames)
}

fn feed(feeder: &mut Feeder, frames: &[[u8; 64]]) {
    // A port, too, prefetches the frames that it hands over.
    let frames = frames.iter().enumerate().map(|(index, frame)| {
        prefetch(frames, index + 128);
        &frame[..]
    });
    feeder.feed(Link::ETHERNET, frames);
}

pub fn pipeline(config: Config) -> Result<Vec<Line>> {
    const SLICES: usize = 3;
    let frames = frames_in_memory(Workload::backbone(1).pairs())?;
    let mut stores = RandomAccess::stores(1 << config.sketch.pool_bits)?;
    let (config, stats) = (Arc::new(config), Arc::new(Stats::default()));
    let (lane, inlet) = lane(
        "the frames",
        (BatchSize::new(&config), config.engine.buffers),
        WhenFull::Wait,
        &stats,
    )?;
    let mut feeder = Feeder::new(lane, Arc::new(Classifier::new(&config, false)), &stats);
    // Two cores on any machine: this thread's, which the engine shares while it waits, and one.
    let crew = engine::Crew { threads: 2, scanners: 1, ..Cores::beside_a_reader(&config)? };
    let plan = Plan::new(&config, &stats, Pace::Recorded, crew);
    let pipeline =
        Pipeline::start(plan, vec![inlet], |plan| engine::build(&plan.config, false, &plan.crew))?;

    let (mut slice, mut next) = (0, 0);
    feeder.advance(slice);
    let costs = median_round(5, || {
        let before = stores.nanos_each();
        let ours = nanos(|| {
            for _ in 0..SLICES {
                let mut left = LINE_RATE;
                while left > 0 {
                    let part = &frames[next..frames.len().min(next + left)];
                    feed(&mut feeder, part);
                    (next, left) = ((next + part.len()) % frames.len(), left - part.len());
                }
                slice += 1;
                feeder.advance(slice);
            }
            ensure!(pipeline.reports().take(SLICES).count() == SLICES, "the engine failed");
            Ok(())
        })?;
        Ok([ours / (SLICES * LINE_RATE) as f64, before.midpoint(stores.nanos_each())])
    })?;
    drop(feeder);
    pipeline.reports().for_each(drop);
    pipeline.finish()?.result?;
    ensure!(stats.totals().counted == slice * LINE_RATE as u64, "some frames went unmeasured");
    let line = Line::of_costs(
        "pipeline",
        "the backbone as frames, on two cores".into(),
        "random stores",
        costs,
        "ns",
    );
    Ok(vec![line.into_rate("M/s").with_goal(0.7)])
}

pub fn replay() -> Result<Vec<Line>> {
    let capture = tempfile::NamedTempFile::new().context("cannot make a temporary file")?;
    Workload::backbone(1)
        .write_pcap(Duration::from_secs(300), BufWriter::with_capacity(1 << 20, capture.as_file()))
        .and_then(|()| capture.as_file().sync_data())
        .context("cannot write the 1.3 GB capture; name a folder with room in TMPDIR")?;
    let seconds = |options: &[&str]| {
        let mut replay = Command::new(std::env::current_exe()?);
        replay.args(
            "replay --last --inside 10.0.0.0/8 --format jsonl --set engine.kind=cpu".split(' '),
        );
        // The sketch asks for huge pages itself; this gives them to the hash maps too.
        replay.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        let time = nanos(|| {
            let output = replay.args(options).arg(capture.path()).output()?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(())
        });
        time.map(|nanos| nanos / 1e9)
    };
    let costs = median_round(5, || Ok([seconds(&[])?, seconds(&["--exact"])?]))?;
    Ok(vec![
        Line::of_costs("replay", "the backbone capture, --last".into(), "--exact", costs, "s")
            .with_goal(4.0),
    ])
}

pub fn prefixes() -> Result<Vec<Line>> {
    let frames = frames_in_memory(Workload::backbone(1).pairs().take(LOAD))?;
    let (one, mut rng) = (defaults(&[])?, fastrand::Rng::with_seed(1));
    let mut many = one.clone();
    let prefix = |address: u32, length| Prefix(IpNet::new_assert(address.to_ip(), length).trunc());
    // Both lists lie where the traffic is, and leave nearly all of it counted.
    many.network.inside =
        (0..1 << 16).filter(|n| n % 97 != 96).map(|n| prefix(0x0A00_0000 | n << 8, 24)).collect();
    many.network.ignore =
        (0..5000).map(|_| prefix(0x8000_0000 | rng.u32(..1 << 30), rng.u8(24..=32))).collect();
    let mut rigs = [Rig::new(many)?, Rig::new(one)?];
    let costs = median_round(9, || {
        let mut costs = [0.0; 2];
        for (rig, cost) in rigs.iter_mut().zip(&mut costs) {
            *cost = nanos(|| {
                feed(&mut rig.feeder, &frames);
                Ok(())
            })? / LOAD as f64;
            rig.batches(std::iter::empty())?;
        }
        Ok(costs)
    })?;
    let case = "an lcore's work, with 65,000 inside and 5,000 ignored".into();
    Ok(vec![Line::of_costs("prefixes", case, "one prefix", costs, "ns").into_rate("M/s")])
}

pub fn load() -> Result<Vec<Line>> {
    let usual = Workload::backbone(1);
    let tenfold =
        Workload { hosts: 10 * usual.hosts, floods: usual.floods.repeat(10), ..usual.clone() };
    let nanos_each = |workload: &Workload| {
        let (mut rig, mut pairs, mut time) = (Rig::new(defaults(&[])?)?, workload.pairs(), 0.0);
        let total = pairs.len();
        for left in (1..=rig.config.window.slices as usize).rev() {
            let share = pairs.len() / left;
            let batches = rig.batches(pairs.by_ref().take(share))?;
            time += nanos(|| rig.scan(batches).and_then(|()| rig.engine.advance()))?;
        }
        time += nanos(|| rig.estimate().map(drop))?;
        anyhow::Ok(time / total as f64)
    };
    let costs = [nanos_each(&tenfold)?, nanos_each(&usual)?];
    let case = "the engine's time for each packet, at ten times the hosts and floods".into();
    Ok(vec![Line::of_costs("load", case, "the backbone", costs, "ns")])
}
