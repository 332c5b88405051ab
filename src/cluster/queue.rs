//! One partition's messages, from queued to acknowledged.

use std::collections::VecDeque;
use std::sync::Mutex;

use tokio::sync::Notify;

use super::message::Message;
use crate::support::sync::lock;

#[derive(Default)]
pub struct Queued {
    pub message: Message,
    /// Whether something was dropped just before it. A number is then left out, which tells the
    /// collector.
    pub follows_gap: bool,
}

/// What is not yet acknowledged: the queued messages, and those being sent.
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

pub struct PublishQueue {
    queue: Mutex<Queue>,
    limit_bytes: usize,
    filled: Notify,
}

impl PublishQueue {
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

    /// Waits for messages, and takes up to so many. They stay in the backlog until their size is
    /// given to [`Self::acknowledge`].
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

    /// With 56 bytes of header, and 8 for each item.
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
