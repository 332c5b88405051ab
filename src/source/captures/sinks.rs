//! What a replay does with each frame: counts it as a packet, or reads the flow export in it.

use std::sync::Arc;

use anyhow::{Result, bail};
use wire::capture::Frame;
use wire::packet::{Reassembly, Skip};

use crate::dataplane::{Limiter, Meter};
use crate::source::flows::Exporters;
use crate::stats::Stats;
use crate::support::time::Slice;

pub trait FrameSink: Send + 'static {
    fn meter(&mut self) -> &mut Meter;
    fn begin_slice(&mut self, slice: Slice);
    fn take(&mut self, frame: Frame);
    /// Fails if nothing in the captures was of the kind that it reads.
    fn finish(self, stats: &Arc<Stats>) -> Result<()>;
}

pub struct Packets {
    pub meter: Meter,
    /// With one, the reader waits for the worker at every slice. So there is one only if an alert has a
    /// limit.
    pub limiter: Option<Limiter>,
}

impl FrameSink for Packets {
    #[inline(always)]
    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn begin_slice(&mut self, slice: Slice) {
        self.meter.begin_slice(slice);
        self.limiter.iter_mut().for_each(|limiter| limiter.wait_for(slice));
    }

    #[inline(always)]
    fn take(&mut self, frame: Frame) {
        let Frame { link, bytes, time, .. } = frame;
        match self.limiter.as_mut().filter(|limiter| limiter.is_in_force(time)) {
            // A replay only counts what would be held back.
            Some(limiter) => _ = limiter.feed(&mut self.meter, link, [bytes], |_| bytes, time),
            None => self.meter.feed_one(link, bytes),
        }
        self.meter.spot_check(link, bytes);
        if self.meter.wants_sightings() {
            self.meter.sight(link, bytes, 1);
        }
    }

    fn finish(self, stats: &Arc<Stats>) -> Result<()> {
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

pub struct Export {
    pub meter: Meter,
    pub exporters: Exporters,
    pub reassembly: Reassembly,
}

impl FrameSink for Export {
    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn begin_slice(&mut self, slice: Slice) {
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
