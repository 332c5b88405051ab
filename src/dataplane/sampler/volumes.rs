//! Adds up the volumes of busy hosts on the source's thread, so that the worker gets few.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::channel::{BatchSender, HostVolume, PackedHost};

const SLOTS: usize = 4096;

/// Each host has one slot. A host that needs another's slot sends that one's sum on, so nothing is lost,
/// and every packet costs about the same however many hosts there are.
pub struct VolumeCache {
    slots: Box<[Option<HostVolume>]>,
    /// The numbers of the slots that hold something.
    used: Vec<u16>,
}

#[inline]
pub fn hash_of(host: PackedHost) -> u64 {
    FixedState::default().hash_one(host)
}

impl VolumeCache {
    pub fn new() -> Self {
        Self { slots: vec![None; SLOTS].into(), used: Vec::with_capacity(SLOTS) }
    }

    #[inline]
    pub fn add(&mut self, entry: HostVolume, sender: &mut BatchSender) {
        let number = hash_of(entry.host) as usize % SLOTS;
        match &mut self.slots[number] {
            Some(held) if held.host == entry.host => held.volume.add(entry.volume),
            slot => match slot.replace(entry) {
                Some(other) => sender.add_volume(other),
                None => self.used.push(number as u16),
            },
        }
    }

    pub fn flush(&mut self, sender: &mut BatchSender) {
        for number in self.used.drain(..) {
            if let Some(entry) = self.slots[usize::from(number)].take() {
                sender.add_volume(entry);
            }
        }
    }
}
