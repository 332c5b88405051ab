//! An edge: the worker copies each batch to a packer thread, which drops repeats, sorts the rest
//! by partition, and queues it for publishing.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam_channel::{Receiver, Sender, bounded};
use foldhash::HashSet;

use super::Connection;
use super::message::{
    ENDS_INPUT, ENDS_SLICE, HEAVY_LOSS, LIGHT_LOSS, LIVE, Message, NO_SLICE, SHED,
};
use super::outbox::Outbox;
use crate::channel::{Batch, Loss};
use crate::config::Config;
use crate::pipeline::{AnyMirror, BatchObserver, Throttle};
use crate::stats::{Occurrence, Stats};

/// Items that can wait for the packer, in batches of the configured size.
const WAITING: usize = 1 << 23;
/// A partition's part of a slice is queued once it has this many bytes.
const PARCEL: usize = 512 << 10;
/// Distinct items and samples that the packer remembers. Beyond them it starts afresh.
const MEMORY: usize = 7 << 19;
/// How long a live edge waits at exit for the server to take the rest.
const GRACE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(2);

pub struct Edge {
    connection: Arc<Connection>,
    outboxes: Vec<Arc<Outbox>>,
    packer: JoinHandle<()>,
    stats: Arc<Stats>,
    is_live: bool,
}

/// The worker's end. A live one never waits.
struct Tee {
    /// Each with whether something was dropped just before it.
    messages: Sender<(Message, bool)>,
    has_dropped: bool,
    connection: Arc<Connection>,
    stats: Arc<Stats>,
    is_live: bool,
}

impl Edge {
    /// The edge, and the mirror for the worker; neither unless `cluster.edge` is set.
    pub fn start(
        config: &Config,
        stats: &Arc<Stats>,
        is_live: bool,
    ) -> Result<(Option<Self>, Option<AnyMirror>)> {
        let Some((cluster, name)) =
            config.cluster.as_ref().and_then(|c| Some((c, c.edge.as_ref()?)))
        else {
            return Ok((None, None));
        };
        let (connection, stats) = (Connection::open(config, cluster)?, stats.clone());
        let mut partitions = Vec::new();
        for partition in 0..cluster.partitions {
            let outbox =
                Arc::new(Outbox::new((cluster.queue_mib << 20) / usize::from(cluster.partitions)));
            connection.runtime.spawn(outbox.clone().publish(
                connection.clone(),
                connection.subject(partition, name),
                stats.clone(),
            ));
            let run = getrandom::u64().map_err(|error| anyhow!("cannot draw a number: {error}"))?;
            partitions.push(Partition {
                outbox,
                run,
                pending: Message::default(),
                follows_gap: false,
            });
        }
        let outboxes = partitions.iter().map(|partition| partition.outbox.clone()).collect();
        let (messages, copies) = bounded((WAITING / config.engine.batch).clamp(4, 4096));
        let packer = Packer {
            partitions,
            seen: Default::default(),
            connection: connection.clone(),
            stats: stats.clone(),
            is_live,
            warning: Throttle::default(),
        };
        let packer =
            std::thread::Builder::new().name("packer".into()).spawn(move || packer.run(&copies))?;
        let tee = Tee {
            messages,
            has_dropped: false,
            connection: connection.clone(),
            stats: stats.clone(),
            is_live,
        };
        Ok((Some(Self { connection, outboxes, packer, stats, is_live }), Some(Box::new(tee))))
    }

