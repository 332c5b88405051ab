//! The parts together: from frames, or from a file, to rows.

use std::io::BufWriter;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::baselines::RandomAccess;
use super::harness::{Harness, LOAD};
use super::{Comparison, defaults, median_round, nanos};
use crate::channel::{BatchSize, WhenFull, lane};
use crate::config::Config;
use crate::daemon::Cores;
use crate::dataplane::{Classifier, Meter};
use crate::engine;
use crate::memory::HugeArray;
use crate::pipeline::{Pace, Pipeline, Plan};
use crate::sketch::cpu::ThreadPlan;
use crate::sketch::hash::Address;
use crate::source::generator::{Mix, TrafficPair, Workload};
use crate::stats::Stats;
use crate::values::Prefix;
use crate::vector::prefetch;
use crate::wire::packet::LinkType;

/// Frames of 64 bytes in a second of 40 Gb/s.
const LINE_RATE: usize = 59_500_000;

fn frames_in_memory(
    pairs: impl ExactSizeIterator<Item = TrafficPair>,
    mix: Mix,
) -> Result<HugeArray<[u8; 64]>> {
    let mut frames = HugeArray::new(pairs.len(), [0; 64])?;
    for (room, pair) in frames.iter_mut().zip(pairs) {
        let frame = pair.frame_in(mix);
        room[..frame.len()].copy_from_slice(&frame);
    }
    Ok(frames)
}

fn feed(meter: &mut Meter, frames: &[[u8; 64]]) {
    // A port, too, prefetches the frames that it hands over.
    let frames = frames.iter().enumerate().map(|(index, frame)| {
        prefetch(frames, index + 128);
        &frame[..]
    });
    meter.feed(LinkType::ETHERNET, frames);
}

/// The whole pipeline on two cores, fed with the backbone's frames over and over.
struct LoopedBackbone {
    frames: HugeArray<[u8; 64]>,
    next_frame: usize,
    slice: u64,
    meter: Meter,
    pipeline: Pipeline,
    stats: Arc<Stats>,
}

impl LoopedBackbone {
    fn start(config: &Arc<Config>, mix: Mix) -> Result<Self> {
        let frames = frames_in_memory(Workload::backbone(1).pairs(), mix)?;
        let stats = Arc::new(Stats::default());
        let buffers = (BatchSize::new(config), config.engine.buffers);
        let (lane, inlet) = lane("the frames", buffers, WhenFull::Wait, &stats)?;
        let mut meter = Meter::new(lane, Arc::new(Classifier::new(config, false)), &stats);
        // Two cores on any machine: this thread's, which the engine shares while it waits, and one.
        let thread_plan = ThreadPlan { threads: 2, scanners: 1, ..Cores::beside_a_reader(config)? };
        let plan = Plan::new(config, &stats, Pace::Recorded, thread_plan);
        let pipeline = Pipeline::start(plan, vec![inlet], |plan| {
            engine::build(&plan.config, false, &plan.thread_plan)
        })?;
        meter.begin_slice(0);
        Ok(Self { frames, next_frame: 0, slice: 0, meter, pipeline, stats })
    }

    /// Feeds a few seconds of line rate, and waits for their reports.
    fn nanos_each(&mut self) -> Result<f64> {
        const SLICES: usize = 3;
        let time = nanos(|| {
            for _ in 0..SLICES {
                self.feed_slice();
            }
            ensure!(self.pipeline.reports().take(SLICES).count() == SLICES, "the engine failed");
            Ok(())
        })?;
        Ok(time / (SLICES * LINE_RATE) as f64)
    }

    fn feed_slice(&mut self) {
        let mut left = LINE_RATE;
        while left > 0 {
            let end = self.frames.len().min(self.next_frame + left);
            feed(&mut self.meter, &self.frames[self.next_frame..end]);
            left -= end - self.next_frame;
            self.next_frame = end % self.frames.len();
        }
        self.slice += 1;
        self.meter.begin_slice(self.slice);
    }

    fn finish(self) -> Result<()> {
        drop(self.meter);
        self.pipeline.reports().for_each(drop);
        self.pipeline.finish()?.result?;
        let fed = self.slice * LINE_RATE as u64;
        ensure!(self.stats.totals().counted == fed, "some frames went unmeasured");
        Ok(())
    }
}

