//! The traffic of the demo, at the pace of the wall clock.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use wire::capture::{pcap_header, pcap_record_header};
use wire::packet::protocol::{TCP, UDP};
use wire::packet::{LinkType, Packet, mark};

use super::frames::{MAC_ADDRESSES, checksum};
use super::{FIRST_SCANNER, FIRST_VICTIM, TrafficPair, Workload, outside};

const TICKS_A_SECOND: u32 = 200;
/// The demo stops by itself after this many seconds, should nothing close the pipe.
const SECONDS: u32 = 600;
const ATTACKS_FROM_SECOND: u32 = 3;
/// The numbers of distinct clients, reflectors and scanned addresses.
const CLIENTS: u32 = 1000;
const REFLECTORS: u32 = 49_000;
const SCANNED: u32 = 12_000;
/// The number of packets of each kind in one tick.
const OF_BACKBONE: usize = 200;
const OF_CLIENTS: u32 = 20;
const OF_EACH_FLOOD: u32 = 125;
const OF_SCAN: u32 = 15;
/// New clients send from this port on, and forged SYNs from below it. Only the demo's count goes by that.
const FIRST_PORT_OF_NEW_CLIENTS: u16 = 60_000;
/// The numbers of the first new client's address, and of the first forged one.
const FIRST_NEW_CLIENT: u32 = CLIENTS + REFLECTORS;
const FIRST_FORGED: u32 = FIRST_NEW_CLIENT + SECONDS * TICKS_A_SECOND;

/// Who has sent a packet to the web server.
#[derive(Clone, Copy)]
pub enum Sender {
    Client,
    NewClient,
    Flood,
}

impl Sender {
    /// Returns who sent the packet, or `None` if it is not for the web server.
    pub fn of(packet: Packet) -> Option<Self> {
        let Packet::V4(header) = packet else { return None };
        let sender = match header.transport {
            packet if packet.has(mark::ACK) => Self::Client,
            packet if packet.ports[0] >= FIRST_PORT_OF_NEW_CLIENTS => Self::NewClient,
            _ => Self::Flood,
        };
        (header.destination == FIRST_VICTIM).then_some(sender)
    }
}

/// Writes a pcap stream in real time: a backbone, and a web server with its clients. After three
/// seconds NTP reflection and forged SYNs flood the server, new clients begin to come, and another host
/// starts to scan.
///
/// `on_second` is called after each second, with the numbers of the clients' packets, of the new clients
/// and of the floods' packets in it, in the order of [`Sender`].
pub fn write_demo(mut out: impl Write, mut on_second: impl FnMut([u32; 3])) -> io::Result<()> {
    out.write_all(&pcap_header(LinkType::ETHERNET))?;
    let backbone: Vec<TrafficPair> =
        Workload { seed: 1, hosts: 6000, ..Workload::default() }.pairs().collect();
    let mut backbone = backbone.iter().cycle();
    let tick_length = Duration::from_secs(1) / TICKS_A_SECOND;
    let mut random = fastrand::Rng::with_seed(1);
    let mut due = Instant::now();
    for tick in 0..SECONDS * TICKS_A_SECOND {
        // Yields the numbers of the `each_tick` peers whose turn it is, going round `all` peers.
        let turn = |each_tick: u32, all: u32| {
            (tick * each_tick..).take(each_tick as usize).map(move |n| n % all)
        };
        let mut frames: Vec<Vec<u8>> =
            backbone.by_ref().take(OF_BACKBONE).map(|pair| pair.frame().into()).collect();
        for client in turn(OF_CLIENTS, CLIENTS) {
            frames.push(tcp(
                [outside(client), FIRST_VICTIM],
                [40_000 + client as u16, 443],
                mark::ACK,
            ));
        }
        let is_attacked = tick >= ATTACKS_FROM_SECOND * TICKS_A_SECOND;
        if is_attacked {
            frames.extend(
                turn(OF_EACH_FLOOD, REFLECTORS)
                    .map(|n| ntp_answer([outside(CLIENTS + n), FIRST_VICTIM])),
            );
            for n in turn(OF_EACH_FLOOD, u32::MAX) {
                let ports = [random.u16(32_768..FIRST_PORT_OF_NEW_CLIENTS), 443];
                frames.push(tcp([outside(FIRST_FORGED + n), FIRST_VICTIM], ports, mark::SYN));
            }
            // One new client comes in each tick, and repeats its SYN a second later, as TCP does.
            for came in [tick, tick - TICKS_A_SECOND] {
                let ports = [FIRST_PORT_OF_NEW_CLIENTS + came as u16 % 1000, 443];
                frames.push(tcp(
                    [outside(FIRST_NEW_CLIENT + came), FIRST_VICTIM],
                    ports,
                    mark::SYN,
                ));
            }
            frames.extend(
                turn(OF_SCAN, SCANNED)
                    .map(|n| tcp([FIRST_SCANNER, outside(n)], [50_000, 22], mark::SYN)),
            );
        }
        random.shuffle(&mut frames);
        for frame in frames {
            out.write_all(&pcap_record_header(tick * tick_length, frame.len(), frame.len()))?;
            out.write_all(&frame)?;
        }
        out.flush()?;

        // Catch up by ten ticks at most, so that no burst follows a time in which nobody reads, as
        // while the appliance starts.
        due = (due + tick_length).max(Instant::now() - 10 * tick_length);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if (tick + 1) % TICKS_A_SECOND == 0 {
            let attacked = u32::from(is_attacked);
            on_second(
                [OF_CLIENTS, attacked, 2 * OF_EACH_FLOOD * attacked]
                    .map(|each| each * TICKS_A_SECOND),
            );
        }
    }
    Ok(())
}

/// Returns a frame with an empty TCP segment. Its checksum is left at 0, since nothing in the demo
/// looks at it.
fn tcp(addresses: [u32; 2], ports: [u16; 2], flags: u8) -> Vec<u8> {
    let rest = [0, 0, 0, 0, 0, 0, 0, 0, 0x50, flags, 0xFF, 0xFF, 0, 0, 0, 0];
    frame(addresses, TCP, &[ports.map(u16::to_be_bytes).as_flattened(), &rest].concat())
}

/// Returns a frame with a UDP datagram from port 123, which has the length of an answer to NTP's
/// `monlist`.
fn ntp_answer(addresses: [u32; 2]) -> Vec<u8> {
    const LENGTH: u16 = 448;
    let mut datagram = [123, 80, LENGTH].map(u16::to_be_bytes).concat();
    datagram.resize(LENGTH.into(), 0);
    frame(addresses, UDP, &datagram)
}

/// Wraps `payload` in IPv4 and Ethernet. `addresses` are the source and the destination.
fn frame(addresses: [u32; 2], protocol: u8, payload: &[u8]) -> Vec<u8> {
    const SHORTEST: usize = 60;
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let fixed = [0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0];
    let mut ip = [&fixed, addresses.map(u32::to_be_bytes).as_flattened()].concat();
    let sum = checksum(&ip, 0);
    ip[10..12].copy_from_slice(&sum);
    let mut frame = [&MAC_ADDRESSES[..], &[0x08, 0x00], &ip, payload].concat();
    frame.resize(frame.len().max(SHORTEST), 0);
    frame
}
