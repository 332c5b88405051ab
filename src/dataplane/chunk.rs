//! Packets that wait to be measured together.

use super::zones::Zones;
use crate::sketch::hash::Address;
use crate::vector::{Vector, WIDTH};
use crate::wire::packet::{Header, Transport};

/// Packets in a full stage: a power of two.
pub const STAGE: usize = 256;

/// One end of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Source = 0,
    Destination = 1,
}

impl End {
    pub fn other(self) -> Self {
        match self {
            Self::Source => Self::Destination,
            Self::Destination => Self::Source,
        }
    }
}

/// An address family, as a stage holds it.
pub trait Family: Address {
    /// A source and a destination, as they are on the wire.
    type Wire: Copy + Default;

    fn to_wire(source: Self, destination: Self) -> Self::Wire;
    /// Decodes a stage's addresses, and finds their zones.
    fn locate(vector: impl Vector, zones: &Zones, stage: &mut Stage<Self>);
    fn as_v4(stage: &Stage<Self>) -> Option<&Stage<u32>>;
}

/// Packets of one family. The arrays come first, so that each starts on a cache line.
#[repr(C, align(64))]
pub struct Stage<A: Family> {
    pub wire: [A::Wire; STAGE],
    /// Filled in only if some measure wants ports.
    pub transport: [Transport; STAGE],
    /// [`Family::locate`] fills in these two: the addresses by [`End`], and each packet's source's
    /// zone with its destination's one bit higher.
    pub addresses: [[A; STAGE]; 2],
    pub zones: [u32; STAGE],
    pub length: usize,
}

impl<A: Family> Default for Stage<A> {
    fn default() -> Self {
        Self {
            wire: [A::Wire::default(); STAGE],
            transport: [Transport::default(); STAGE],
            length: 0,
            addresses: [[A::default(); STAGE]; 2],
            zones: [0; STAGE],
        }
    }
}

impl<A: Family> Stage<A> {
    /// The stage must not be full.
    pub fn push(&mut self, header: Header<A>) {
        self.wire[self.length] = A::to_wire(header.source, header.destination);
        self.transport[self.length] = header.transport;
        self.length += 1;
    }
}

impl Family for u32 {
    type Wire = [u8; 8];

    fn to_wire(source: u32, destination: u32) -> [u8; 8] {
        bytemuck::cast([source.to_be_bytes(), destination.to_be_bytes()])
    }

    #[inline(always)]
    fn locate(vector: impl Vector, zones: &Zones, stage: &mut Stage<u32>) {
        let groups = stage.wire.as_chunks::<WIDTH>().0;
        for (index, group) in groups.iter().enumerate().take(stage.length.div_ceil(WIDTH)) {
            let (source, destination) = vector.halves(&bytemuck::cast(*group));
            source.swap_bytes().write(&mut stage.addresses[0], index * WIDTH);
            destination.swap_bytes().write(&mut stage.addresses[1], index * WIDTH);
        }
        zones.locate_v4(vector, stage);
    }

    #[inline(always)]
    fn as_v4(stage: &Stage<u32>) -> Option<&Stage<u32>> {
        Some(stage)
    }
}

impl Family for u128 {
    type Wire = [u8; 32];

    fn to_wire(source: u128, destination: u128) -> [u8; 32] {
        bytemuck::cast([source.to_be_bytes(), destination.to_be_bytes()])
    }

    #[inline(always)]
    fn locate(_: impl Vector, zones: &Zones, stage: &mut Stage<u128>) {
        for packet in 0..stage.length.min(STAGE) {
            let [source, destination]: [[u8; 16]; 2] = bytemuck::cast(stage.wire[packet]);
            stage.addresses[0][packet] = u128::from_be_bytes(source);
            stage.addresses[1][packet] = u128::from_be_bytes(destination);
        }
        zones.locate_v6(stage);
    }

    #[inline(always)]
    fn as_v4(_: &Stage<u128>) -> Option<&Stage<u32>> {
        None
    }
}
