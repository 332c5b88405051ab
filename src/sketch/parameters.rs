//! The numbers that give a sketch its shape.

/// The most measures that can share a pool.
pub const MAX_MEASURES: usize = 16;
/// The most tiers of a host.
pub const MAX_TIERS: usize = 8;

/// They must lie within the ranges that docs/configuration.md gives for `[sketch]`.
#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    /// The pool has 2^this cells: the paper's c.
    pub pool_bits: u32,
    /// Slices in the longest window: the paper's k.
    pub slices: u32,
    /// Slots of one host in one tier: the paper's g.
    pub slots: u32,
    pub tiers: u32,
    /// Tags that a cell tells apart: T. A sketch without tags has one.
    pub tags: u32,
    /// The secret from which the hash functions are drawn.
    pub key: u64,
}

#[cfg(test)]
impl Parameters {
    /// Those of the default configuration.
    pub const USUAL: Self =
        Self { pool_bits: 26, slices: 300, slots: 4096, tiers: 5, tags: 109, key: 1 };
}
