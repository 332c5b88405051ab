//! One partition's messages, from queued to acknowledged.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use async_nats::jetstream::Context;
use async_nats::jetstream::message::PublishMessage;
use tokio::sync::Notify;

use super::Connection;
use super::message::Message;
use crate::stats::Stats;
use crate::sync::lock;
use crate::time::Time;

/// NATS counts its own headers against the payload limit.
const HEADROOM: usize = 128;

#[derive(Default)]
pub struct Queued {
    pub message: Message,
    /// Whether something was dropped just before it. A number is then left out, which tells the
    /// collector.
    pub follows_gap: bool,
}

/// What is not yet acknowledged: the queued messages, and the one being sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unacknowledged {
    pub bytes: usize,
    pub items: usize,
}

impl Unacknowledged {
    fn of(message: &Message) -> Self {
        Self { bytes: message.size(), items: message.items.len() }
    }

    fn add(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.items += more.items;
    }

    fn remove(&mut self, gone: Self) {
        self.bytes -= gone.bytes;
        self.items -= gone.items;
    }
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Queued>,
    backlog: Unacknowledged,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    limit_bytes: usize,
    filled: Notify,
}

impl Outbox {
    pub fn new(limit_bytes: usize) -> Self {
        Self { queue: Mutex::default(), limit_bytes, filled: Notify::new() }
    }

    pub fn is_full(&self) -> bool {
        self.backlog().bytes > self.limit_bytes
    }

    pub fn backlog(&self) -> Unacknowledged {
        lock(&self.queue).backlog
    }

    pub fn push(&self, queued: Queued) {
        let mut queue = lock(&self.queue);
        queue.backlog.add(Unacknowledged::of(&queued.message));
        queue.messages.push_back(queued);
        self.filled.notify_one();
    }

    /// Drops the oldest messages beyond the limit, but never the newest. Gives the number of their
    /// items.
    pub fn drop_oldest(&self) -> usize {
        let mut queue = lock(&self.queue);
        let mut dropped = 0;
        while queue.backlog.bytes > self.limit_bytes && queue.messages.len() > 1 {
            let Some(oldest) = queue.messages.pop_front() else { break };
            queue.backlog.remove(Unacknowledged::of(&oldest.message));
            queue.messages[0].follows_gap = true;
            dropped += oldest.message.items.len();
        }
        dropped
    }

    /// Publishes for ever.
    pub async fn publish(
        self: Arc<Self>,
        connection: Arc<Connection>,
        subject: String,
        stats: Arc<Stats>,
    ) {
        let (context, _) = connection.stream().await;
        let mut publisher =
            Publisher { connection: &connection, context, subject, stats, next_number: 0 };
        loop {
            let next = lock(&self.queue).messages.pop_front();
            let Some(queued) = next else {
                self.filled.notified().await;
                continue;
            };
            let size = Unacknowledged::of(&queued.message);
            publisher.publish(queued).await;
            lock(&self.queue).backlog.remove(size);
        }
    }
}

struct Publisher<'a> {
    connection: &'a Connection,
    context: &'a Context,
    subject: String,
    stats: Arc<Stats>,
    next_number: u64,
}

impl Publisher<'_> {
    /// Sends a message in as many parts as the server needs, however long that takes. Each part waits
    /// for its acknowledgement, which keeps them in order.
    async fn publish(&mut self, queued: Queued) {
        self.next_number += u64::from(queued.follows_gap);
        // The last is sent next, so the part with the flags that end things goes out last.
        let mut unsent = vec![queued.message];
        while let Some(part) = unsent.last_mut() {
            // The limit can change with the server, so it is looked up for each attempt.
            let limit = self.context.client().max_payload().saturating_sub(HEADROOM);
            if let Some(smaller) = part.split(limit) {
                unsent.push(smaller);
                continue;
            }
            match self.send(part).await {
                Ok(()) => {
                    self.stats.count_message(part.size(), part.items.len());
                    self.next_number += 1;
                    unsent.pop();
                }
                Err(error) => {
                    self.connection.recover(error).await;
                    (self.context, _) = self.connection.stream().await;
                }
            }
        }
    }

    async fn send(&self, message: &mut Message) -> Result<()> {
        message.header.number = self.next_number;
        message.header.sent = Time::now().unix_millis;
        // With this the server stores it once, even if its acknowledgement was lost.
        let id = format!("{:x}-{:x}", message.header.series, message.header.number);
        let payload = message.encode(self.connection.digest).into();
        let publish = PublishMessage::build().payload(payload).message_id(id);
        self.context.send_publish(self.subject.clone(), publish).await?.await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::item::Item;

    /// With 56 bytes of header, and 8 for each item.
    fn message_of(items: usize) -> Queued {
        let message = Message { items: vec![Item(0); items], ..Default::default() };
        Queued { message, follows_gap: false }
    }

    fn queued(outbox: &Outbox) -> Vec<(usize, bool)> {
        let queue = lock(&outbox.queue);
        queue
            .messages
            .iter()
            .map(|queued| (queued.message.items.len(), queued.follows_gap))
            .collect()
    }

    #[test]
    fn beyond_its_limit_an_outbox_drops_the_oldest_and_marks_the_gap() {
        let outbox = Outbox::new(600);
        outbox.push(message_of(10));
        outbox.push(message_of(20));
        assert!(!outbox.is_full() && outbox.drop_oldest() == 0);
        outbox.push(message_of(30));
        assert!(outbox.is_full());
        assert_eq!(outbox.drop_oldest(), 10);
        assert_eq!(queued(&outbox), [(20, true), (30, false)]);
        assert_eq!(outbox.backlog(), Unacknowledged { bytes: 512, items: 50 });
    }

    #[test]
    fn the_newest_message_stays_however_large_it_is() {
        let outbox = Outbox::new(100);
        outbox.push(message_of(1));
        outbox.push(message_of(1000));
        assert_eq!(outbox.drop_oldest(), 1);
        assert_eq!(queued(&outbox), [(1000, true)]);
    }
}