pub fn pipeline(config: Config) -> Result<Vec<Comparison>> {
    let mut stores = RandomAccess::stores(1 << config.sketch.pool_bits)?;
    let config = Arc::new(config);
    // A million hosts that all come back several times a second crowd the table of candidates. That
    // is part of the work to be measured, and the warning would only puzzle.
    let log_level = log::max_level();
    log::set_max_level(log_level.min(log::LevelFilter::Error));
    let mut plain = LoopedBackbone::start(&config, Mix::Ipv4)?;
    let against_stores = median_round(5, || {
        let before = stores.nanos_each();
        Ok([plain.nanos_each()?, before.midpoint(stores.nanos_each())])
    })?;
    let mut mixed = LoopedBackbone::start(&config, Mix::Thirds)?;
    let against_plain = median_round(5, || Ok([mixed.nanos_each()?, plain.nanos_each()?]))?;
    plain.finish()?;
    mixed.finish()?;
    log::set_max_level(log_level);

    let line = |name, case: &str, baseline, costs| {
        Comparison::of_costs(name, case.into(), baseline, costs, "ns")
            .into_rate("M/s")
            .with_goal(0.7)
    };
    Ok(vec![
        line("pipeline", "the backbone as frames, on two cores", "random stores", against_stores),
        line("pipeline-mixed", "IPv4, tagged and IPv6 in thirds", "plain IPv4", against_plain),
    ])
}

pub fn replay() -> Result<Vec<Comparison>> {
    let capture = tempfile::NamedTempFile::new().context("cannot make a temporary file")?;
    let file = BufWriter::with_capacity(1 << 20, capture.as_file());
    Workload::backbone(1)
        .write_pcap(Duration::from_secs(300), Mix::Ipv4, file)
        .and_then(|()| capture.as_file().sync_data())
        .context("cannot write the 1.3 GB capture; name a folder with room in TMPDIR")?;
    let seconds = |options: &str| {
        let mut replay = Command::new(std::env::current_exe()?);
        replay.args("replay --inside 10.0.0.0/8 --format jsonl --set engine.kind=cpu".split(' '));
        replay.args(options.split_whitespace()).arg(capture.path()).stdout(Stdio::null());
        // The sketch asks for huge pages itself; this gives them to the hash maps too.
        replay.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        let time = nanos(|| {
            let output = replay.output()?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(())
        });
        time.map(|nanos| nanos / 1e9)
    };
    let line = |name, case: &str, options| {
        let exact = format!("{options} --exact");
        let costs = median_round(5, || Ok([seconds(options)?, seconds(&exact)?]))?;
        anyhow::Ok(Comparison::of_costs(name, case.into(), "--exact", costs, "s"))
    };
    Ok(vec![
        line("replay", "the backbone capture, --last", "--last")?.with_goal(7.0),
        line("replay-every-slice", "the backbone capture, 300 reports", "")?.with_goal(2.0),
    ])
}

pub fn prefixes() -> Result<Vec<Comparison>> {
    let frames = frames_in_memory(Workload::backbone(1).pairs().take(LOAD), Mix::Ipv4)?;
    let (one, mut rng) = (defaults(&[])?, fastrand::Rng::with_seed(1));
    let mut many = one.clone();
    let prefix = |address: u32, length| Prefix(IpNet::new_assert(address.to_ip(), length).trunc());
    // Both lists lie where the traffic is, and leave nearly all of it counted.
    many.network.inside =
        (0..1 << 16).filter(|n| n % 97 != 96).map(|n| prefix(0x0A00_0000 | n << 8, 24)).collect();
    many.network.ignore =
        (0..5000).map(|_| prefix(0x8000_0000 | rng.u32(..1 << 30), rng.u8(24..=32))).collect();
    let mut harnesses = [Harness::new(many)?, Harness::new(one)?];
    let costs = median_round(9, || {
        let mut costs = [0.0; 2];
        for (harness, cost) in harnesses.iter_mut().zip(&mut costs) {
            *cost = nanos(|| {
                feed(&mut harness.meter, &frames);
                Ok(())
            })? / LOAD as f64;
            harness.batches(std::iter::empty())?;
        }
        Ok(costs)
    })?;
    let case = "an lcore's work, with 65,000 inside and 5,000 ignored".into();
    Ok(vec![Comparison::of_costs("prefixes", case, "one prefix", costs, "ns").into_rate("M/s")])
}

pub fn load() -> Result<Vec<Comparison>> {
    let usual = Workload::backbone(1);
    let tenfold =
        Workload { hosts: 10 * usual.hosts, floods: usual.floods.repeat(10), ..usual.clone() };
    let nanos_each = |workload: &Workload| {
        let (mut harness, mut pairs, mut time) =
            (Harness::new(defaults(&[])?)?, workload.pairs(), 0.0);
        let total = pairs.len();
        for left in (1..=harness.config.window.slices as usize).rev() {
            let share = pairs.len() / left;
            let batches = harness.batches(pairs.by_ref().take(share))?;
            time += nanos(|| harness.scan(batches).and_then(|()| harness.engine.preserve()))?;
        }
        time += nanos(|| harness.estimate().map(drop))?;
        anyhow::Ok(time / total as f64)
    };
    let costs = [nanos_each(&tenfold)?, nanos_each(&usual)?];
    let case = "the engine's time for each packet, at ten times the hosts and floods".into();
    Ok(vec![Comparison::of_costs("load", case, "the backbone", costs, "ns")])
}
