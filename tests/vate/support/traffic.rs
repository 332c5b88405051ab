//! Frames and capture files, written without the product's help.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};

/// 2026-01-01T00:00:00Z.
pub const START: u64 = 1_767_225_600;

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The address so many after `first`.
pub fn nth(first: &str, n: u32) -> IpAddr {
    match ip(first) {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + n).into(),
        IpAddr::V6(first) => std::net::Ipv6Addr::from_bits(first.to_bits() + u128::from(n)).into(),
    }
}

/// Ethernet and IP of either version, for the caller to add a transport to.
pub fn between(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("two families"),
    }
}

pub fn udp_between(from: (IpAddr, u16), to: (IpAddr, u16), payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    between(from.0, to.0).udp(from.1, to.1).write(&mut frame, payload).unwrap();
    frame
}

pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

pub fn tcp(from: (IpAddr, u16), to: (IpAddr, u16), flags: u8) -> Vec<u8> {
    let mut frame = Vec::new();
    between(from.0, to.0).tcp(from.1, to.1, 1, 1024).write(&mut frame, b"").unwrap();
    let flags_at = frame.len() - 7;
    frame[flags_at] = flags;
    frame
}

pub fn udp(from: IpAddr, to: IpAddr) -> Vec<u8> {
    udp_between((from, 1024), (to, 53), b"")
}

/// So many peers, from the `first` on, each send one packet to `host` in the given second.
pub fn fan_in(second: u64, host: &str, first: &str, peers: u32) -> Vec<(u64, Vec<u8>)> {
    (0..peers).map(|n| (second, udp(nth(first, n), ip(host)))).collect()
}

/// Ethernet frames, each with its second after [`START`].
pub fn pcap(frames: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Vec<u8> {
    pcap_on_link(1, frames)
}

pub fn pcap_on_link(link: u32, frames: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Vec<u8> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, link].map(u32::to_le_bytes).concat();
    for (second, frame) in frames {
        file.extend(record(second, &frame));
    }
    file
}

pub fn record(second: u64, frame: &[u8]) -> Vec<u8> {
    let length = frame.len() as u32;
    [[(START + second) as u32, 0, length, length].map(u32::to_le_bytes).as_flattened(), frame]
        .concat()
}

/// The frames of a little-endian pcap file.
pub fn frames_of(file: &[u8]) -> Vec<Vec<u8>> {
    let (mut frames, mut rest) = (Vec::new(), &file[24..]);
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize;
        frames.push(rest[16..16 + length].to_vec());
        rest = &rest[16 + length..];
    }
    frames
}

/// A block of a little-endian pcapng file.
pub fn pcapng_block(kind: u32, words: &[u32], rest: &[u8]) -> Vec<u8> {
    let length = (12 + 4 * words.len() + rest.len()) as u32;
    let words = [&[kind, length], words].concat().into_iter().flat_map(u32::to_le_bytes);
    words.chain(rest.iter().copied()).chain(length.to_le_bytes()).collect()
}

/// One section, of Ethernet frames. Each comes with its second, and the drops before it.
pub fn pcapng(frames: impl IntoIterator<Item = (u64, Vec<u8>, u32)>) -> Vec<u8> {
    let mut file = pcapng_block(0x0A0D_0D0A, &[0x1A2B_3C4D, 1, u32::MAX, u32::MAX], b"");
    file.extend(pcapng_block(1, &[1, 65535], b""));
    for (second, mut frame, drops) in frames {
        let (micros, length) = ((START + second) * 1_000_000, frame.len() as u32);
        frame.resize(frame.len().next_multiple_of(4), 0);
        frame.extend([0x0008_0004, drops, 0, 0].map(u32::to_le_bytes).as_flattened());
        file.extend(pcapng_block(
            6,
            &[0, (micros >> 32) as u32, micros as u32, length, length],
            &frame,
        ));
    }
    file
}
