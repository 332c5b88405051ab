//! The publishing side of a cluster. The worker copies each batch to the [packer](super::packer),
//! which fills a [queue](super::queue) for each partition. A [publisher](super::publisher) empties
//! each queue into the stream.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Sender, bounded};

use super::Connection;
use super::message::{
    ENDS_INPUT, ENDS_SLICE, HEAVY_LOSS, LIGHT_LOSS, Message, NO_SLICE, SAMPLED, SHED,
};
use super::packer::{EdgeMode, POLL, Packer};
use super::publisher::Publisher;
use super::queue::{PublishQueue, Queued};
use crate::channel::{Batch, BatchSize, HostVolume, InputState};
use crate::pipeline::{BatchObserver, Plan};
use crate::stats::loss::Loss;
use crate::stats::{Occurrence, Stats};
use crate::support::amount::Unit;
use crate::support::threads;
use crate::support::time::Slice;

/// Roughly how many items can wait for the packer. The channel's length in batches follows from it.
const WAITING_ITEMS: usize = 1 << 23;
/// How long a live edge waits at exit for the server to take the rest.
const GRACE: Duration = Duration::from_secs(5);

/// A handle on a running edge's packer and queues, with which to wait for them at the end.
pub struct Edge {
    connection: Arc<Connection>,
    queues: Vec<Arc<PublishQueue>>,
    packer: JoinHandle<()>,
    stats: Arc<Stats>,
    mode: EdgeMode,
}

impl Edge {
    /// Starts the packer, and a publisher for each partition. Returns the edge, and the observer
    /// through which the worker feeds it.
    pub fn start(
        connection: Arc<Connection>,
        plan: &Plan,
        batch: BatchSize,
        mode: EdgeMode,
    ) -> Result<(Self, Box<dyn BatchObserver>)> {
        let stats = &plan.stats;
        let table = &connection.cluster;
        let name = table.edge.as_ref().context("cluster.edge is not set")?;
        let mut queues = Vec::new();
        for partition in 0..table.partitions {
            let queue = Arc::new(PublishQueue::new(
                (table.queue_mib << 20) / usize::from(table.partitions),
            ));
            let subject = connection.subject(partition, name);
            connection.runtime.spawn(Publisher::run(
                queue.clone(),
                connection.clone(),
                subject,
                stats.clone(),
            ));
            queues.push(queue);
        }
        let (to_packer, copies) = bounded((WAITING_ITEMS / batch.items).clamp(4, 4096));
        let packer = Packer::new(&queues, &plan.sketch, connection.clone(), stats.clone(), mode)?;
        let packer = threads::spawn("packer", move || packer.run(&copies))?;
        let copier = Copier {
            to_packer,
            units: plan.rates.units.clone(),
            has_dropped: false,
            connection: connection.clone(),
            stats: stats.clone(),
            mode,
        };
        Ok((Self { connection, queues, packer, stats: stats.clone(), mode }, Box::new(copier)))
    }

    /// Waits for the server to acknowledge what is still queued. Call this once the worker has
    /// ended.
    ///
    /// A replay waits for all of it, unless the server refuses. A live edge drops what is left
    /// after `GRACE`.
    pub fn finish(self) -> Result<()> {
        self.packer.join().map_err(|_| anyhow!("the packer crashed"))?;
        let deadline = Instant::now() + GRACE;
        while self.queues.iter().any(|queue| queue.backlog().bytes > 0) {
            if self.mode == EdgeMode::Replay {
                self.connection.check()?;
            } else if Instant::now() > deadline {
                let items: usize = self.queues.iter().map(|queue| queue.backlog().items).sum();
                self.stats.count(Occurrence::ClusterDropped, items as u64);
                log::warn!(
                    "the NATS server has not taken the last slices, so {items} items are dropped"
                );
                break;
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }
}

/// Copies batches and the ends of slices to the packer. It runs on the worker's thread.
struct Copier {
    to_packer: Sender<Queued>,
    /// The unit of each measure. Only the volumes of rates are published.
    units: Vec<Unit>,
    /// Whether a message has been dropped since the last that was sent.
    has_dropped: bool,
    connection: Arc<Connection>,
    stats: Arc<Stats>,
    mode: EdgeMode,
}

impl Copier {
    /// Hands a message to the packer. If the packer is behind, a replay waits and a live edge drops
    /// the message. Fails only in a replay that the server has refused.
    fn send(&mut self, mut message: Message, slice: Slice, flags: u16) -> Result<()> {
        message.header.slice = slice;
        message.header.flags = flags;
        let items = message.items.len() as u64;
        let queued = Queued { message, follows_gap: std::mem::take(&mut self.has_dropped) };
        // The end of the input is never dropped. Waiting for a live packer is safe then, because
        // that packer never waits for the server.
        if self.mode == EdgeMode::Replay || flags & ENDS_INPUT != 0 {
            let _ = self.to_packer.send(queued);
        } else if self.to_packer.try_send(queued).is_err() {
            self.stats.count(Occurrence::ClusterDropped, items);
            self.has_dropped = true;
        }
        match self.mode {
            EdgeMode::Live => Ok(()),
            EdgeMode::Replay => self.connection.check(),
        }
    }
}

impl BatchObserver for Copier {
    fn batch(&mut self, slice: Slice, batch: &Batch) -> Result<()> {
        if batch.is_from_sampling_exporter {
            self.send(Message::default(), slice, SAMPLED)?;
        }
        let is_of_rate =
            |entry: &&HostVolume| self.units[usize::from(entry.host.measure())].is_rate();
        let message = Message {
            volumes: batch.sightings.volumes.iter().filter(is_of_rate).copied().collect(),
            items: batch.items.to_vec(),
            samples: batch.samples.to_vec(),
            ..Default::default()
        };
        self.send(message, slice, if batch.is_shed { SHED } else { 0 })
    }

    fn slice_ended(&mut self, slice: Slice, loss: Loss, input: InputState) -> Result<()> {
        let of_loss = match loss {
            // A loss that may yet be made good is not published, because a collector could not take
            // back that a window is partial.
            Loss::None | Loss::ForNow => 0,
            Loss::Light => LIGHT_LOSS,
            Loss::Heavy => HEAVY_LOSS,
        };
        let of_input = if input == InputState::EndedForNow { ENDS_INPUT } else { 0 };
        self.send(Message::default(), slice, ENDS_SLICE | of_loss | of_input)
    }

    fn input_was_empty(&mut self) -> Result<()> {
        self.send(Message::default(), Slice(0), NO_SLICE | ENDS_INPUT)
    }
}
