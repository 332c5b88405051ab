//! The item, which stands for one write to the pool. Its bits are part of the cluster's messages.

use bytemuck::{Pod, Zeroable};

/// The bits of an item that number a slot among all of its host's tiers.
pub const SLOT_BITS: u32 = 0xFFFF;

/// One write to the pool: 48 bits of [`HostKey`], over 16 bits of tier · g + slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Item(pub u64);

impl Item {
    /// Joins the low and the high 32 bits of an item.
    #[inline(always)]
    pub fn from_halves(low: u32, high: u32) -> Self {
        Self(u64::from(high) << 32 | u64::from(low))
    }

    /// Returns the low and the high 32 bits, in that order.
    #[inline(always)]
    pub fn halves(self) -> [u32; 2] {
        [self.0 as u32, (self.0 >> 32) as u32]
    }

    /// Returns the key of the host that the item belongs to.
    #[inline(always)]
    pub fn host_key(self) -> HostKey {
        HostKey::in_word(self.0)
    }

    /// Returns the slot's number among all the host's tiers: tier · g + the slot within the tier.
    #[inline(always)]
    pub fn slot(self) -> u32 {
        self.0 as u32 & SLOT_BITS
    }
}

/// A keyed hash of a host and its measure, in the top 48 bits of a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostKey(u64);

impl HostKey {
    /// Takes the key from the top 48 bits of `word`, and ignores the rest.
    #[inline(always)]
    pub fn in_word(word: u64) -> Self {
        Self(word & !u64::from(SLOT_BITS))
    }

    /// Returns the key as a word whose low 16 bits are zero.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// Returns the item of one of the host's slots. `slot` is numbered as in [`Item::slot`].
    #[inline(always)]
    pub fn item(self, slot: u32) -> Item {
        Item(self.0 | u64::from(slot))
    }

    /// Returns which of a cluster's `partitions` owns the host, counting from 0.
    #[inline]
    pub fn partition(self, partitions: u16) -> u16 {
        (((self.0 >> 32) * u64::from(partitions)) >> 32) as u16
    }
}
