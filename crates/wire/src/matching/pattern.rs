//! One table of a match in a few bytes, for an lcore that cannot afford to follow pointers.

use super::{Fields, Numbers};
use crate::packet::{Transport, mark};

/// The bits that a packet's [`Transport`] must have, and the range of its length.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Pattern {
    mask: u64,
    bits: u64,
    shortest: u16,
    longest: u16,
    /// Whether the pattern says all that its table does. If not, as with a list of ports, it only rules
    /// packets out.
    is_whole: bool,
}

impl Pattern {
    /// Returns the pattern of one table.
    pub fn new(fields: &Fields) -> Self {
        let mut is_whole = true;
        // The bits to look at, and their value.
        let mut only = |set: &Option<Numbers>| {
            let number = set.as_ref().map(Numbers::only);
            is_whole &= number != Some(None);
            number.flatten().map_or((0, 0), |number| (u16::MAX, number))
        };
        let source = only(&fields.source_port);
        let destination = only(&fields.destination_port);
        let protocol = only(&fields.protocol);
        let flags = only(&fields.flags);
        let mark_if = |is_set: bool, mark: u8| if is_set { mark } else { 0 };
        let has_ports = fields.source_port.is_some() || fields.destination_port.is_some();
        let needed =
            mark_if(has_ports, mark::HAS_PORTS) | mark_if(fields.flags.is_some(), mark::HAS_FLAGS);
        let mask = Transport {
            ports: [source.0, destination.0],
            length: 0,
            protocol: protocol.0 as u8,
            marks: needed
                | flags.0 as u8 & mark::FLAGS
                | mark_if(fields.fragment.is_some(), mark::FRAGMENT),
        };
        let bits = Transport {
            ports: [source.1, destination.1],
            length: 0,
            protocol: protocol.1 as u8,
            marks: needed | flags.1 as u8 | mark_if(fields.fragment == Some(true), mark::FRAGMENT),
        };
        let lengths = fields.length.as_ref().map_or(&[(0, u16::MAX)][..], Numbers::ranges);
        Self {
            mask: bytemuck::cast(mask),
            bits: bytemuck::cast(bits),
            shortest: lengths[0].0,
            longest: lengths[lengths.len() - 1].1,
            is_whole: is_whole && lengths.len() == 1,
        }
    }

    /// Returns what [`Fields::holds`] does. `fields` returns the table that the pattern was made of.
    #[inline(always)]
    pub fn holds<'a>(self, packet: Transport, fields: impl FnOnce() -> &'a Fields) -> bool {
        let may_hold = (bytemuck::cast::<_, u64>(packet) & self.mask == self.bits)
            & (packet.length >= self.shortest)
            & (packet.length <= self.longest);
        may_hold && (self.is_whole || fields().holds(packet))
    }
}
