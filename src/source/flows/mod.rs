//! Flow export as a source: from sockets, or from a capture of its datagrams.
//!
//! Either way [`Exporters`] gets the datagrams. It keeps each exporter's templates and the data
//! that waits for one, and gives every record to a meter. A record counts in the slice in which it
//! arrives, since exporters' clocks cannot be trusted.

mod cadence;
mod exporter;
mod exporters;
mod held;
mod listener;
mod parameters;
mod records;
mod sockets;
mod templates;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::clock::{SliceClock, SliceSignal};
use super::{Progress, Source, Wiring};
use crate::pipeline::SourceProfile;
pub use exporters::Exporters;
pub use listener::{FlowListener, Listening};
pub use parameters::Flows;
pub use sockets::Socket;

/// The source of `vate run` when it has no ports, and reads only flow export.
pub struct FlowSource {
    pub listener: FlowListener,
    /// How long to run. `None` means until a signal comes.
    pub duration: Option<Duration>,
}

impl Source for FlowSource {
    fn run(self, mut wiring: Wiring<'_>) -> Result<()> {
        let mut profile = SourceProfile::live();
        let mut clock = SliceClock::new(wiring.plan.report.slice_length, profile.skew.clone());
        let receiver = self.listener.wire(&mut wiring, &mut profile)?;
        let mut running = wiring.start(profile)?;
        clock.turn();
        let signal = Arc::new(SliceSignal::new(clock.slice));
        let listening = receiver.start(signal.clone())?;
        running.announce_ready();

        let deadline = self.duration.and_then(|duration| Instant::now().checked_add(duration));
        while deadline.is_none_or(|end| Instant::now() < end) && !listening.has_ended() {
            if clock.turn() {
                signal.announce(clock.slice);
            }
            let wake = deadline.map_or(clock.ends, |end| end.min(clock.ends));
            if matches!(
                running.pass_on_report(Some(wake)),
                Progress::Interrupted | Progress::WorkerEnded
            ) {
                break;
            }
        }
        signal.stop();
        listening.wait(&mut running);
        running.stop_timing();
        running.finish()
    }
}
