//! The pcapng format (draft-ietf-opsawg-pcapng): sections, each with its own byte order and
//! interfaces.

use super::input::Input;
use super::{ByteOrder, Fault, Missed, Record, SECOND};
use crate::packet::LinkType;

const MAX_INTERFACES: usize = 65_536;

// A block is its type, its length, a body, and its length again (section 3.1).
const BLOCK_TYPE: usize = 0;
const BLOCK_LENGTH: usize = 4;
const BODY: usize = 8;
const TRAILER: usize = 4;
const SMALLEST_BLOCK: usize = BODY + TRAILER;

/// The type of a section's header, which reads the same in both byte orders.
pub const MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// The number that starts the body of a section's header, and shows its byte order (section 4.1).
const BYTE_ORDER_MAGIC: u32 = 0x1A2B_3C4D;

// The other types of block.
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const STATISTICS: u32 = 5;
const ENHANCED_PACKET: u32 = 6;

/// The state of a reader of pcapng. The byte order and the interfaces are the current section's.
#[derive(Default)]
pub struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// The packets that blocks have said were lost. The reader clears this once a frame has carried
    /// it to the caller.
    pub untold_losses: Missed,
    /// The offset of the last packet whose losses were added. A refused packet is read again, and
    /// its losses must not count twice.
    last_packet: Option<u64>,
}

/// An interface on which packets were captured.
struct Interface {
    link: LinkType,
    /// The most bytes captured of a packet, or 0 for no limit.
    snap_length: usize,
    ticks_a_second: u128,
    /// The seconds to add to every timestamp.
    offset_seconds: i64,
    /// The packets that the interface has lost so far. Statistics give a running total, which
    /// includes the losses that packet blocks have reported, so only the excess over this number is
    /// new.
    losses: u64,
}

impl Pcapng {
    /// Finds the next packet's block, and consumes the other blocks before it. Returns `None` at
    /// the end of the input.
    pub fn next(&mut self, input: &mut Input) -> Result<Option<Record>, Fault> {
        while let Some(header) = input.header::<SMALLEST_BLOCK>()? {
            if header.starts_with(&MAGIC) {
                self.begin_section(&header, input.offset())?;
            }
            // Some writers leave the padding out of the length.
            let padded = |length: u32| (length as usize).next_multiple_of(4);
            let size = padded(self.order.u32(&header, BLOCK_LENGTH));
            let offset = input.offset();
            let block = input.require(size)?;
            if size < SMALLEST_BLOCK || padded(self.order.u32(block, size - TRAILER)) != size {
                return Err(Fault::Damaged("a block's two lengths do not agree"));
            }
            let body = &block[BODY..size - TRAILER];
            let misfit = Fault::Damaged("a packet does not fit its block or has no interface");
            match self.order.u32(&header, BLOCK_TYPE) {
                SIMPLE_PACKET => return self.simple_packet(body).ok_or(misfit).map(Some),
                kind @ (ENHANCED_PACKET | OBSOLETE_PACKET) => {
                    return self.packet(kind, body, offset).ok_or(misfit).map(Some);
                }
                INTERFACE => self.add_interface(body)?,
                STATISTICS => self.read_statistics(body),
                _ => {}
            }
            input.consume(size);
        }
        Ok(None)
    }

    /// Takes the byte order from the section header at `offset`, and forgets the interfaces of the
    /// section before.
    fn begin_section(&mut self, header: &[u8], offset: u64) -> Result<(), Fault> {
        let fits = |order: &ByteOrder| order.u32(header, BODY) == BYTE_ORDER_MAGIC;
        self.order = match [ByteOrder::Little, ByteOrder::Big].into_iter().find(fits) {
            Some(order) => order,
            None if offset == 0 => return Err(Fault::NotACapture("it is not pcapng")),
            None => return Err(Fault::Damaged("a section does not give its byte order")),
        };
        self.interfaces.clear();
        Ok(())
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<(), Fault> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Fault::Damaged("a section has more than 65,536 interfaces, the limit"));
        }
        let interface = Interface::read(self.order, body);
        self.interfaces.push(interface.ok_or(Fault::Damaged("an interface is not valid"))?);
        Ok(())
    }

    /// Reads a simple packet block (section 4.4), which has only the packet's original length and
    /// belongs to the first interface. Returns `None` if the block is too short or there is no
    /// interface.
    fn simple_packet(&self, body: &[u8]) -> Option<Record> {
        const ORIGINAL_LENGTH: usize = 0;
        const DATA: usize = 4;
        let room = body.len().checked_sub(DATA)?;
        let Interface { link, snap_length, .. } = *self.interfaces.first()?;
        let limit = if snap_length == 0 { room } else { room.min(snap_length) };
        let original_length = self.order.u32(body, ORIGINAL_LENGTH);
        let length = limit.min(original_length as usize);
        Some(Record {
            time: 0,
            link,
            start: BODY + DATA,
            length,
            original_length,
            size: body.len() + SMALLEST_BLOCK,
        })
    }

    /// Reads an enhanced packet block (section 4.3) or an obsolete one, and adds its count of drops
    /// to the losses. Returns `None` if the packet does not fit the block or its interface is
    /// unknown.
    ///
    /// The obsolete block has a narrower interface number, which its count of drops follows.
    fn packet(&mut self, kind: u32, body: &[u8], offset: u64) -> Option<Record> {
        const INTERFACE_ID: usize = 0;
        const OBSOLETE_DROPS: usize = 2;
        const TIMESTAMP_HIGH: usize = 4;
        const TIMESTAMP_LOW: usize = 8;
        const CAPTURED_LENGTH: usize = 12;
        const ORIGINAL_LENGTH: usize = 16;
        const DATA: usize = 20;
        const EPB_DROPCOUNT: u16 = 4;
        let order = self.order;
        let room = body.len().checked_sub(DATA)?;
        let field = |at| u64::from(order.u32(body, at));
        let length = Some(field(CAPTURED_LENGTH) as usize).filter(|&length| length <= room)?;
        let (number, drops) = if kind == OBSOLETE_PACKET {
            let drops = Some(order.u16(body, OBSOLETE_DROPS)).filter(|&drops| drops != u16::MAX);
            (order.u16(body, INTERFACE_ID).into(), drops.unwrap_or(0).into())
        } else {
            let options = body.get(DATA + length.next_multiple_of(4)..).unwrap_or_default();
            (field(INTERFACE_ID) as usize, sum_of_counts(order, options, &[EPB_DROPCOUNT]))
        };
        let interface = self.interfaces.get_mut(number)?;
        if drops > 0 && self.last_packet.replace(offset) != Some(offset) {
            interface.losses = interface.losses.saturating_add(drops);
            self.untold_losses.add(drops);
        }
        Some(Record {
            time: interface.nanos(field(TIMESTAMP_HIGH) << 32 | field(TIMESTAMP_LOW)),
            link: interface.link,
            start: BODY + DATA,
            length,
            original_length: order.u32(body, ORIGINAL_LENGTH),
            size: body.len() + SMALLEST_BLOCK,
        })
    }

    /// Adds the new losses in a block of interface statistics (section 4.6). A block that is not
    /// valid is ignored.
    fn read_statistics(&mut self, body: &[u8]) {
        const INTERFACE_ID: usize = 0;
        const OPTIONS: usize = 12;
        const ISB_IFDROP: u16 = 5;
        const ISB_OSDROP: u16 = 7;
        let Some(options) = body.get(OPTIONS..) else { return };
        let total = sum_of_counts(self.order, options, &[ISB_IFDROP, ISB_OSDROP]);
        let number = self.order.u32(body, INTERFACE_ID) as usize;
        let Some(interface) = self.interfaces.get_mut(number) else { return };
        let new = total.saturating_sub(interface.losses);
        interface.losses += new;
        self.untold_losses.add(new);
        self.untold_losses.is_from_total |= new > 0;
    }
}

