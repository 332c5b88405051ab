//! The commonest shape of a header.

use super::{Layer, Next, after, be16};

/// A header of fixed length that names what follows it by an EtherType.
#[derive(Clone, Copy)]
pub struct Typed {
    pub type_at: usize,
    pub length: usize,
}

impl Typed {
    pub fn ending_with_type_at(type_at: usize) -> Self {
        Self { type_at, length: type_at + size_of::<u16>() }
    }

    /// Passes the header, which starts the bytes.
    #[inline]
    pub fn pass(self, bytes: &[u8]) -> Next<'_> {
        Ok((Layer::EtherType(be16(bytes, self.type_at)?), after(bytes, self.length)?))
    }
}
