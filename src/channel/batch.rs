//! What sources fill and engines drain.

use std::ops::Deref;
use std::time::Instant;

use anyhow::Result;
use bytemuck::Pod;
use sketch::Host;
use sketch::candidates::SampledPair;
use sketch::hash::{Address, Peer};
use sketch::huge_array::HugeArray;
use sketch::item::Item;

use super::Sightings;

/// How much a batch holds.
#[derive(Clone, Copy, Debug)]
pub struct BatchSize {
    /// The number of items at which a batch is full.
    pub items: usize,
    /// The most pairs that a meter adds before it looks whether the batch is full.
    pairs_at_once: usize,
    /// The most items that one pair gives.
    tiers: usize,
}

impl BatchSize {
    pub fn new(items: usize, pairs_at_once: usize, tiers: u32) -> Self {
        Self { items, pairs_at_once, tiers: tiers as usize }
    }

    /// Returns the number of samples at which a batch is full. At the default threshold a quarter of
    /// the pairs are sampled, so the items fill a batch first.
    fn samples(self) -> usize {
        (5 * self.items).div_ceil(16)
    }

    /// The most items that a batch can come to hold.
    pub fn most_items(self) -> usize {
        self.items + self.pairs_at_once * self.tiers
    }

    pub fn memory(self) -> u64 {
        let samples = self.samples() + self.pairs_at_once;
        (self.most_items() * size_of::<Item>() + samples * size_of::<SampledPair>()) as u64
    }
}

/// An array that is full at a set length, and has room beyond it for what was being added then.
pub struct BoundedVec<T> {
    array: HugeArray<T>,
    length: usize,
    full_at: usize,
}

impl<T: Pod> BoundedVec<T> {
    fn new(full_at: usize, capacity: usize) -> Result<Self> {
        Ok(Self { array: HugeArray::new(capacity, T::zeroed())?, length: 0, full_at })
    }

    /// Returns the unused part. What is written to it counts after [`Self::grow`].
    #[inline]
    pub fn room(&mut self) -> &mut [T] {
        &mut self.array[self.length..]
    }

    #[inline]
    pub fn grow(&mut self, written: usize) {
        self.length += written;
    }

    /// Moves elements here from the start of `source`, until this is full.
    pub fn take_from(&mut self, source: &mut &[T]) {
        let (taken, rest) =
            source.split_at(source.len().min(self.full_at.saturating_sub(self.length)));
        self.room()[..taken.len()].copy_from_slice(taken);
        self.length += taken.len();
        *source = rest;
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.length >= self.full_at
    }
}

impl<T: Pod> Deref for BoundedVec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.array[..self.length]
    }
}

/// Every pair with its full addresses, for the exact engine. Only a replay fills these.
#[derive(Default)]
pub struct Pairs {
    /// The usual kind, kept small: measure, IPv4 host, and an IPv4 peer or a port.
    pub narrow: Vec<[u32; 3]>,
    pub wide: Vec<(Host, Peer<u128>)>,
}

impl Pairs {
    #[inline]
    pub fn push<A: Address>(&mut self, measure: u8, host: A, peer: Peer<A>) {
        let peer: Peer<u128> = match peer {
            Peer::Address(address) => Peer::Address(address.into()),
            Peer::Port(port) => Peer::Port(port),
            Peer::Flow(ends, protocol) => {
                Peer::Flow(ends.map(|(a, port)| (a.into(), port)), protocol)
            }
        };
        let narrow = |peer: u32| [measure.into(), host.into() as u32, peer];
        match peer {
            Peer::Address(address) if !A::IS_V6 => self.narrow.push(narrow(address as u32)),
            Peer::Port(port) if !A::IS_V6 => self.narrow.push(narrow(port.into())),
            _ => self.wide.push((Host { measure, address: host.to_ip() }, peer)),
        }
    }

    #[inline]
    fn len(&self) -> usize {
        self.narrow.len() + self.wide.len()
    }
}

/// Where a batch's items lie, for a device that reads them there. The memory stays mapped for as
/// long as the receiver of the batch's channel lives.
#[derive(Clone, Copy)]
pub struct ItemMemory {
    pub address: usize,
    pub items: usize,
}

impl ItemMemory {
    fn of(items: &[Item]) -> Self {
        Self { address: items.as_ptr().expose_provenance(), items: items.len() }
    }
}

/// What one source saw during part of a slice.
pub struct Batch {
    pub items: BoundedVec<Item>,
    pub samples: BoundedVec<SampledPair>,
    pub pairs: Pairs,
    pub sightings: Sightings,
    /// Whether some pairs' items of tier 0 were left out, because the engine was behind.
    pub is_shed: bool,
    /// Whether this slice has input from an exporter that looks at only some packets.
    pub is_from_sampling_exporter: bool,
    /// When the source last sent the batch.
    pub sealed: Instant,
}

impl Batch {
    pub fn new(size: BatchSize) -> Result<Self> {
        Ok(Self {
            items: BoundedVec::new(size.items, size.most_items())?,
            samples: BoundedVec::new(size.samples(), size.samples() + size.pairs_at_once)?,
            pairs: Pairs::default(),
            sightings: Sightings::new(),
            is_shed: false,
            is_from_sampling_exporter: false,
            sealed: Instant::now(),
        })
    }

    /// Returns all the room for items, used or not.
    pub fn whole_memory(&self) -> ItemMemory {
        ItemMemory::of(&self.items.array)
    }

    pub fn used_memory(&self) -> ItemMemory {
        ItemMemory::of(&self.items)
    }

    pub fn is_empty(&self) -> bool {
        self.items.length + self.samples.length + self.pairs.len() == 0
            && self.sightings.is_empty()
            && !self.is_shed
            && !self.is_from_sampling_exporter
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.items.is_full()
            || self.samples.is_full()
            || self.pairs.len() >= self.items.full_at
            || self.sightings.room() == 0
    }

    pub fn clear(&mut self) {
        self.items.length = 0;
        self.samples.length = 0;
        self.is_shed = false;
        self.is_from_sampling_exporter = false;
        self.pairs.narrow.clear();
        self.pairs.wide.clear();
        self.sightings.clear();
    }
}
