//! The commonest shape of a header: a fixed length, with an EtherType at a fixed offset.

use super::{Layer, Next, after, be16};

/// A header of fixed length that names what follows it by an EtherType.
#[derive(Clone, Copy)]
pub struct Typed {
    /// The offset of the EtherType in the header.
    pub type_at: usize,
    pub length: usize,
}

impl Typed {
    /// Returns a header whose last field is the EtherType at `type_at`.
    pub fn ending_with_type_at(type_at: usize) -> Self {
        Self { type_at, length: type_at + size_of::<u16>() }
    }

    /// Passes the header at the start of `bytes`, and returns its EtherType and the bytes behind
    /// it.
    #[inline]
    pub fn pass(self, bytes: &[u8]) -> Next<'_> {
        Ok((Layer::EtherType(be16(bytes, self.type_at)?), after(bytes, self.length)?))
    }
}