/// Yields each option's code and value, or `None` for an option that is cut short. An option is a
/// code, a length and a padded value (section 3.5).
fn options(order: ByteOrder, mut bytes: &[u8]) -> impl Iterator<Item = Option<(u16, &[u8])>> {
    const HEADER: usize = 4;
    const OPT_ENDOFOPT: u16 = 0;
    std::iter::from_fn(move || {
        let header = bytes.get(..HEADER)?;
        let code = Some(order.u16(header, 0)).filter(|&code| code != OPT_ENDOFOPT)?;
        let length = usize::from(order.u16(header, 2));
        let value = bytes.get(HEADER..HEADER + length);
        bytes = bytes.get(HEADER + length.next_multiple_of(4)..).unwrap_or_default();
        Some(value.map(|value| (code, value)))
    })
}

/// Returns the sum of the 64-bit counts in the options that have one of the `codes`. A count of all
/// ones means "unknown", and is left out.
#[inline]
fn sum_of_counts(order: ByteOrder, bytes: &[u8], codes: &[u16]) -> u64 {
    let is_count =
        |(code, value): &(u16, &[u8])| codes.contains(code) && value.len() == size_of::<u64>();
    let counts =
        options(order, bytes).flatten().filter(is_count).map(|(_, value)| order.u64(value, 0));
    counts.filter(|&count| count != u64::MAX).fold(0, u64::saturating_add)
}

impl Interface {
    /// Reads the body of an interface description block (section 4.2). Returns `None` if it is cut
    /// short.
    fn read(order: ByteOrder, body: &[u8]) -> Option<Self> {
        const LINK_TYPE: usize = 0;
        const SNAP_LENGTH: usize = 4;
        const OPTIONS: usize = 8;
        const IF_TSRESOL: u16 = 9;
        const IF_TSOFFSET: u16 = 14;
        /// The bit that marks a resolution as a power of 2, rather than of 10.
        const BINARY: u8 = 0x80;

        let options = options(order, body.get(OPTIONS..)?);
        let mut interface = Self {
            link: LinkType(order.u16(body, LINK_TYPE)),
            snap_length: order.u32(body, SNAP_LENGTH) as usize,
            ticks_a_second: 1_000_000,
            offset_seconds: 0,
            losses: 0,
        };
        for option in options {
            match option? {
                (IF_TSRESOL, &[power @ ..BINARY]) => {
                    interface.ticks_a_second = 10u128.saturating_pow(power.into());
                }
                (IF_TSRESOL, &[power]) => interface.ticks_a_second = 1 << (power - BINARY),
                (IF_TSOFFSET, value) if value.len() == size_of::<i64>() => {
                    interface.offset_seconds = order.u64(value, 0) as i64;
                }
                _ => {}
            }
        }
        Some(interface)
    }

    /// Converts a timestamp in this interface's ticks to Unix nanoseconds.
    fn nanos(&self, ticks: u64) -> u64 {
        // The two usual resolutions are spared a division.
        let nanos = match self.ticks_a_second {
            1_000_000 => u128::from(ticks) * 1000,
            1_000_000_000 => u128::from(ticks),
            rate => u128::from(ticks) * u128::from(SECOND) / rate,
        };
        let offset = i128::from(self.offset_seconds) * i128::from(SECOND);
        (nanos as i128 + offset).clamp(0, u64::MAX.into()) as u64
    }
}
