//! An edge's packer thread: drops a slice's repeats, and sorts the rest into messages by partition.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use crossbeam_channel::Receiver;
use foldhash::{HashMap, HashSet};
use sketch::MAX_MEASURES;
use sketch::hash::Hasher;
use sketch::item::Item;

use super::Connection;
use super::message::{LIVE, Message};
use super::queue::{PublishQueue, Queued};
use crate::channel::PackedHost;
use crate::stats::{Occurrence, Stats};
use crate::support::throttle::Throttle;
use crate::support::time::Slice;

/// The time between two looks at a queue, while waiting for it to drain.
pub(super) const POLL: Duration = Duration::from_millis(2);

/// Which clock an edge follows, and what it does when the server is slow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EdgeMode {
    /// The edge keeps the wall clock and never waits: what the server does not take in time is
    /// dropped.
    Live,
    /// The edge keeps a capture's clock, waits for the server, and fails if the server refuses it.
    Replay,
}

/// A partition's message is queued once its items and samples have this many bytes.
const MESSAGE_BYTES: usize = 512 << 10;
/// The most distinct items, or samples, that the packer remembers in order to drop repeats. Beyond
/// this number it forgets them all. The number just fits a hash table of 2^22 buckets.
const REMEMBERED: usize = 7 << 19;

/// The packer's output for one partition.
struct Partition {
    queue: Arc<PublishQueue>,
    series: u64,
    /// The message being filled.
    pending: Queued,
    /// Where the pending message has each host's volume, so that it has only one.
    volume_at: HashMap<PackedHost, usize>,
}

/// Turns the copies of the worker's batches into messages for each partition's queue.
pub struct Packer {
    partitions: Vec<Partition>,
    hashers: [Hasher; MAX_MEASURES],
    /// The slice being packed.
    slice: Slice,
    /// The items already packed in this slice. `seen_samples` does the same for samples.
    seen_items: HashSet<Item>,
    seen_samples: HashSet<u64>,
    /// The last slice for which the collectors were told of shedding.
    last_shed_slice: Option<Slice>,
    connection: Arc<Connection>,
    stats: Arc<Stats>,
    mode: EdgeMode,
    warning: Throttle,
}

impl Packer {
    /// Makes a packer, and draws a series for each partition. `queues` is indexed by partition.
    pub fn new(
        queues: &[Arc<PublishQueue>],
        sketch: &sketch::Parameters,
        connection: Arc<Connection>,
        stats: Arc<Stats>,
        mode: EdgeMode,
    ) -> Result<Self> {
        let partition = |queue: &Arc<PublishQueue>| {
            let series =
                getrandom::u64().map_err(|error| anyhow!("cannot draw a number: {error}"))?;
            Ok(Partition {
                queue: queue.clone(),
                series,
                pending: Queued::default(),
                volume_at: HashMap::default(),
            })
        };
        Ok(Self {
            partitions: queues.iter().map(partition).collect::<Result<_>>()?,
            hashers: Hasher::all(sketch),
            slice: Slice(0),
            seen_items: HashSet::default(),
            seen_samples: HashSet::default(),
            last_shed_slice: None,
            connection,
            stats,
            mode,
            warning: Throttle::default(),
        })
    }

    /// Packs copies until their sender is dropped.
    pub fn run(mut self, copies: &Receiver<Queued>) {
        copies.iter().for_each(|copy| self.pack(copy));
    }

    /// Adds one copy to the pending messages, and queues those that are due.
    fn pack(&mut self, Queued { message, follows_gap }: Queued) {
        let header = message.header;
        let is_new_slice = header.slice != self.slice;
        // What was kept of a slice whose end was dropped must not slip into the next.
        if follows_gap || is_new_slice {
            self.queue_pending(1, 0);
            for partition in &mut self.partitions {
                partition.pending.follows_gap |= follows_gap;
            }
        }
        let remembered = self.seen_items.len().max(self.seen_samples.len());
        if is_new_slice || remembered + message.items.len() > REMEMBERED {
            self.seen_items.clear();
            self.seen_samples.clear();
        }
        self.slice = header.slice;
        self.sort_into_partitions(message);

        // A flag sends every partition's message at once, however small. To keep messages large,
        // shedding is flagged only once in a slice.
        let repeats_shedding = header.tells_of_shedding()
            && self.last_shed_slice.replace(header.slice) == Some(header.slice);
        if header.flags == 0 || repeats_shedding {
            self.queue_pending(MESSAGE_BYTES, 0);
        } else {
            self.queue_pending(0, header.flags);
        }
    }

    /// Adds each item and sample to its partition's pending message, unless it is a repeat, and adds up
    /// the volumes there.
    fn sort_into_partitions(&mut self, message: Message) {
        let partitions = self.partitions.len() as u16;
        for item in message.items {
            if self.seen_items.insert(item) {
                let partition = usize::from(item.host_key().partition(partitions));
                self.partitions[partition].pending.message.items.push(item);
            }
        }
        for sample in message.samples {
            if self.seen_samples.insert(sample.word) {
                let partition = usize::from(sample.host_key().partition(partitions));
                self.partitions[partition].pending.message.samples.push(sample);
            }
        }
        for entry in message.volumes {
            let partition = Hasher::key_of(&self.hashers, entry.host.get()).partition(partitions);
            let Partition { pending, volume_at, .. } = &mut self.partitions[usize::from(partition)];
            let volumes = &mut pending.message.volumes;
            let place = *volume_at.entry(entry.host).or_insert(volumes.len());
            match volumes.get_mut(place) {
                Some(earlier) => earlier.volume.add(entry.volume),
                None => volumes.push(entry),
            }
        }
    }

    /// Queues each pending message that has at least `least_bytes` of data, and gives it `flags`.
    /// If a queue is full, a replay waits, and a live edge drops the oldest messages.
    fn queue_pending(&mut self, least_bytes: usize, flags: u16) {
        let least_size = Message::default().size() + least_bytes;
        for Partition { queue, series, pending, volume_at } in &mut self.partitions {
            if pending.message.size() < least_size {
                continue;
            }
            let mut queued = std::mem::take(pending);
            volume_at.clear();
            let header = &mut queued.message.header;
            header.series = *series;
            header.slice = self.slice;
            header.flags = flags;
            if self.mode == EdgeMode::Replay {
                while queue.is_full() && self.connection.check().is_ok() {
                    std::thread::sleep(POLL);
                }
                queue.push(queued);
                continue;
            }
            header.flags |= LIVE;
            queue.push(queued);
            let dropped = queue.drop_oldest();
            self.stats.count(Occurrence::ClusterDropped, dropped as u64);
            if dropped > 0 && self.warning.is_due() {
                log::warn!(
                    "the queue for the NATS server is full, so its oldest items are dropped; see cluster.queue_mib"
                );
            }
        }
    }
}
