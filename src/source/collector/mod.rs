//! A collector: a lane for each edge in each partition that it owns, each filled from the stream.
//!
//! Each lane reads at its own pace, so an edge that is far ahead waits in the stream and not in
//! memory. Readers ask for the next message by sequence, so the server keeps nothing for them.

mod sequencer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{DirectGetErrorKind, Stream};

use super::ports::SliceClock;
use crate::channel::{BatchReceiver, BatchSender, BatchSize, WhenFull, lane};
use crate::cluster::Connection;
use crate::cluster::message::{Decoder, ENDS_INPUT, LIVE, Message, unix_millis};
use crate::config::{Cluster, Config};
use crate::pipeline::{Pace, Throttle};
use crate::state::Head;
use crate::stats::{Occurrence, Stats};
use sequencer::Sequencer;

/// A reader that finds nothing new asks again after a tenth of its wait so far, within these.
const POLLS: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(250)];
/// And after this long, whether the stream is still the same one.
const DOUBT: Duration = Duration::from_secs(2);

pub struct Collector {
    connection: Arc<Connection>,
    /// Once an edge is live, this lane ends slices by our own clock, so that they close even with
    /// every edge down. With `--drain` there is none.
    clock: Option<BatchSender>,
    slice: Duration,
    is_live: Arc<AtomicBool>,
}

impl Collector {
    /// For each lane. What does not fit waits in the stream.
    pub const BUFFERS: usize = 4;

    pub fn lanes(cluster: &Cluster) -> usize {
        cluster.edges.len() * cluster.owned().count()
    }

    /// The slices that a restored state has are passed over.
    pub fn start(
        config: &Config,
        cluster: &Cluster,
        stats: &Arc<Stats>,
        saved: Option<&Head>,
        drains: bool,
    ) -> Result<(Self, Pace, Vec<BatchReceiver>)> {
        let (connection, size, slice) =
            (Connection::open(config, cluster)?, BatchSize::new(config), config.window.slice.0);
        let (resume, was_live) = saved.map_or((0, false), |head| (head.slice, head.was_live));
        let (is_live, mut inlets) = (Arc::new(AtomicBool::new(was_live && !drains)), Vec::new());
        for (partition, edge) in cluster
            .owned()
            .flat_map(|partition| cluster.edges.iter().map(move |edge| (partition, edge)))
        {
            let name = format!("edge {edge} (partition {partition})");
            let (lane, inlet) = lane(&name, (size, Self::BUFFERS), WhenFull::Wait, stats)?;
            inlets.push(inlet);
            let follower = Follower {
                subject: connection.subject(partition, edge),
                decoder: Decoder::new(config, connection.digest, partition, cluster.partitions),
                reader: Sequencer::new(name, lane, config, resume),
                connection: connection.clone(),
                stats: stats.clone(),
                is_live: is_live.clone(),
                slice,
                drains,
            };
            std::thread::Builder::new().name("reader".into()).spawn(move || follower.run())?;
        }
        let mut clock = None;
        if !drains {
            let (mut lane, inlet) = lane("the clock", (size, 0), WhenFull::Lose, stats)?;
            lane.end();
            inlets.push(inlet);
            clock = Some(lane);
        }
        let history =
            SliceClock::slice_now(slice) - cluster.wait.0.div_duration_f64(slice) as u64 - 1;
        let pace = Pace::Collected { wait: cluster.wait.0, is_live: is_live.clone(), history };
        Ok((Self { connection, clock, slice, is_live }, pace, inlets))
    }

    /// To be called often. Fails if the server or the stream has refused us.
    pub fn attend(&mut self) -> Result<()> {
        if let Some(clock) = self.clock.as_mut().filter(|_| self.is_live.load(Relaxed)) {
            clock.end_before(SliceClock::slice_now(self.slice));
        }
        self.connection.check()
    }
}

/// Follows one subject of the stream.
struct Follower {
    subject: String,
    decoder: Decoder,
    reader: Sequencer,
    connection: Arc<Connection>,
    stats: Arc<Stats>,
    is_live: Arc<AtomicBool>,
    slice: Duration,
    drains: bool,
}

/// In Unix milliseconds, by the server's clock.
fn stored_at(message: &StreamMessage) -> i64 {
    (message.time.unix_timestamp_nanos() / 1_000_000) as i64
}

impl Follower {
    fn decode(&self, stored: &StreamMessage) -> Result<Message> {
        let message = self.decoder.decode(&stored.payload)?;
        // It would hold its lane, or take every window with it, until that time came.
        let is_ahead =
            !message.header.has(LIVE) && message.header.slice > SliceClock::slice_now(self.slice);
        ensure!(
            !(is_ahead && self.is_live.load(Relaxed)),
            "it is from a capture of the future, and the edges are live"
        );
        Ok(message)
    }

    fn run(mut self) {
        let (connection, mut warning) = (self.connection.clone(), Throttle::default());
        let mut cursor = Cursor {
            stream: connection.runtime.block_on(connection.stream()).1,
            sequence: 1,
            checked: Instant::now(),
        };
        let (mut heard, mut input_has_ended) = (Instant::now(), false);
        loop {
            let Some(stored) = connection.runtime.block_on(cursor.next(&connection, &self.subject))
            else {
                // An input has ended only if no later run of the edge follows it.
                if std::mem::take(&mut input_has_ended) {
                    self.reader.end_input();
                    if self.drains {
                        return;
                    }
                }
                std::thread::sleep((heard.elapsed() / 10).clamp(POLLS[0], POLLS[1]));
                continue;
            };
            heard = Instant::now();
            match self.decode(&stored) {
                Ok(message) => {
                    let header = message.header;
                    self.is_live.fetch_or(header.has(LIVE) && !self.drains, Relaxed);
                    self.stats.count_message(message.size(), message.items.len());
                    if self.reader.take(message, stored_at(&stored), unix_millis() as i64) {
                        // A live edge that has stopped is missing, unless we only drain.
                        input_has_ended =
                            header.has(ENDS_INPUT) && (self.drains || !header.has(LIVE));
                        self.reader.settle(input_has_ended);
                    }
                }
                Err(why) => {
                    self.stats.count(Occurrence::ClusterRejected, 1);
                    if warning.is_due() {
                        log::warn!(
                            "message {} on {} is rejected: {why}",
                            stored.sequence,
                            self.subject
                        );
                    }
                }
            }
        }
    }
}

struct Cursor {
    stream: Stream,
    sequence: u64,
    checked: Instant,
}

impl Cursor {
    /// `None` only if the server says that there is no further message.
    async fn next(&mut self, connection: &Connection, subject: &str) -> Option<StreamMessage> {
        loop {
            let turn = connection.fetches.acquire().await;
            let answer =
                self.stream.direct_get_next_for_subject(subject, Some(self.sequence)).await;
            drop(turn);
            match answer {
                Ok(message) => {
                    self.sequence = message.sequence + 1;
                    return Some(message);
                }
                Err(error) if error.kind() != DirectGetErrorKind::NotFound => {
                    connection.recover(error.into()).await
                }
                Err(_) if self.checked.elapsed() < DOUBT => return None,
                Err(_) => {}
            }
            // A server that lost its storage numbers anew. What is then read twice changes nothing.
            let before = std::mem::replace(&mut self.stream, connection.stream().await.1);
            let info = self.stream.cached_info();
            if info.created != before.cached_info().created
                || info.state.last_sequence + 1 < self.sequence
            {
                self.sequence = 1;
            }
            self.checked = Instant::now();
        }
    }
}
