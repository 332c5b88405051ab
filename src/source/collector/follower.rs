//! Follows one subject of the stream: one edge's messages in one partition.
//!
//! A follower asks for each message by its sequence number, so the server keeps no state for a
//! collector.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::Release};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{DirectGetErrorKind, Stream};

use super::Until;
use super::edge_clock::latest_possible;
use super::sequencer::Sequencer;
use super::series::Arrival;
use crate::cluster::Connection;
use crate::cluster::message::{Decoder, ENDS_INPUT, LIVE, Message};
use crate::stats::{EdgeCounters, Occurrence, Stats};
use crate::support::throttle::Throttle;
use crate::support::time::{SliceLength, Time};

/// A follower that finds no new message sleeps for a tenth of the time since the last one, but
/// within these limits.
const SHORTEST_POLL: Duration = Duration::from_millis(5);
const LONGEST_POLL: Duration = Duration::from_millis(250);
/// How often an idle follower checks that the stream has not been replaced.
const STREAM_CHECK: Duration = Duration::from_secs(2);

/// The thread that fetches and decodes the messages of one subject, and gives them to a
/// [`Sequencer`].
pub struct Follower {
    pub subject: String,
    pub decoder: Decoder,
    pub sequencer: Sequencer,
    pub connection: Arc<Connection>,
    pub stats: Arc<Stats>,
    pub edge: Arc<EdgeCounters>,
    /// Whether any edge of the cluster keeps the wall clock. All followers share it.
    pub live: Arc<AtomicBool>,
    /// How many followers have yet to reach the end of the stream for the first time.
    pub unread: Arc<AtomicUsize>,
    pub slice_length: SliceLength,
    pub until: Until,
}

impl Follower {
    /// Follows the subject from the start of the stream. Returns only under [`Until::Drained`],
    /// once the edge has ended its input.
    pub fn run(mut self) {
        let connection = self.connection.clone();
        let mut cursor = connection.runtime.block_on(Cursor::at_start(&connection));
        let mut warning = Throttle::default();
        let mut heard_at = Instant::now();
        // An edge that has ended its input may have started again since, further on in the stream.
        // So the end is passed on only when no message follows it.
        let mut may_have_ended = false;
        let mut has_caught_up = false;
        loop {
            let Some(stored) = connection.runtime.block_on(cursor.next(&connection, &self.subject))
            else {
                if !std::mem::replace(&mut has_caught_up, true) {
                    self.unread.fetch_sub(1, Release);
                }
                if std::mem::take(&mut may_have_ended) {
                    self.sequencer.end_input();
                    if self.until == Until::Drained {
                        return;
                    }
                }
                std::thread::sleep((heard_at.elapsed() / 10).clamp(SHORTEST_POLL, LONGEST_POLL));
                continue;
            };
            heard_at = Instant::now();
            let message = match self.decode(&stored) {
                Ok(message) => message,
                Err(why) => {
                    self.stats.count(Occurrence::ClusterRejected, 1);
                    if warning.is_due() {
                        log::warn!(
                            "message {} on {} is rejected: {why}",
                            stored.sequence,
                            self.subject
                        );
                    }
                    continue;
                }
            };

            let header = message.header;
            let is_live = header.has(LIVE) && self.until == Until::Interrupted;
            self.live.fetch_or(is_live, Relaxed);
            self.stats.count_message(message.size(), message.items.len());
            let stored_at: Time = SystemTime::from(stored.time).into();
            self.edge.messages.fetch_add(1, Relaxed);
            self.edge.items.fetch_add(message.items.len() as u64, Relaxed);
            self.edge.last_stored.raise_to(stored_at.unix_millis);
            if self.sequencer.take(message, stored_at, Time::now()) == Arrival::Duplicate {
                continue;
            }
            self.stats.count(Occurrence::ClusterDropped, self.sequencer.take_dropped());
            // A live edge that has stopped has not ended: it is missing until it comes back.
            may_have_ended = header.has(ENDS_INPUT) && !is_live;
            if !may_have_ended {
                self.sequencer.pass_on_ended_slices();
            }
        }
    }

    /// Decodes a message. Unless the collector only drains the stream, it also rejects a replayed
    /// message whose slice is in the future.
    fn decode(&self, stored: &StreamMessage) -> Result<Message> {
        let message = self.decoder.decode(&stored.payload)?;
        // Such a message would drag every window forward with it, and live edges would count for
        // nothing until its time came.
        let latest = latest_possible(self.slice_length, SystemTime::from(stored.time).into());
        let is_recorded_future = !message.header.has(LIVE) && message.header.slice > latest;
        ensure!(
            !is_recorded_future || self.until == Until::Drained,
            "it is from a capture of the future, and would blind this collector to live edges"
        );
        Ok(message)
    }
}

/// A place in the stream.
struct Cursor {
    stream: Stream,
    /// The lowest sequence number that the next message can have. A stream numbers its messages
    /// from 1.
    sequence: u64,
    stream_checked_at: Instant,
}

impl Cursor {
    async fn at_start(connection: &Connection) -> Self {
        let (_, stream) = connection.stream().await;
        Self { stream, sequence: 1, stream_checked_at: Instant::now() }
    }

    /// Returns the subject's next message, or `None` if the server says that there is none yet.
    /// After an error it tries again, for as long as that takes.
    async fn next(&mut self, connection: &Connection, subject: &str) -> Option<StreamMessage> {
        loop {
            let permit = connection.fetches.acquire().await;
            let fetch = async {
                match self.stream.direct_get_next_for_subject(subject, Some(self.sequence)).await {
                    Err(error) if error.kind() == DirectGetErrorKind::NotFound => Ok(None),
                    answer => Ok(Some(answer?)),
                }
            };
            let answer = connection.attempt(fetch).await;
            drop(permit);
            match answer {
                Ok(Some(message)) => {
                    connection.note_success();
                    self.sequence = message.sequence + 1;
                    return Some(message);
                }
                Ok(None) => {
                    connection.note_success();
                    if self.stream_checked_at.elapsed() < STREAM_CHECK {
                        return None;
                    }
                }
                Err(error) => connection.recover(error).await,
            }
            self.check_stream(connection).await;
        }
    }

    /// Goes back to the start if the stream has been replaced or its numbers have gone back, as
    /// when a server loses its storage. A message that is then read twice changes nothing.
    async fn check_stream(&mut self, connection: &Connection) {
        let (_, stream) = connection.stream().await;
        let info = stream.cached_info();
        let is_another = info.created != self.stream.cached_info().created;
        let has_gone_back = info.state.last_sequence + 1 < self.sequence;
        if is_another || has_gone_back {
            self.sequence = 1;
        }
        self.stream = stream;
        self.stream_checked_at = Instant::now();
    }
}
