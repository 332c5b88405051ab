//! Large arrays of fixed size, on huge pages.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use anyhow::{Context, Result};
use bytemuck::Pod;
use memmap2::{Advice, MmapMut};

const HUGE_PAGE: usize = 2 << 20;

/// An array on pages of its own, huge ones where the kernel has them. Every page is touched at
/// the start, so that no later access faults and the process never grows.
pub struct HugeArray<T> {
    map: MmapMut,
    /// The part of `map` that holds the elements. A large array starts at a huge page's boundary.
    bytes: std::ops::Range<usize>,
    _elements: PhantomData<T>,
}

impl<T: Pod> HugeArray<T> {
    /// Allocates `length` copies of `value`.
    pub fn new(length: usize, value: T) -> Result<Self> {
        Self::filled_by(length, |array| array.fill(value))
    }

    /// Allocates `length` elements, and has `fill` set them. `fill` must write every element, since
    /// that is what touches the pages.
    pub fn filled_by(length: usize, fill: impl FnOnce(&mut [T])) -> Result<Self> {
        let size = length * size_of::<T>();
        // The mapping may start anywhere in a huge page, so leave room to align the array.
        let slack = if size >= HUGE_PAGE { HUGE_PAGE } else { 0 };
        let map = MmapMut::map_anon(size + slack)
            .with_context(|| format!("cannot allocate {} MiB", size.div_ceil(1 << 20)))?;
        let mut start = 0;
        if slack > 0 {
            start = map.as_ptr().align_offset(HUGE_PAGE);
            // A kernel without transparent huge pages refuses, and is merely slower.
            let _ = map.advise(Advice::HugePage);
        }
        let mut array = Self { map, bytes: start..start + size, _elements: PhantomData };
        fill(&mut array);
        Ok(array)
    }
}

impl<T: Pod> Deref for HugeArray<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.map[self.bytes.clone()])
    }
}

impl<T: Pod> DerefMut for HugeArray<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.map[self.bytes.clone()])
    }
}
