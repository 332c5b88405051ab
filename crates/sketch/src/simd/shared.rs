//! A large array that several threads read and write at once.

use std::sync::atomic::AtomicU64;

use anyhow::Result;

use crate::huge_array::HugeArray;

/// Atomic words on huge pages. They start as 0, and the first lies at the start of a cache line.
pub struct SharedWords {
    /// Owns the memory, which is reached only through `words`.
    _array: HugeArray<u64>,
    words: *const [AtomicU64],
}

// SAFETY: the memory is owned, and every access to it is atomic.
unsafe impl Send for SharedWords {}
// SAFETY: as for `Send`.
unsafe impl Sync for SharedWords {}

impl SharedWords {
    /// Allocates `length` words, and touches all their pages.
    pub fn new(length: usize) -> Result<Self> {
        const { assert!(align_of::<AtomicU64>() == align_of::<u64>()) };
        let mut array = HugeArray::new(length, 0)?;
        let words = std::ptr::from_mut::<[u64]>(&mut array) as *const [AtomicU64];
        Ok(Self { _array: array, words })
    }

    /// Returns all the words.
    #[inline(always)]
    pub fn get(&self) -> &[AtomicU64] {
        // SAFETY: the pointer is to a mapping that `self` owns, and that does not move with it. The two
        // types have the same size, alignment and valid values, and nothing reads the array as `u64`.
        unsafe { &*self.words }
    }
}
