//! Generated frames in memory as a source, which feeds them over and over as fast as it can.

use anyhow::{Result, ensure};
use sketch::huge_array::HugeArray;
use sketch::simd::prefetch;
use wire::packet::{BURST, Headers};

use super::{Mix, TrafficPair};
use crate::channel::WhenFull;
use crate::dataplane::Meter;
use crate::pipeline::SourceProfile;
use crate::source::{Progress, Running, Source, Wiring};
use crate::support::time::Slice;

/// How many frames ahead the loop prefetches, as a port prefetches those that it hands over.
const AHEAD: usize = 128;

/// Generated frames, each of which has a cache line of its own.
pub struct FramesInMemory(HugeArray<[u8; 64]>);

impl FramesInMemory {
    pub fn new(pairs: impl ExactSizeIterator<Item = TrafficPair>, mix: Mix) -> Result<Self> {
        let mut frames = HugeArray::new(pairs.len(), [0; 64])?;
        for (room, pair) in frames.iter_mut().zip(pairs) {
            let frame = pair.frame_in(mix);
            room[..frame.len()].copy_from_slice(&frame);
        }
        Ok(Self(frames))
    }

    /// Has the meter parse and count `count` frames in bursts, from the first frame on and round again.
    pub fn feed(&self, meter: &mut Meter, count: usize) {
        let mut headers = Headers::new();
        let mut left = count;
        while left > 0 {
            let frames = &self.0[..left.min(self.0.len())];
            for burst in frames.chunks(BURST) {
                let prefetched = burst.iter().enumerate().map(|(index, frame)| {
                    prefetch(burst, index + AHEAD);
                    &frame[..]
                });
                meter.parse(prefetched, meter.depth(), 0, &mut headers);
                meter.count(&headers);
            }
            left -= frames.len();
        }
    }
}

/// The source of the `pipeline` benchmarks. One slice comes before the timed ones, to fill the pool and the candidates.
pub struct LoopedFrames<'a> {
    pub frames: &'a FramesInMemory,
    pub frames_a_slice: usize,
    pub timed_slices: u64,
    pub batches: usize,
}

impl Source for LoopedFrames<'_> {
    fn run(self, mut wiring: Wiring<'_>) -> Result<()> {
        let mut meter = wiring.meter("the frames", self.batches, WhenFull::Wait)?;
        let mut running = wiring.start(SourceProfile::default())?;
        meter.begin_slice(Slice(0));
        self.frames.feed(&mut meter, self.frames_a_slice);
        meter.begin_slice(Slice(1));
        wait_for_report(&mut running)?;

        running.announce_ready();
        for slice in 1..=self.timed_slices {
            self.frames.feed(&mut meter, self.frames_a_slice);
            meter.begin_slice(Slice(slice + 1));
            // Each report is taken a slice late, so that the feeding never waits for one.
            if slice > 1 {
                wait_for_report(&mut running)?;
            }
        }
        wait_for_report(&mut running)?;
        running.stop_timing();
        // The worker ends once its last sender is gone.
        drop(meter);
        running.finish()
    }
}

fn wait_for_report(running: &mut Running) -> Result<()> {
    loop {
        let progress = running.pass_on_report(None);
        if progress != Progress::NothingYet {
            ensure!(progress == Progress::Reported, "the engine failed");
            return Ok(());
        }
    }
}
