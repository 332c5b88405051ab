//! Publishes one partition's messages in order, each until it is acknowledged.
//!
//! A nearby server is sent one message at a time. With a longer round trip that would leave the
//! link idle, so a *round* of several messages goes out before their acknowledgements are awaited.
//! After a failure, a message of the round can then be stored behind a later one. A collector takes
//! that for a gap and a duplicate, so the message is sent again under a new number: its data
//! counts, in windows that are `partial`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use async_nats::jetstream::Context;
use async_nats::jetstream::context::{PublishAckFuture, PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;

use super::Connection;
use super::message::{ENDS_INPUT, Message};
use super::queue::{PublishQueue, Queued};
use super::stream::largest_message;
use crate::stats::Stats;
use crate::support::time::Time;

/// The bytes left free for NATS's own headers, which count towards a message's maximum size.
const HEADROOM: usize = 128;
/// Each multiple of this in the quickest round trip allows one more message in flight.
const TIME_FOR_EACH_IN_FLIGHT: Duration = Duration::from_millis(2);
const MOST_IN_FLIGHT: usize = 16;

/// A message that has its number.
struct Numbered {
    message: Message,
    /// The message's sequence number in the stream, once it is acknowledged.
    stored_at: Option<u64>,
}

/// The task that empties one partition's queue into the stream.
pub struct Publisher {
    connection: Arc<Connection>,
    context: Context,
    subject: String,
    stats: Arc<Stats>,
    /// The size of the largest message that the stream takes, as last looked up.
    largest_in_stream: usize,
    next_number: u64,
    quickest_round_trip: Option<Duration>,
}

impl Publisher {
    /// Publishes the messages of `queue` on `subject`, and never returns.
    pub async fn run(
        queue: Arc<PublishQueue>,
        connection: Arc<Connection>,
        subject: String,
        stats: Arc<Stats>,
    ) {
        let (context, stream) = connection.stream().await;
        let mut publisher = Self {
            context: context.clone(),
            connection: connection.clone(),
            subject,
            stats,
            largest_in_stream: largest_message(&stream.cached_info().config),
            next_number: 0,
            quickest_round_trip: None,
        };
        loop {
            let (messages, size) = queue.take(publisher.in_flight()).await;
            publisher.publish(messages).await;
            queue.acknowledge(size);
        }
    }

    /// Returns how many messages a round may have.
    fn in_flight(&self) -> usize {
        let round_trip = self.quickest_round_trip.unwrap_or_default();
        let more = round_trip.div_duration_f64(TIME_FOR_EACH_IN_FLIGHT) as usize;
        MOST_IN_FLIGHT.min(1 + more)
    }

    /// Returns the size of the largest message that can be sent now. It can change with the server
    /// and the stream, so it is worked out each time.
    fn largest_payload(&self) -> usize {
        self.context.client().max_payload().min(self.largest_in_stream).saturating_sub(HEADROOM)
    }

    /// Publishes the messages in rounds, and retries until all are stored in order.
    async fn publish(&mut self, mut unsent: VecDeque<Queued>) {
        while !unsent.is_empty() {
            let mut round = self.next_round(&mut unsent);
            while let Err(error) = self.connection.clone().attempt(self.send(&mut round)).await {
                self.connection.recover(error).await;
                let (_, stream) = self.connection.stream().await;
                self.largest_in_stream = largest_message(&stream.cached_info().config);
                if round.iter().any(|part| part.message.size() > self.largest_payload()) {
                    break;
                }
            }
            self.connection.note_success();

            let in_order = stored_in_order(&round);
            if round.iter().all(|part| part.stored_at.is_none()) {
                // The round was given up because a message no longer fits. Nothing of it was
                // acknowledged, so the smaller parts can reuse its numbers.
                self.next_number -= round.len() as u64;
            }
            for (part, is_done) in round.into_iter().zip(in_order).rev() {
                if is_done {
                    self.stats.count_message(part.message.size(), part.message.items.len());
                } else {
                    unsent.push_front(Queued { message: part.message, follows_gap: false });
                }
            }
        }
    }

    /// Takes the next round from `unsent`, splitting messages to fit and numbering them.
    ///
    /// The end of the input starts a new round, since a collector may read nothing after it. So
    /// does a message that follows a gap, which keeps a round's numbers consecutive.
    fn next_round(&mut self, unsent: &mut VecDeque<Queued>) -> Vec<Numbered> {
        let mut round = Vec::new();
        while round.len() < self.in_flight()
            && let Some(next) = unsent.front_mut()
        {
            if !round.is_empty() && (next.follows_gap || next.message.header.has(ENDS_INPUT)) {
                break;
            }
            self.next_number += u64::from(std::mem::take(&mut next.follows_gap));
            // The flags that end a slice or the input stay with the last part.
            let part = next.message.split(self.largest_payload());
            let Some(mut message) = part.or_else(|| Some(unsent.pop_front()?.message)) else {
                break;
            };
            message.header.number = self.next_number;
            self.next_number += 1;
            round.push(Numbered { message, stored_at: None });
        }
        round
    }

    /// Sends the round's messages that are not yet acknowledged, and waits for the
    /// acknowledgements.
    async fn send(&mut self, round: &mut [Numbered]) -> Result<()> {
        let started = Instant::now();
        let mut awaited = Vec::new();
        for part in round.iter_mut().filter(|part| part.stored_at.is_none()) {
            awaited.push((self.begin(&mut part.message).await?, part));
        }
        for (acknowledgement, part) in awaited {
            part.stored_at = Some(acknowledgement.await.map_err(|e| self.explain(e))?.sequence);
            let took = started.elapsed();
            self.quickest_round_trip = Some(self.quickest_round_trip.unwrap_or(took).min(took));
        }
        Ok(())
    }

    /// Stamps a message with the time and sends it. Returns the future of its acknowledgement.
    async fn begin(&self, message: &mut Message) -> Result<PublishAckFuture> {
        message.header.sent = Time::now().unix_millis;
        // The ID lets the server store a resent message only once, if its acknowledgement was lost.
        let id = format!("{:x}-{:x}", message.header.series, message.header.number);
        let payload = message.encode(self.connection.digest).into();
        let publish = PublishMessage::build().payload(payload).message_id(id);
        Ok(self.context.send_publish(self.subject.clone(), publish).await?)
    }

    /// Rewords the error for a missing stream, to tell the operator the likely causes.
    fn explain(&self, error: PublishError) -> anyhow::Error {
        match error.kind() {
            PublishErrorKind::StreamNotFound => anyhow!(
                "no stream takes {}; the stream's server is down, or its subjects have been changed",
                self.subject
            ),
            _ => error.into(),
        }
    }
}

/// Returns, for each message of the round, whether it is stored, and lies in the stream before
/// every stored message with a higher number.
fn stored_in_order(round: &[Numbered]) -> Vec<bool> {
    let is_in_order = |index: usize| {
        let mut later = round[index + 1..].iter().filter_map(|later| later.stored_at);
        round[index].stored_at.is_some_and(|own| later.all(|later| own < later))
    };
    (0..round.len()).map(is_in_order).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_was_stored_behind_a_later_one_is_not_done() {
        let round = [Some(3), Some(9), Some(5), None, Some(7)]
            .map(|stored_at| Numbered { message: Message::default(), stored_at });
        assert_eq!(stored_in_order(&round), [true, false, true, false, true]);
    }
}
