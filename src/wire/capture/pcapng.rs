//! The pcapng format: sections, each with its own byte order and interfaces.

use super::input::Input;
use super::{Fault, Order, Record, SECOND};
use crate::wire::packet::LinkType;

const MAX_INTERFACES: usize = 65_536;

const SECTION: u64 = 0x0A0D_0D0A;
const INTERFACE: u64 = 1;
const OBSOLETE_PACKET: u64 = 2;
const SIMPLE_PACKET: u64 = 3;
const ENHANCED_PACKET: u64 = 6;

#[derive(Default)]
pub struct Pcapng {
    order: Order,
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
        while let Some(header) = input.header::<12>()? {
            let kind = self.order.number::<4>(&header, 0);
            if kind == SECTION {
                self.order.is_big = match header[8..] {
                    [0x1A, 0x2B, 0x3C, 0x4D] => true,
                    [0x4D, 0x3C, 0x2B, 0x1A] => false,
                    _ if input.offset() == 0 => return Err(Fault::NotACapture("it is not pcapng")),
                    _ => return Err(Fault::Damaged("a section does not give its byte order")),
                };
                self.interfaces.clear();
            }
            // Some writers leave the padding out of the length.
            let stated = self.order.number::<4>(&header, 4);
            let size = stated.next_multiple_of(4) as usize;
            let block = input.require(size)?;
            if size < 12
                || self.order.number::<4>(block, size - 4).next_multiple_of(4) != size as u64
            {
                return Err(Fault::Damaged("a block's two lengths do not agree"));
            }
            let body = &block[8..size - 4];
            match kind {
                ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET => {
                    let record = self.packet(kind, body, size);
                    return record
                        .ok_or(Fault::Damaged(
                            "a packet does not fit its block or has no interface",
                        ))
                        .map(Some);
                }
                INTERFACE if self.interfaces.len() == MAX_INTERFACES => {
                    return Err(Fault::Damaged(
                        "a section has more than 65,536 interfaces, the limit",
                    ));
                }
                INTERFACE => {
                    let interface = Interface::read(self.order, body);
                    self.interfaces
                        .push(interface.ok_or(Fault::Damaged("an interface is not valid"))?);
                }
                _ => {}
            }
            input.consume(size);
        }
        Ok(None)
    }

    fn packet(&self, kind: u64, body: &[u8], size: usize) -> Option<Record> {
        let header = if kind == SIMPLE_PACKET { 4 } else { 20 };
        let (room, start) = (body.len().checked_sub(header)?, 8 + header);
        let field = |at| self.order.number::<4>(body, at);
        if kind == SIMPLE_PACKET {
            let Interface { link, snap_length, .. } = *self.interfaces.first()?;
            let limit = if snap_length == 0 { room } else { room.min(snap_length) };
            return Some(Record {
                time: 0,
                link,
                start,
                length: limit.min(field(0) as usize),
                size,
            });
        }
        let number =
            if kind == OBSOLETE_PACKET { self.order.number::<2>(body, 0) } else { field(0) };
        let (interface, length) = (self.interfaces.get(number as usize)?, field(12) as usize);
        let time = interface.nanos(field(4) << 32 | field(8));
        (length <= room).then_some(Record { time, link: interface.link, start, length, size })
    }
}

impl Interface {
    fn read(order: Order, body: &[u8]) -> Option<Self> {
        const RESOLUTION: u64 = 9;
        const OFFSET: u64 = 14;
        let mut options = body.get(8..)?;
        let mut interface = Self {
            link: LinkType(order.number::<2>(body, 0) as u16),
            snap_length: order.number::<4>(body, 4) as usize,
            ticks_a_second: 1_000_000,
            offset_seconds: 0,
        };
        while options.len() >= 4 {
            let (code, length) =
                (order.number::<2>(options, 0), order.number::<2>(options, 2) as usize);
            match (code, options.get(4..4 + length)?) {
                (0, _) => break,
                (RESOLUTION, &[power @ ..128]) => {
                    interface.ticks_a_second = 10u128.saturating_pow(power.into())
                }
                (RESOLUTION, &[power]) => interface.ticks_a_second = 1 << (power - 128),
                (OFFSET, value) if length == 8 => {
                    interface.offset_seconds = order.number::<8>(value, 0) as i64
                }
                _ => {}
            }
            options = options.get(4 + length.next_multiple_of(4)..)?;
        }
        Some(interface)
    }

    fn nanos(&self, ticks: u64) -> u64 {
        let nanos = match self.ticks_a_second {
            1_000_000 => u128::from(ticks) * 1000,
            1_000_000_000 => u128::from(ticks),
            rate => u128::from(ticks) * u128::from(SECOND) / rate,
        };
        let offset = i128::from(self.offset_seconds) * i128::from(SECOND);
        (nanos as i128 + offset).clamp(0, u64::MAX.into()) as u64
    }
}
