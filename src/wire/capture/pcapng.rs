//! The pcapng format (draft-ietf-opsawg-pcapng): sections, each with its own byte order and
//! interfaces.

use super::input::Input;
use super::{ByteOrder, Fault, Record, SECOND};
use crate::wire::packet::LinkType;

const MAX_INTERFACES: usize = 65_536;

// A block is its type, its length, a body, and its length again (section 3.1).
const BLOCK_TYPE: usize = 0;
const BLOCK_LENGTH: usize = 4;
const BODY: usize = 8;
const TRAILER: usize = 4;
const SMALLEST_BLOCK: usize = BODY + TRAILER;

/// The type of a section's header, which reads the same in both byte orders.
pub const MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// It starts the body of a section's header (section 4.1).
const BYTE_ORDER_MAGIC: u32 = 0x1A2B_3C4D;

// The other types of block.
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

#[derive(Default)]
pub struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
}

struct Interface {
    link: LinkType,
    /// 0 is no limit.
    snap_length: usize,
    ticks_a_second: u128,
    offset_seconds: i64,
}

impl Pcapng {
    pub fn next(&mut self, input: &mut Input) -> Result<Option<Record>, Fault> {
        while let Some(header) = input.header::<SMALLEST_BLOCK>()? {
            if header.starts_with(&MAGIC) {
                self.begin_section(&header, input.offset())?;
            }
            // Some writers leave the padding out of the length.
            let padded = |length: u32| (length as usize).next_multiple_of(4);
            let size = padded(self.order.u32(&header, BLOCK_LENGTH));
            let block = input.require(size)?;
            if size < SMALLEST_BLOCK || padded(self.order.u32(block, size - TRAILER)) != size {
                return Err(Fault::Damaged("a block's two lengths do not agree"));
            }
            let body = &block[BODY..size - TRAILER];
            let misfit = Fault::Damaged("a packet does not fit its block or has no interface");
            match self.order.u32(&header, BLOCK_TYPE) {
                SIMPLE_PACKET => return self.simple_packet(body).ok_or(misfit).map(Some),
                kind @ (ENHANCED_PACKET | OBSOLETE_PACKET) => {
                    return self.packet(kind, body).ok_or(misfit).map(Some);
                }
                INTERFACE => self.add_interface(body)?,
                _ => {}
            }
            input.consume(size);
        }
        Ok(None)
    }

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

    /// Section 4.4. It has only the packet's original length, and belongs to the first interface.
    fn simple_packet(&self, body: &[u8]) -> Option<Record> {
        const ORIGINAL_LENGTH: usize = 0;
        const DATA: usize = 4;
        let room = body.len().checked_sub(DATA)?;
        let Interface { link, snap_length, .. } = *self.interfaces.first()?;
        let limit = if snap_length == 0 { room } else { room.min(snap_length) };
        let length = limit.min(self.order.u32(body, ORIGINAL_LENGTH) as usize);
        Some(Record {
            time: 0,
            link,
            start: BODY + DATA,
            length,
            size: body.len() + SMALLEST_BLOCK,
        })
    }

    /// Section 4.3. The obsolete block differs only in its narrower number of the interface.
    fn packet(&self, kind: u32, body: &[u8]) -> Option<Record> {
        const INTERFACE_ID: usize = 0;
        const TIMESTAMP_HIGH: usize = 4;
        const TIMESTAMP_LOW: usize = 8;
        const CAPTURED_LENGTH: usize = 12;
        const DATA: usize = 20;
        let room = body.len().checked_sub(DATA)?;
        let field = |at| u64::from(self.order.u32(body, at));
        let interface = self.interfaces.get(match kind {
            OBSOLETE_PACKET => self.order.u16(body, INTERFACE_ID).into(),
            _ => field(INTERFACE_ID) as usize,
        })?;
        let length = field(CAPTURED_LENGTH) as usize;
        (length <= room).then_some(Record {
            time: interface.nanos(field(TIMESTAMP_HIGH) << 32 | field(TIMESTAMP_LOW)),
            link: interface.link,
            start: BODY + DATA,
            length,
            size: body.len() + SMALLEST_BLOCK,
        })
    }
}

impl Interface {
    /// Section 4.2. An option is a code, a length and a padded value (section 3.5).
    fn read(order: ByteOrder, body: &[u8]) -> Option<Self> {
        const LINK_TYPE: usize = 0;
        const SNAP_LENGTH: usize = 4;
        const OPTIONS: usize = 8;
        const OPTION_HEADER: usize = 4;
        const OPT_ENDOFOPT: u16 = 0;
        const IF_TSRESOL: u16 = 9;
        const IF_TSOFFSET: u16 = 14;
        /// Set in a resolution that is a power of 2, and not of 10.
        const BINARY: u8 = 0x80;

        let mut options = body.get(OPTIONS..)?;
        let mut interface = Self {
            link: LinkType(order.u16(body, LINK_TYPE)),
            snap_length: order.u32(body, SNAP_LENGTH) as usize,
            ticks_a_second: 1_000_000,
            offset_seconds: 0,
        };
        while options.len() >= OPTION_HEADER {
            let code = order.u16(options, 0);
            let length = usize::from(order.u16(options, 2));
            match (code, options.get(OPTION_HEADER..OPTION_HEADER + length)?) {
                (OPT_ENDOFOPT, _) => break,
                (IF_TSRESOL, &[power @ ..BINARY]) => {
                    interface.ticks_a_second = 10u128.saturating_pow(power.into());
                }
                (IF_TSRESOL, &[power]) => interface.ticks_a_second = 1 << (power - BINARY),
                (IF_TSOFFSET, value) if length == size_of::<i64>() => {
                    interface.offset_seconds = order.u64(value, 0) as i64;
                }
                _ => {}
            }
            options = options.get(OPTION_HEADER + length.next_multiple_of(4)..)?;
        }
        Some(interface)
    }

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
