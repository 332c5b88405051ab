//! What a replay does with each frame: counts it as a packet, or reads the flow export in it.

use std::sync::Arc;

use anyhow::{Result, bail};
use wire::capture::Frame;
use wire::packet::{Depth, Headers, Reassembly, Skip};

use crate::dataplane::{Limiter, Meter};
use crate::source::flows::Exporters;
use crate::stats::Stats;
use crate::support::time::Slice;

/// Where the frames of a replay go.
pub trait FrameSink: Send + 'static {
    fn meter(&mut self) -> &mut Meter;
    fn begin_slice(&mut self, slice: Slice);
    fn take(&mut self, frame: Frame);
    /// Returns whether the frames of several captures must come in order of time within a slice too.
    fn needs_order(&self) -> bool {
        false
    }
    /// Fails if the sink cannot go on.
    fn check(&mut self) -> Result<()> {
        Ok(())
    }
    /// Fails if nothing in the captures was of the kind that it reads.
    fn finish(self, stats: &Arc<Stats>) -> Result<()>;
}

/// Takes each frame as an lcore would, though it sends none on.
pub struct Packets {
    meter: Meter,
    /// With a limiter, the reader waits for the worker at every slice. So there is one only if an alert
    /// has a limit.
    limiter: Option<Limiter>,
    /// The frames that have been parsed, and have yet to be counted.
    headers: Box<Headers>,
    depth: Depth,
    /// The latest time of any frame. A limiter's clock must not step back for a late frame.
    now: u64,
}

impl Packets {
    pub fn new(meter: Meter, limiter: Option<Limiter>) -> Self {
        // A replay samples every frame.
        let depth = meter.sample_depth().unwrap_or(meter.depth());
        Self { meter, limiter, headers: Headers::new(), depth, now: 0 }
    }

    /// Takes a frame, and returns whether it is over a limit, be that real or a dry run.
    #[inline(always)]
    pub fn take_and_judge(&mut self, frame: Frame) -> bool {
        self.meter.parse_next(frame.link, frame.bytes, self.depth, &mut self.headers);
        if let Some(limiter) = &mut self.limiter {
            self.now = self.now.max(frame.time);
            if limiter.is_in_force(self.now) {
                // Each frame is judged at its own time, and so is a burst of its own.
                let is_limited = limiter.judge(&self.headers, self.now).limited != 0;
                self.end_burst();
                return is_limited;
            }
        }
        if self.headers.is_full() {
            self.end_burst();
        }
        false
    }

    #[inline(never)]
    fn end_burst(&mut self) {
        self.meter.count(&self.headers);
        if self.meter.sample_depth().is_some() {
            self.meter.sample(&self.headers, u32::MAX, 1);
            self.limiter
                .iter()
                .for_each(|limiter| limiter.learn(&self.headers, u32::MAX, self.now));
        }
        self.headers.clear();
    }
}

impl FrameSink for Packets {
    #[inline(always)]
    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn begin_slice(&mut self, slice: Slice) {
        self.end_burst();
        self.meter.begin_slice(slice);
        self.limiter.iter_mut().for_each(|limiter| limiter.wait_for(slice));
    }

    #[inline(always)]
    fn take(&mut self, frame: Frame) {
        self.take_and_judge(frame);
    }

    fn needs_order(&self) -> bool {
        self.limiter.is_some()
    }

    fn finish(mut self, stats: &Arc<Stats>) -> Result<()> {
        self.end_burst();
        drop(self.meter);
        let totals = stats.totals();
        match stats.commonest_type(Skip::UnknownLink) {
            Some(number) if totals.skipped(Skip::UnknownLink) == totals.packets => {
                bail!("no packet is on a link type that vate knows; most are on link type {number}")
            }
            _ => Ok(()),
        }
    }
}

/// Takes each frame as a datagram of flow export, or a fragment of one.
pub struct Export {
    pub meter: Meter,
    pub exporters: Exporters,
    pub reassembly: Reassembly,
    /// For how many slices after the last datagram the rates of long flows go on.
    pub slices_after_end: u64,
}

impl Export {
    /// Begins each slice before `end` in which only earlier flows have traffic.
    fn run_out_flows_before(&mut self, end: Slice) {
        while let Some(next) = self.meter.sender().slice().map(Slice::next)
            && next < end
            && self.meter.has_spread_flows()
        {
            self.exporters.begin_slice(next, &mut self.meter);
        }
    }
}

impl FrameSink for Export {
    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn begin_slice(&mut self, slice: Slice) {
        self.run_out_flows_before(slice);
        self.exporters.begin_slice(slice, &mut self.meter);
    }

    fn take(&mut self, frame: Frame) {
        let Some(part) = self.meter.parser().udp(frame.link, frame.bytes) else {
            return self.exporters.refuse("not_export");
        };
        if let Some((from, datagram)) = self.reassembly.add(part) {
            self.exporters.take_if_export(from, datagram, &mut self.meter);
        }
    }

    fn finish(mut self, stats: &Arc<Stats>) -> Result<()> {
        while !self.reassembly.is_empty() {
            if let Some((from, start)) = self.reassembly.give_up_oldest() {
                self.exporters.take_if_export(from, start, &mut self.meter);
            }
        }
        self.exporters.end_input(&mut self.meter);
        let last = self.meter.sender().slice().unwrap_or_default();
        self.run_out_flows_before(last.next().plus(self.slices_after_end));
        let totals = self.exporters.totals();
        let has_none = totals.exporters.is_empty()
            && totals.last_stranger.is_none()
            && !totals.refused.is_empty();
        stats.set_flows(totals);
        if has_none {
            bail!(
                "no packet is a whole datagram of NetFlow, IPFIX or sFlow; leave out --flows, or capture with a larger snap length"
            );
        }
        Ok(())
    }
}
