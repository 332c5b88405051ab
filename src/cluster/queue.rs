//! One partition's messages, from queued to acknowledged.

use std::collections::VecDeque;
use std::sync::Mutex;

use tokio::sync::Notify;

use super::message::Message;
use crate::support::sync::lock;

/// A message on its way to the publisher.
#[derive(Default)]
pub struct Queued {
    pub message: Message,
    /// Whether something was dropped just before this message. The publisher then skips a number,
    /// which tells the collector of the gap.
    pub follows_gap: bool,
}

/// The size of messages that the server has yet to acknowledge, whether queued or being sent.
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

/// The queue from the packer to one partition's publisher.
///
/// `push` does not enforce `max_bytes`. The packer does, by waiting while the queue `is_full` or by
/// calling `drop_oldest`.
pub struct PublishQueue {
    queue: Mutex<Queue>,
    max_bytes: usize,
    /// Wakes the publisher when a message is pushed.
    filled: Notify,
}

impl PublishQueue {
    pub fn new(max_bytes: usize) -> Self {
        Self { queue: Mutex::default(), max_bytes, filled: Notify::new() }
    }

    pub fn is_full(&self) -> bool {
        self.backlog().bytes > self.max_bytes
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

    /// Drops the oldest messages until the backlog fits in `max_bytes`, but never the newest.
    /// Returns the number of items dropped.
    pub fn drop_oldest(&self) -> usize {
        let mut queue = lock(&self.queue);
        let mut dropped = 0;
        while queue.backlog.bytes > self.max_bytes && queue.messages.len() > 1 {
            let Some(oldest) = queue.messages.pop_front() else { break };
            queue.backlog.remove(Unacknowledged::of(&oldest.message));
            queue.messages[0].follows_gap = true;
            dropped += oldest.message.items.len();
        }
        dropped
    }

    /// Waits for a message, and returns up to `most` messages with their total size. They stay in
    /// the backlog until that size is given to [`Self::acknowledge`].
    pub async fn take(&self, most: usize) -> (VecDeque<Queued>, Unacknowledged) {
        while lock(&self.queue).messages.is_empty() {
            self.filled.notified().await;
        }
        let messages = &mut lock(&self.queue).messages;
        let taken: VecDeque<Queued> = messages.drain(..most.min(messages.len())).collect();
        let mut size = Unacknowledged::default();
        taken.iter().for_each(|queued| size.add(Unacknowledged::of(&queued.message)));
        (taken, size)
    }

    pub fn acknowledge(&self, size: Unacknowledged) {
        lock(&self.queue).backlog.remove(size);
    }
}

#[cfg(test)]
mod tests {
    use sketch::item::Item;

    use super::*;

    /// Returns a message whose size is 56 bytes of header, plus 8 bytes for each item.
    fn message_of(items: usize) -> Queued {
        let message = Message { items: vec![Item(0); items], ..Default::default() };
        Queued { message, follows_gap: false }
    }

    fn queued(queue: &PublishQueue) -> Vec<(usize, bool)> {
        let queue = lock(&queue.queue);
        queue
            .messages
            .iter()
            .map(|queued| (queued.message.items.len(), queued.follows_gap))
            .collect()
    }

    #[test]
    fn beyond_its_limit_an_outbox_drops_the_oldest_and_marks_the_gap() {
        let queue = PublishQueue::new(600);
        queue.push(message_of(10));
        queue.push(message_of(20));
        assert!(!queue.is_full() && queue.drop_oldest() == 0);
        queue.push(message_of(30));
        assert!(queue.is_full());
        assert_eq!(queue.drop_oldest(), 10);
        assert_eq!(queued(&queue), [(20, true), (30, false)]);
        assert_eq!(queue.backlog(), Unacknowledged { bytes: 512, items: 50 });
    }

    #[test]
    fn the_newest_message_stays_however_large_it_is() {
        let queue = PublishQueue::new(100);
        queue.push(message_of(1));
        queue.push(message_of(1000));
        assert_eq!(queue.drop_oldest(), 1);
        assert_eq!(queued(&queue), [(1000, true)]);
    }
}
