//! One partition's messages, from queued to acknowledged.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use async_nats::jetstream::Context;
use async_nats::jetstream::message::PublishMessage;
use tokio::sync::Notify;

use super::Connection;
use super::message::{Message, unix_millis};
use crate::stats::Stats;
use crate::sync::lock;

/// NATS counts its own headers against the payload limit.
const HEADROOM: usize = 128;

#[derive(Default)]
struct Queue {
    /// Each with whether something was dropped just before it.
    messages: VecDeque<(Message, bool)>,
    /// These two count the message being sent, too.
    bytes: usize,
    items: usize,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    limit: usize,
    filled: Notify,
}

impl Outbox {
    pub fn new(limit: usize) -> Self {
        Self { queue: Mutex::default(), limit, filled: Notify::new() }
    }

    pub fn is_full(&self) -> bool {
        lock(&self.queue).bytes > self.limit
    }

    /// Bytes and items that are not acknowledged.
    pub fn backlog(&self) -> (usize, usize) {
        let queue = lock(&self.queue);
        (queue.bytes, queue.items)
    }

    pub fn push(&self, message: Message, follows_gap: bool) {
        let mut queue = lock(&self.queue);
        (queue.bytes, queue.items) =
            (queue.bytes + message.size(), queue.items + message.items.len());
        queue.messages.push_back((message, follows_gap));
        self.filled.notify_one();
    }

    /// Drops the oldest messages beyond the limit, and gives the number of their items.
    pub fn shed(&self) -> usize {
        let (mut queue, mut dropped) = (lock(&self.queue), 0);
        while queue.bytes > self.limit && queue.messages.len() > 1 {
            let Some((message, _)) = queue.messages.pop_front() else { break };
            (queue.bytes, queue.items) =
                (queue.bytes - message.size(), queue.items - message.items.len());
            queue.messages[0].1 = true;
            dropped += message.items.len();
        }
        dropped
    }

    /// Publishes for ever. Each message waits for its acknowledgement, which keeps them in order.
    pub async fn publish(
        self: Arc<Self>,
        connection: Arc<Connection>,
        subject: String,
        stats: Arc<Stats>,
    ) {
        let (mut context, mut number) = (connection.stream().await.0, 0);
        loop {
            let next = lock(&self.queue).messages.pop_front();
            let Some((mut message, follows_gap)) = next else {
                self.filled.notified().await;
                continue;
            };
            let (bytes, items) = (message.size(), message.items.len());
            let mut parts = vec![];
            number += u64::from(follows_gap);
            loop {
                // The limit can change with the server, so it is looked up for each attempt.
                let limit = context.client().max_payload().saturating_sub(HEADROOM);
                let part = parts.last_mut().unwrap_or(&mut message);
                if let Some(smaller) = part.split(limit) {
                    parts.push(smaller);
                    continue;
                }
                part.header.number = number;
                if let Err(error) = send(context, &connection, &subject, part).await {
                    connection.recover(error).await;
                    context = connection.stream().await.0;
                    continue;
                }
                stats.count_message(part.size(), part.items.len());
                number += 1;
                if parts.pop().is_none() {
                    break;
                }
            }
            let mut queue = lock(&self.queue);
            (queue.bytes, queue.items) = (queue.bytes - bytes, queue.items - items);
        }
    }
}

async fn send(
    context: &Context,
    connection: &Connection,
    subject: &str,
    message: &mut Message,
) -> Result<()> {
    message.header.sent = unix_millis();
    // With this the server stores it once, even if its acknowledgement was lost.
    let id = format!("{:x}-{:x}", message.header.run, message.header.number);
    let publish =
        PublishMessage::build().payload(message.encode(connection.digest).into()).message_id(id);
    context.send_publish(subject.to_string(), publish).await?.await?;
    Ok(())
}
