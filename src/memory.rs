//! Large arrays of fixed size, and how much memory the machine has for them.

use std::fs;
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
    bytes: std::ops::Range<usize>,
    _elements: PhantomData<T>,
}

impl<T: Pod> HugeArray<T> {
    pub fn new(length: usize, value: T) -> Result<Self> {
        Self::filled_by(length, |array| array.fill(value))
    }

    /// `fill` must write every element, since that is what touches the pages.
    pub fn filled_by(length: usize, fill: impl FnOnce(&mut [T])) -> Result<Self> {
        let size = length * size_of::<T>();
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

/// Has the allocator keep freed memory, so that the lists of each report do not fault their pages in again.
///
/// glibc keeps up to twice the size of the largest block that it has unmapped (mallopt(3), on
/// `M_MMAP_THRESHOLD`). So this frees one large block, which is never touched.
pub fn keep_freed_pages() {
    const MOST_KEPT: usize = 16 << 20;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(MOST_KEPT / 2)));
}

/// The number on the line of a `/proc` file that starts with `key`.
pub fn proc_value(path: &str, key: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// Bytes that this process could still take: the least of the machine's free memory, its
/// cgroups' limits and its limit on address space.
pub fn available() -> u64 {
    let machine = proc_value("/proc/meminfo", "MemAvailable:").map(|kib| kib << 10);
    let address_space = proc_value("/proc/self/limits", "Max address space");
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    let limits = std::path::Path::new(group).ancestors().filter_map(|group| {
        proc_value(&format!("/sys/fs/cgroup{}/memory.max", group.display()), "")
    });
    limits.chain(machine).chain(address_space).min().unwrap_or(u64::MAX)
}