    /// Once the worker has ended. A replay waits until all that it published is acknowledged.
    pub fn finish(self) -> Result<()> {
        self.packer.join().map_err(|_| anyhow!("the packer crashed"))?;
        let deadline = Instant::now() + GRACE;
        while self.outboxes.iter().any(|outbox| outbox.backlog().0 > 0) {
            if !self.is_live {
                self.connection.check()?;
            } else if Instant::now() > deadline {
                let items: usize = self.outboxes.iter().map(|outbox| outbox.backlog().1).sum();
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

impl Tee {
    fn send(&mut self, mut message: Message, slice: u64, flags: u16) -> Result<()> {
        (message.header.slice, message.header.flags) = (slice, flags);
        let (items, next) =
            (message.items.len() as u64, (message, std::mem::take(&mut self.has_dropped)));
        // A live packer never waits for the server, so at the very end it is safe to wait for it.
        if !self.is_live || flags & ENDS_INPUT != 0 {
            let _ = self.messages.send(next);
        } else if self.messages.try_send(next).is_err() {
            self.stats.count(Occurrence::ClusterDropped, items);
            self.has_dropped = true;
        }
        if self.is_live { Ok(()) } else { self.connection.check() }
    }
}

impl BatchObserver for Tee {
    fn batch(&mut self, slice: u64, batch: &Batch) -> Result<()> {
        self.send(
            Message {
                items: batch.items.to_vec(),
                samples: batch.samples.to_vec(),
                ..Default::default()
            },
            slice,
            if batch.is_shed { SHED } else { 0 },
        )
    }

    fn end(&mut self, slice: Option<u64>, loss: Loss, is_last: bool) -> Result<()> {
        let flags = [
            (if slice.is_some() { ENDS_SLICE } else { NO_SLICE }, true),
            (ENDS_INPUT, is_last),
            (LIGHT_LOSS, loss == Loss::Light),
            (HEAVY_LOSS, loss == Loss::Heavy),
        ];
        let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum();
        self.send(Message::default(), slice.unwrap_or(0), flags)
    }
}

struct Partition {
    outbox: Arc<Outbox>,
    run: u64,
    pending: Message,
    follows_gap: bool,
}

struct Packer {
    partitions: Vec<Partition>,
    /// This slice's items, and its samples' words.
    seen: [HashSet<u64>; 2],
    connection: Arc<Connection>,
    stats: Arc<Stats>,
    is_live: bool,
    warning: Throttle,
}

impl Packer {
    fn run(mut self, copies: &Receiver<(Message, bool)>) {
        let (count, mut slice) = (self.partitions.len() as u16, 0);
        let mut last_shed_slice = None;
        for (Message { mut header, items, samples }, follows_gap) in copies {
            // A message with flags goes out at once, so shedding is told of only once in a slice.
            if header.tells_of_shedding()
                && last_shed_slice.replace(header.slice) == Some(header.slice)
            {
                header.flags = 0;
            }
            // What was kept of a slice whose end was dropped must not slip into the next.
            if follows_gap || header.slice != slice {
                self.queue(slice, 0, 1);
                self.partitions
                    .iter_mut()
                    .for_each(|partition| partition.follows_gap |= follows_gap);
            }
            if header.slice != slice
                || self.seen.iter().any(|seen| seen.len() + items.len() > MEMORY)
            {
                self.seen.iter_mut().for_each(HashSet::clear);
            }
            slice = header.slice;
            for item in items.into_iter().filter(|&item| self.seen[0].insert(item.0)) {
                self.partitions[usize::from(item.host_key().partition(count))]
                    .pending
                    .items
                    .push(item);
            }
            for sample in samples.into_iter().filter(|sample| self.seen[1].insert(sample.word)) {
                self.partitions[usize::from(sample.host_key().partition(count))]
                    .pending
                    .samples
                    .push(sample);
            }
            self.queue(slice, header.flags, if header.flags == 0 { PARCEL } else { 0 });
        }
    }

    /// Queues what is pending in each partition that has at least `bytes` of it.
    fn queue(&mut self, slice: u64, flags: u16, bytes: usize) {
        let least = Message::default().size() + bytes;
        for Partition { outbox, run, pending, follows_gap } in
            self.partitions.iter_mut().filter(|p| p.pending.size() >= least)
        {
            let mut message = std::mem::take(pending);
            let header = &mut message.header;
            (header.run, header.slice, header.flags) =
                (*run, slice, flags | if self.is_live { LIVE } else { 0 });
            while !self.is_live && outbox.is_full() && self.connection.check().is_ok() {
                std::thread::sleep(POLL);
            }
            outbox.push(message, std::mem::take(follows_gap));
            let dropped = if self.is_live { outbox.shed() } else { 0 };
            self.stats.count(Occurrence::ClusterDropped, dropped as u64);
            if dropped > 0 && self.warning.is_due() {
                log::warn!(
                    "the queue for the NATS server is full, so its oldest items are dropped; see cluster.queue_mib"
                );
            }
        }
    }
}
