//! The parts together: from frames, or from a file, to rows.

use std::io::BufWriter;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use sketch::hash::Address;
use sketch::threads::ThreadPlan;

use super::baselines::RandomAccess;
use super::harness::{Harness, LOAD};
use super::{Comparison, defaults, median_round, nanos};
use crate::config::Resolved;
use crate::report::Report;
use crate::source;
use crate::source::generator::{FramesInMemory, LoopedFrames, Mix, Workload};
use crate::source::{Consumer, Outcome};
use crate::support::values::Prefix;

/// How many frames of 64 bytes fit in a second of 40 Gb/s.
const LINE_RATE: usize = 59_500_000;

/// Keeps the time of a run, and drops its reports.
struct Stopwatch<'a>(&'a mut Duration);

impl Consumer for Stopwatch<'_> {
    fn take(&mut self, _: Report) {}

    fn finish(self: Box<Self>, outcome: Outcome) -> Result<()> {
        *self.0 = outcome.time;
        outcome.result
    }
}

/// Returns the nanoseconds for each frame, over a few seconds of line rate through the whole pipeline.
pub fn nanos_for_each_frame(resolved: &Resolved, frames: &FramesInMemory) -> Result<f64> {
    nanos_at_rate(resolved, frames, LINE_RATE)
}

fn nanos_at_rate(
    resolved: &Resolved,
    frames: &FramesInMemory,
    frames_a_slice: usize,
) -> Result<f64> {
    const SLICES: u64 = 3;
    // Two cores on any machine: this thread's, which the engine shares while it waits, and one more.
    let setup = resolved.setup(ThreadPlan { threads: 2, scanners: 1, cores: Vec::new() });
    let stats = setup.plan.stats.clone();
    let source =
        LoopedFrames { frames, frames_a_slice, timed_slices: SLICES, batches: resolved.buffers };
    let mut time = Duration::ZERO;
    let stopwatch = Stopwatch(&mut time);
    source::run(source, setup, |_, _| Ok(stopwatch))?;
    ensure!(stats.totals().unmeasured == 0, "some frames went unmeasured");
    Ok(time.as_nanos() as f64 / (SLICES as f64 * frames_a_slice as f64))
}

pub fn pipeline(resolved: Resolved) -> Result<Vec<Comparison>> {
    let mut stores = RandomAccess::stores(1 << resolved.sketch.pool_bits)?;
    let plain = FramesInMemory::new(Workload::backbone(1).pairs(), Mix::Ipv4)?;
    let against_stores = median_round(5, || {
        let before = stores.nanos_each();
        Ok([nanos_for_each_frame(&resolved, &plain)?, before.midpoint(stores.nanos_each())])
    })?;
    let mixed = FramesInMemory::new(Workload::backbone(1).pairs(), Mix::Thirds)?;
    let against_plain = median_round(5, || {
        Ok([nanos_for_each_frame(&resolved, &mixed)?, nanos_for_each_frame(&resolved, &plain)?])
    })?;
    // Every generated frame is a request, so the match spares the engine nothing.
    let mut matching = resolved.clone();
    matching.dataplane.measures = defaults(&["measure.0.match=requests"])?.dataplane.measures;
    let against_plain_under = |plain_settings: &Resolved| {
        median_round(3, || {
            let with_match = nanos_for_each_frame(&matching, &mixed)?;
            Ok([with_match, nanos_for_each_frame(plain_settings, &plain)?])
        })
    };
    let both_matching = against_plain_under(&matching)?;
    let cost_of_match = against_plain_under(&resolved)?;

    let rate = |name, case: &str, baseline, costs| {
        Comparison::of_costs(name, case.into(), baseline, costs, "ns").into_rate("M/s")
    };
    let line = |name, case, baseline, costs| rate(name, case, baseline, costs).with_goal(0.7);
    Ok(vec![
        line("pipeline", "the backbone as frames, on two cores", "random stores", against_stores),
        line("pipeline-mixed", "IPv4, tagged and IPv6 in thirds", "plain IPv4", against_plain),
        line("pipeline-match", "thirds, with a match", "plain IPv4 with it", both_matching),
        rate("match-cost", "thirds, with a match", "plain IPv4 without", cost_of_match)
            .with_goal(0.65),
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
    let frames = FramesInMemory::new(Workload::backbone(1).pairs().take(LOAD), Mix::Ipv4)?;
    let one = defaults(&[])?;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut many = one.clone();
    let prefix = |address: u32, length| Prefix(IpNet::new_assert(address.to_ip(), length).trunc());
    // Both lists lie where the traffic is, and leave nearly all of it counted.
    many.dataplane.network.inside =
        (0..1 << 16).filter(|n| n % 97 != 96).map(|n| prefix(0x0A00_0000 | n << 8, 24)).collect();
    many.dataplane.network.ignore =
        (0..5000).map(|_| prefix(0x8000_0000 | rng.u32(..1 << 30), rng.u8(24..=32))).collect();
    let mut harnesses = [Harness::new(many)?, Harness::new(one)?];
    let costs = median_round(9, || {
        let mut costs = [0.0; 2];
        for (harness, cost) in harnesses.iter_mut().zip(&mut costs) {
            *cost = nanos(|| {
                frames.feed(&mut harness.meter, LOAD);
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
        let mut harness = Harness::new(defaults(&[])?)?;
        let mut pairs = workload.pairs();
        let mut time = 0.0;
        let total = pairs.len();
        for left in (1..=harness.resolved.sketch.slices as usize).rev() {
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

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_timed_run_of_the_pipeline_comes_to_an_end() {
        let (done, result) = mpsc::channel();
        std::thread::spawn(move || {
            let resolved = defaults(&["sketch.pool_bits=20"]).unwrap();
            let pairs = Workload::backbone(1).pairs().take(1000);
            let frames = FramesInMemory::new(pairs, Mix::Thirds).unwrap();
            done.send(nanos_at_rate(&resolved, &frames, 5000).unwrap())
        });
        assert!(result.recv_timeout(Duration::from_secs(120)).unwrap() > 0.0);
    }
}
