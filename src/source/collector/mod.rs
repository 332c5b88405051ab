//! A cluster's stream as a source: a channel for each edge in each partition that the collector
//! owns.
//!
//! Each channel has a thread, a [`Follower`], which reads at its own pace. So an edge that is far
//! ahead waits in the stream and not in memory. The follower fetches and decodes messages, and a
//! [`Sequencer`] turns them into the channel's batches and marks.

mod edge_clock;
mod follower;
mod sequencer;
mod series;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use sketch::hash::Hasher;

use super::{Progress, Source, Wiring};
use crate::channel::WhenFull;
use crate::cluster;
use crate::cluster::message::Decoder;
use crate::cluster::{Connection, Role};
use crate::pipeline::{Restart, SourceProfile, Start, Timeout};
use crate::support::threads;
use crate::support::time::{Slice, Time};
use crate::support::words::plural;
use edge_clock::latest_possible;
use follower::Follower;
use sequencer::{Limits, Sequencer};

/// The number of batches in each channel. Data that does not fit waits in the stream.
const BATCHES: usize = 4;

/// How long a collector runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    /// The collector runs until it is told to stop.
    Interrupted,
    /// The collector runs until every edge has ended its input. Edges then count as recorded, even
    /// if they were live.
    Drained,
}

/// The source of `vate collect`.
pub struct Collector {
    pub parameters: cluster::Parameters,
    pub until: Until,
}

impl Collector {
    /// Returns the number of channels from edges: one for each edge in each owned partition.
    pub fn channels(&self) -> usize {
        self.parameters.table.edges.len() * self.parameters.table.owned().count()
    }

    /// Returns the number of batches in all channels together.
    pub fn batches(&self) -> usize {
        self.channels() * BATCHES
    }

    /// Does without a saved window whose time has not come. Going on from it would pass over all that
    /// live edges send until then.
    fn forget_future_window(&self, start: &mut Start) {
        let Start::MeasuringFirst(restored) = start else { return };
        let slice_length = self.parameters.slice_length;
        let latest = latest_possible(slice_length, Time::now()).next();
        let is_live = self.until == Until::Interrupted;
        if let Some(saved) =
            restored.window.take_if(|own| is_live && own.head.progress.slice > latest)
        {
            log::warn!(
                "the saved window ends at {}, which is in the future, so it is built again from the stream",
                slice_length.end_of(saved.head.progress.slice)
            );
        }
    }

    /// Returns what the worker must know of this source. The followers set `live` once any edge
    /// keeps the wall clock.
    fn profile(&self, sketch: &sketch::Parameters, live: Arc<AtomicBool>) -> SourceProfile {
        let cluster::Parameters { table, slice_length, .. } = self.parameters.clone();
        let wait_in_slices = slice_length.slices_in(table.wait.0);
        let hashers = Hasher::all(sketch);
        SourceProfile {
            timeout: Some(Timeout { after: table.wait.0, back_within: wait_in_slices }),
            live,
            // Earlier slices were closed before this process began.
            alerts_from: slice_length.slice_now().minus(wait_in_slices + 1),
            restart: Restart::RereadsInput,
            sees_packets: false,
            covers: Box::new(move |host| {
                let partition = Hasher::key_of(&hashers, host).partition(table.partitions);
                table.owned().any(|own| own == partition)
            }),
            ..Default::default()
        }
    }
}

impl Source for Collector {
    fn run(self, mut wiring: Wiring<'_>) -> Result<()> {
        let cluster::Parameters { table, slice_length, .. } = &self.parameters;
        let sketch = wiring.plan.sketch;
        let connection =
            Connection::new(&self.parameters, sketch.key, Role::Collector, &wiring.plan.stats)?;
        connection.try_once()?;
        self.forget_future_window(&mut wiring.plan.start);
        let unread = Arc::new(AtomicUsize::new(self.channels()));
        let saved = wiring.plan.start.restored().and_then(|restored| restored.window.as_ref());
        let saved = saved.map(|saved| saved.head.progress);
        let was_live = saved.is_some_and(|saved| saved.was_live);
        let live = Arc::new(AtomicBool::new(was_live && self.until == Until::Interrupted));
        let limits = Limits {
            slice_length: *slice_length,
            window: sketch.slices.into(),
            wait: table.wait.0,
            resume: saved.map_or(Slice(0), |saved| saved.slice),
        };

        for partition in table.owned() {
            for edge in &table.edges {
                let name = format!("edge {edge} (partition {partition})");
                let sender = wiring.channel(&name, BATCHES, WhenFull::Wait)?;
                let follower = Follower {
                    subject: connection.subject(partition, edge),
                    decoder: Decoder::new(
                        &sketch,
                        *slice_length,
                        connection.digest,
                        partition,
                        table.partitions,
                    ),
                    sequencer: Sequencer::new(name, sender, limits),
                    connection: connection.clone(),
                    stats: wiring.plan.stats.clone(),
                    edge: wiring.plan.stats.edge(edge),
                    live: live.clone(),
                    unread: unread.clone(),
                    slice_length: *slice_length,
                    until: self.until,
                };
                threads::spawn("reader", move || follower.run())?;
            }
        }
        // Once an edge is live, this channel ends slices by our own clock, so that they close even
        // with every edge down.
        let mut own_clock = None;
        if self.until == Until::Interrupted {
            let mut sender = wiring.channel("the clock", 0, WhenFull::Lose)?;
            // With its input ended, the worker never waits for this channel. Its later marks still
            // close slices.
            sender.end_input();
            own_clock = Some(sender);
        }

        let mut running = wiring
            .start(SourceProfile { unread: Some(unread), ..self.profile(&sketch, live.clone()) })?;
        let owned: Vec<u16> = table.owned().collect();
        log::info!(
            "collecting partitions {owned:?} of {}",
            plural(table.edges.len() as u64, "edge")
        );
        running.announce_ready();
        while matches!(running.pass_on_report(None), Progress::Reported | Progress::NothingYet) {
            if let Some(own_clock) = own_clock.as_mut().filter(|_| live.load(Relaxed)) {
                own_clock.end_slices_before(slice_length.slice_now());
            }
            if let Err(refusal) = connection.check() {
                running.check_at_end(|| Err(refusal));
                break;
            }
        }
        running.stop_timing();
        // The open slice is left to the stream, from which the next start reads it again.
        running.stop_worker();
        running.finish()
    }
}
